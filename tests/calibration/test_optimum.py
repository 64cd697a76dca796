"""Shared indices against a dense fit and the truth."""

import numpy as np
import pytest

import lildask
from lildask import Model, component
from lildask.flags import Flag
from tests.support import dense_fit as dense
from tests.support import skies
from tests.support.dense_fit import KEEP, LAYOUTS, STRIPES, Sky, dense_fit, patch_of
from tests.support.skies import as_maps


def assert_matches_dense(fit, sky, layouts, **options):
    best, chi2, covariance = dense_fit(sky, layouts, KEEP, **options)
    assert fit["chi2"].sum() == pytest.approx(chi2, abs=0.1)
    for name, values in best.items():
        sigma = np.sqrt(np.diag(covariance(name)))
        found, error = (np.atleast_2d(fit[key])[0, KEEP] for key in (name, f"{name}_sigma"))
        assert np.abs((found - values) / sigma).max() < 0.06, name
        np.testing.assert_allclose(error, sigma, rtol=0.02, err_msg=name)
    assert not (fit["flags"] & Flag.NOT_CONVERGED).any()
    return covariance


@pytest.mark.parametrize("stokes", [1, 2])
@pytest.mark.parametrize("layouts", LAYOUTS.values(), ids=LAYOUTS)
def test_both_engines_match_a_dense_fit(layouts, stokes):
    sky = Sky.drawn(4, layouts, stokes=stokes, correlation=0.5 * (stokes - 1))
    settings = {"model": dense.model(), "index_nside": layouts, "mask": KEEP}
    fit, plain = (
        lildask.fit(sky.maps(), engine=e, **settings).compute() for e in ("numba", "numpy")
    )
    assert_matches_dense(fit, sky, layouts)
    for name in ("cmb", "dust", *dense.BOUNDS):
        assert np.abs((fit[name] - plain[name]) / fit[f"{name}_sigma"]).max() < 0.01
        np.testing.assert_allclose(fit[f"{name}_sigma"], plain[f"{name}_sigma"], rtol=1e-3)
    values = sum(np.unique(patch_of(layouts.get(i), 4)[KEEP]).size for i in dense.BOUNDS)
    assert fit["dof"].sum() == pytest.approx(KEEP.sum() * stokes * (10 - 3) - values)


@pytest.mark.parametrize("name", ["nested", "crossing labels"])
def test_bounds_and_priors_hold_once_for_each_patch(name):
    sky, layouts = Sky.drawn(4, LAYOUTS[name], seed=1, brightness=100), LAYOUTS[name]
    model = dense.model(
        dust_temperature={"mean": "19 K", "sigma": "0.3 K", "min": "10 K", "max": "35 K"},
        sync_beta={"min": -3.1, "max": -2.0},
    )
    fit = lildask.fit(sky.maps(), model=model, index_nside=layouts, mask=KEEP).compute()
    bounds = dense.BOUNDS | {"sync_beta": (-3.1, -2.0)}
    assert_matches_dense(fit, sky, layouts, bounds=bounds, priors={"dust_temperature": (19, 0.3)})
    on_bound = fit["sync_beta"].values == np.float32(-3.1)
    assert 0 < on_bound.sum() < KEEP.sum()
    np.testing.assert_array_equal(fit["flags"] & Flag.INDEX_AT_BOUND > 0, on_bound)


def test_degrading_says_when_the_patches_of_one_law_cross():
    layouts = LAYOUTS["crossing labels"]
    fit = lildask.fit(Sky.drawn(4, layouts).maps(), model=dense.model(), index_nside=layouts)
    with pytest.warns(lildask.LildaskWarning, match="indices of dust may cross"):
        lildask.degrade(fit, nside=1)


@pytest.mark.parametrize(
    "layouts",
    [
        LAYOUTS["one nside"],
        LAYOUTS["nested"],
        {"dust_temperature": STRIPES, "sync_beta": 1},
        {"dust_temperature": 1, "sync_beta": 0},
    ],
    ids=["one nside", "nested", "two laws that cross", "whole sky"],
)
def test_degraded_errors_are_those_of_the_dense_covariance(layouts):
    sky = Sky.drawn(4, layouts, seed=2)
    fit = lildask.fit(sky.maps(), model=dense.model(), index_nside=layouts, mask=KEEP).compute()
    covariance = dense_fit(sky, layouts, KEEP)[2]
    half = lildask.degrade(fit, nside=2)
    coarse = [half, lildask.degrade(fit, nside=1)]
    crosses = "dust_temperature_patch" in fit
    if not crosses:  # a degraded fit has lost its labels
        coarse.append(lildask.degrade(half, nside=1))
    with pytest.warns(lildask.LildaskWarning, match="errors of dust .* lower limit"):
        lildask.degrade(fit.drop_vars([n for n in fit if n.startswith("dust_error")]), nside=2)
    for low in coarse:
        children = patch_of(low.attrs["nside"], 4)[KEEP] == np.arange(low.sizes["pix"])[:, None]
        seen = children.any(axis=1)
        mean = children[seen] / children[seen].sum(axis=1, keepdims=True)
        for key in ("cmb", "dust", "sync", *dense.BOUNDS):
            expected = np.sqrt(np.diag(mean @ covariance(key) @ mean.T))
            found, slack = low[f"{key}_sigma"][seen], 0.2 if crosses else 0.05
            np.testing.assert_allclose(found, expected, rtol=slack, err_msg=key)
            assert low[f"{key}_sigma"][~seen].isnull().all()


