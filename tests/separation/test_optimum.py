"""Shared indices against a dense fit, the truth, and the scatter."""

import numpy as np
import pytest

import lildask
from lildask import Model, component
from lildask.flags import Flag
from tests.support import dense_fit as dense
from tests.support import skies, spectra
from tests.support.dense_fit import Sky, dense_fit, patch_of
from tests.support.skies import as_maps
from tests.support.spectra import INSTRUMENTS

PIXELS = np.arange(192)
STRIPES, BLOCKS = PIXELS % 5 * 7 - 9, PIXELS // 11
# The dense fit is quick on these, and they still cover several chunks.
KEEP = PIXELS % 4 == PIXELS // 16 % 4
LAYOUTS = {
    "one nside": dict.fromkeys(dense.BOUNDS, 1),
    "nested": {"dust_temperature": 2, "sync_beta": 1},
    "whole sky": dict.fromkeys(dense.BOUNDS, 0),
    "pixel, nside and whole sky": {"dust_temperature": 1, "sync_beta": 0},
    "crossing labels": {"dust_beta": BLOCKS, "dust_temperature": STRIPES, "sync_beta": 1},
    "labels under free pixels": {"dust_temperature": STRIPES, "sync_beta": STRIPES},
}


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


def test_the_degraded_half_difference_scatters_by_its_sigma():
    sky = Sky.drawn(64, {}, vary=0)
    maps, halves = sky.maps(), [sky.renoised(seed).signal[0] for seed in (1, 2)]
    maps["split_signal"] = ("split", "channel", "pix"), np.float32(1e-6) * np.float32(halves)
    maps["split_variance"] = maps["variance"].expand_dims(split=2)
    maps["variance"] = maps["variance"] / 2
    fit = lildask.fit(maps, model=dense.model(), index_nside=8).compute()
    low = lildask.degrade(fit, nside=8).compute()
    for name in ("cmb", "dust", "sync"):
        assert low[f"{name}_half_sigma"].mean() > 1.2 * fit[f"{name}_half_sigma"].mean() / 8
        assert 0.9 < (low[f"{name}_half_difference"] / low[f"{name}_half_sigma"]).std() < 1.1


@pytest.mark.parametrize("layout", [0, 1, np.arange(768) // 100], ids=["sky", "nside", "labels"])
def test_one_patch_keeps_its_error_on_any_part_of_the_sky(layout):
    keep = (np.arange(768) < 60) & (np.arange(768) % 7 < 3)
    maps = Sky.drawn(8, {}, vary=0).maps()
    fit = lildask.fit(maps, model=dense.model(), index_nside=layout, mask=keep).compute()
    for nside in (4, 1):
        sigma = lildask.degrade(fit, nside=nside)["sync_beta_sigma"].values
        np.testing.assert_allclose(sigma[~np.isnan(sigma)], fit["sync_beta_sigma"][0], rtol=1e-5)


@pytest.mark.parametrize("brightness", [1.5, 5, 1000])
def test_sigma_is_the_scatter_from_the_noise_up(brightness):
    layouts = dict.fromkeys(dense.BOUNDS, 4)
    sky = Sky.drawn(32, layouts, stokes=2, brightness=brightness, vary=0)
    model = dense.model(dust_temperature="19.6 K")
    fit = lildask.fit(sky.maps(), model=model, index_nside=4).compute()
    assert 0.9 < ((fit["cmb"] - 1e-6 * sky.amplitudes[:, 0]) / fit["cmb_sigma"]).std() < 1.1
    for index in ("dust_beta", "sync_beta"):
        pulls = (fit[index] - dense.TRUTH[index]) / fit[f"{index}_sigma"]
        assert 0.8 < np.sqrt((pulls**2).mean()) < 1.25, index
    assert fit["chi2"].mean() == pytest.approx(float(fit["dof"].mean()), rel=0.01)


def test_amplitudes_that_are_noise_alone_do_not_widen_the_cmb_error():
    sky = Sky.drawn(16, {}, stokes=2, brightness=0.0)
    fit = lildask.fit(sky.maps(), model=dense.model(), index_nside=2).compute()
    assert 0.92 < (fit["cmb"] / fit["cmb_sigma"]).std() < 1.05


def test_sigma_allows_for_noise_that_was_smoothed():
    sky = Sky.drawn(32, {}, vary=0)
    sky.amplitudes[:] = 300
    bands = [lildask.Band.at_frequency(f"{ghz:g}", ghz, fwhm=10) for ghz in dense.GHZ]
    maps = as_maps(1e-6 * sky.signal[0], 1e-12 * dense.NOISE**2, instrument=None, bands=bands)
    model = dense.model(dust_temperature="19.6 K")
    fit = lildask.fit(lildask.rebeam(maps, fwhm="4 deg"), model=model, index_nside=4).compute()
    assert 0.8 < ((fit["sync_beta"] + 3.1) / fit["sync_beta_sigma"]).std() < 1.2


@pytest.mark.parametrize("name", ["nested", "crossing labels", "pixel, nside and whole sky"])
@pytest.mark.parametrize("brightness", [1, 100, 1e4, 1e6])
def test_the_fit_is_never_worse_than_the_truth(name, brightness):
    sky = Sky.drawn(4, LAYOUTS[name], seed=3, brightness=brightness, vary=3)
    maps = sky.maps()
    sky.noise += 1e6 * maps["signal"].values.astype(float) - sky.signal  # its rounding
    fit = lildask.fit(maps, model=dense.model(signed=False), index_nside=LAYOUTS[name]).compute()
    assert fit["chi2"].sum() < sky.chi2_of_truth().sum()
    assert not (fit["flags"] & (Flag.NOT_CONVERGED | Flag.NOT_FITTED)).any()


@pytest.mark.parametrize("crossing", [False, True], ids=["one nside", "three label maps"])
def test_bright_patches_leave_minima_in_which_two_components_have_changed_places(crossing):
    rng, instrument, pixels = np.random.default_rng(2), INSTRUMENTS["LiteBIRD"], np.arange(3072)
    patch, wide = pixels // 16, {"sync": (-6, -1), "beta": (0, 4), "temperature": (7, 60)}
    true = {key: rng.uniform(*bounds, 192)[patch] for key, bounds in wide.items()}
    emissions = [
        instrument.in_sigmas(spectra.power_law, beta=true.pop("sync")),
        instrument.in_sigmas(spectra.modified_blackbody, **true),
    ]
    emissions = [e * 10 ** rng.uniform(3.5, 5, 3072) for e in emissions]
    maps, truth = instrument.observe(rng, emissions, polarized=True)
    limits = [dict(zip(("min", "max"), bounds, strict=True)) for bounds in wide.values()]
    model = dense.model(sync_beta=limits[0], dust_beta=limits[1], dust_temperature=limits[2])
    layouts = dict.fromkeys(dense.BOUNDS, patch if crossing else 4)
    layouts |= {"dust_temperature": -patch, "sync_beta": patch + 1} if crossing else {}
    fit = lildask.fit(maps, model=model, index_nside=layouts).compute()
    assert (np.bincount(patch, fit["chi2"] - truth) < 0).all()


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
