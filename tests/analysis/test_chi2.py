"""The histogram of χ², and the verdict on it."""

import numpy as np
import pytest
from scipy import stats

import lildask
from lildask import Model, component
from lildask.analysis.summary import judge_chi2, summarise
from tests.support import skies
from tests.support.holes import KEEP


def test_chi2_histogram(rechunked, holed):
    fit = rechunked
    edges = np.linspace(0, 8, 17)
    found = lildask.chi2_histogram(fit, mask=KEEP, bins=edges).compute()
    chi2, has_co = holed["chi2"].values, holed["co"].values > 0
    for model, chosen, dof in (("with co", has_co, 1), ("without co", ~has_co, 2)):
        for region, inside in (("kept", KEEP), ("masked", ~KEEP)):
            values, own = (
                chi2[chosen & inside & ~np.isnan(chi2)],
                found.sel(model=model, region=region),
            )
            np.testing.assert_array_equal(own["count"], np.histogram(values, edges)[0])
            np.testing.assert_allclose(own["density"], own["count"] / values.size / 0.5)
            assert own["mean"] == pytest.approx(values.mean(), rel=1e-5)
            np.testing.assert_allclose(own["expected"], np.diff(stats.chi2.cdf(edges, dof)) / 0.5)


@pytest.mark.parametrize(("factor", "verdict"), [(1, "good"), (0.4, "high"), (4, "low")])
def test_chi2_shows_when_the_noise_is_wrong(sky, factor, verdict):
    fit = lildask.fit(sky.assign(variance=sky["variance"] * factor)).compute()
    summary = summarise(fit, KEEP).compute()
    assert judge_chi2(fit, summary)[0] == verdict
    assert summary["mean_chi2"] == pytest.approx(fit["chi2"].values[KEEP].mean(), rel=1e-5)
    assert summary["share_with"].item() == pytest.approx((fit["co"].values[KEEP] > 0).mean())


def test_the_default_bins_hold_every_pixel_and_are_lazy(rechunked, no_compute):
    scale = np.geomspace(1e-6, 1e24, rechunked.sizes["pix"], dtype=np.float32)
    fit = rechunked.assign(chi2=rechunked["chi2"] * scale)
    with no_compute():
        lazy = lildask.chi2_histogram(fit)
        summarise(fit)
    found, chi2 = lazy.compute(), fit["chi2"].dropna("pix").values
    edges = np.append(found["low"], found["high"][-1])
    np.testing.assert_array_equal(found["count"].sum("chi2"), found["total"])
    np.testing.assert_array_equal(found["count"].sum(axis=(0, 1)), np.histogram(chi2, edges)[0])
    assert found["total"].sum() == chi2.size


def dusty(dust, *, co=0.0, lowfreq=0.0, factor=1.0, count=12288):
    """Planck's bands, with an index of 1.6 ± 0.15, and variances stated `factor` times too high."""
    rng = np.random.default_rng(0)
    signal = dust * skies.dust_response(rng.normal(1.6, 0.15, count))
    signal += co * skies.CO_RESPONSE[:, None] + lowfreq * skies.lowfreq_response(-3.0)
    signal += skies.NOMINAL_SIGMA[:, None] * rng.standard_normal(signal.shape)
    return skies.as_maps(signal, factor * skies.NOMINAL_SIGMA**2)


@pytest.mark.parametrize("dust", [1e-5, 1e-4, 1e-3, 1e-1])
def test_with_a_prior_chi2_its_dof_and_the_expected_curve_agree(dust):
    law = component(
        "dust",
        "modified_blackbody",
        reference="353 GHz",
        beta={"mean": 1.6, "sigma": 0.15},
        temperature="18 K",
        signed=True,
    )
    fit = lildask.fit(dusty(dust), model=Model([component("cmb", "cmb"), law])).compute()
    assert fit["chi2"].mean() == pytest.approx(fit["dof"].mean().item(), abs=0.09)
    found = lildask.chi2_histogram(fit).compute().sel(model="all", region="kept")
    assert found["mean"] == pytest.approx(found["dof"].item(), abs=0.09)
    gap = ((found["density"] - found["expected"]) * (found["high"] - found["low"])).cumsum()
    assert np.abs(gap).max() < 0.025


@pytest.mark.parametrize(
    ("settings", "sky"),
    [
        ({"model": "sz-or-co"}, {"dust": 1e-3}),
        ({"model": "sz-or-co"}, {"dust": 5e-5}),
        ({}, {"dust": 0.0}),
        ({}, {"dust": 3e-2, "lowfreq": 3e-2, "co": 50.0}),
        ({"method": "paper"}, {"dust": 1e-5}),
        ({"model": "lil-select-lowfreq"}, {"dust": 5e-5}),
        ({"index_nside": 4}, {"dust": 2e-5, "lowfreq": 1e-4}),
    ],
    ids=str,
)
def test_the_verdict_sees_a_variance_that_is_wrong_by_four(settings, sky):
    for factor, verdict in ((1, "good"), (1 / 4, "high"), (4, "low")):
        fit = lildask.fit(dusty(**sky, factor=factor), **settings).compute()
        found = judge_chi2(fit, summarise(fit).compute())
        assert found[0] == verdict, found[1]


@pytest.mark.parametrize("index_nside", [None, 4, 0])
def test_a_masked_fit_with_shared_indices_follows_its_curve(index_nside):
    keep = np.arange(12288) % 3000 < 2000
    signal = 1e-2 * (skies.dust_response(1.6) + skies.lowfreq_response(-3.0))
    noise = skies.NOMINAL_SIGMA[:, None] * np.random.default_rng(0).standard_normal((7, 12288))
    maps = skies.as_maps(signal + noise, skies.NOMINAL_SIGMA**2)
    fit = lildask.fit(maps, model="lil-no-co", mask=keep, index_nside=index_nside)
    found = lildask.chi2_histogram(fit).compute().sel(model="all", region="kept")
    assert found["count"].sum() == keep.sum()
    assert found["dof"] == pytest.approx(2 if index_nside is None else 4, abs=0.05)
    gap = ((found["density"] - found["expected"]) * (found["high"] - found["low"])).cumsum()
    assert np.abs(gap).max() < 0.025


def test_a_multiscale_fit_has_a_histogram_and_a_verdict():
    fit = lildask.fit(lildask.simulate(16, seed=1, beams=True), method="multiscale").compute()
    found = lildask.chi2_histogram(fit).compute()
    assert list(found["model"].values) == ["all"]
    assert found["count"].sum() == fit.sizes["pix"]
    assert found["expected"].isnull().all()
    for factor, verdict in ((1, "good"), (4, "high"), (1 / 4, "low")):
        scaled = fit.assign(chi2=fit["dof"] * factor)
        assert judge_chi2(scaled, summarise(scaled).compute())[0] == verdict