@pytest.mark.parametrize("layout", [0, 1, np.arange(768) // 100], ids=["sky", "nside", "labels"])
def test_one_patch_keeps_its_error_on_any_part_of_the_sky(layout):
    keep = (np.arange(768) < 60) & (np.arange(768) % 7 < 3)
    maps = Sky.drawn(8, {}, vary=0).maps()
    fit = lildask.fit(maps, model=dense.model(), index_nside=layout, mask=keep).compute()
    for nside in (4, 1):
        sigma = lildask.degrade(fit, nside=nside)["sync_beta_sigma"].values
        np.testing.assert_allclose(sigma[~np.isnan(sigma)], fit["sync_beta_sigma"][0], rtol=1e-5)


@pytest.mark.parametrize("layout", [2, np.arange(768) // 16], ids=["nside", "labels"])
def test_a_component_that_starts_at_zero_still_finds_its_index(layout):
    ghz = np.array([13, 19, 23, 28, 33, 41, 61, 94, 143, 217.0])[:, None]
    rng, x = np.random.default_rng(0), skies.H_OVER_K * ghz / 2.7255
    peak = rng.uniform(14, 45, 48).repeat(16)
    bump = np.exp(-0.5 * (np.log(ghz / peak) / 0.3) ** 2) * (peak / ghz) ** 2
    noise = 2e-6 * rng.standard_normal(bump.shape)
    in_rj = 1e-3 * (ghz / 30) ** -3 + 1e-4 * (ghz / 30) ** -2.1 + 3e-4 * bump
    signal = in_rj * np.expm1(x) ** 2 / (x**2 * np.exp(x)) + noise
    bands = [lildask.Band.at_frequency(f"{f:g}", f) for f in ghz[:, 0]]
    peaks = {"min": "10 GHz", "max": "50 GHz"}
    model = Model(
        [
            component("cmb", "cmb"),
            component("sync", "power_law", reference="30 GHz", beta=-3),
            component("flat", "power_law", reference="30 GHz", beta=-2.1),
            component("ame", "spinning_dust", reference="22 GHz", peak=peaks, width=0.3),
        ]
    )
    maps = as_maps(signal, np.full(10, 4e-12), instrument=None, bands=bands)
    fit = lildask.fit(maps, model=model, index_nside={"ame_peak": layout}).compute()
    excess = fit["chi2"].values - (noise**2).sum(axis=0) / 4e-12
    assert (excess.reshape(48, 16).sum(axis=1) < 0).all()


def test_selection_is_part_of_what_is_minimised():
    """A scan of the one index, with each pixel choosing for itself at every value."""
    rng, sigma = np.random.default_rng(1), skies.NOMINAL_SIGMA[:, None]
    signal = rng.uniform(1e-4, 4e-4, 192) * skies.dust_response(1.5)
    signal += (rng.random(192) < 0.4) * 4 * skies.CO_RESPONSE[:, None]
    signal += sigma * rng.standard_normal((7, 192))
    dust = {"reference": "353 GHz", "temperature": "18 K", "beta": {"min": 1, "max": 2}}
    parts = [component("cmb", "cmb"), component("dust", "modified_blackbody", **dust)]
    model = Model([*parts, component("co", "lines", select=True)])
    fit = lildask.fit(as_maps(signal, sigma[:, 0] ** 2), model=model, index_nside=0).compute()

    def objective(beta):
        design = np.hstack([np.ones((7, 1)), skies.dust_response(beta), skies.CO_RESPONSE[:, None]])
        without = np.linalg.lstsq(design[:, :2] / sigma, signal / sigma)[1]
        amplitudes, with_co = np.linalg.lstsq(design / sigma, signal / sigma)[:2]
        return np.minimum(without, np.where(amplitudes[2] > 0, with_co + 2.7, np.inf)).sum()

    least = min(map(objective, np.linspace(1.45, 1.55, 201)))
    assert 0.2 < (fit["co"] > 0).mean() < 0.6
    assert fit["chi2"].sum() + 2.7 * (fit["co"] > 0).sum() == pytest.approx(least, abs=0.05)
