import dask
import healpy as hp
import numpy as np
import pytest

import lildask
from lildask.flags import Flag
from lildask.physics.presets import resolve_model
from lildask.solver.observations import Chunk
from lildask.solver.problem import build_problem
from lildask.solver.reference import bounded
from lildask.solver.solve import SKIPPED, find_regimes, solve
from tests.support import skies
from tests.support.skies import as_maps, assert_engines_agree, assert_same

PARAMETERS = ("cmb", "lowfreq", "dust", "co", "lowfreq_beta", "dust_beta")
METHODS = [{}, {"engine": "numpy"}, {"method": "paper"}]
engines = pytest.mark.parametrize("engine", ["numba", "numpy"])


@pytest.fixture(scope="module")
def pysm(shared_data):
    signal, variance, cmb = skies.pysm_sky(shared_data)
    maps = as_maps(signal, variance).compute()
    return maps, lildask.fit(maps).compute(), cmb


@engines
def test_a_noise_free_sky_that_obeys_the_model_is_recovered_to_rounding(engine):
    sky = lildask.simulate(16, seed=1, exact=True, noise=False).compute()
    fit = lildask.fit(sky, select=False, engine=engine).compute()
    assert fit["chi2"].max() < 1e-7
    assert (sky["true_co"] > 0).sum() > 50
    for name in PARAMETERS:
        # Indices of faint components amplify the rounding of float32 data.
        tolerance = {"co": 2e-4, "lowfreq_beta": 2e-4, "dust_beta": 2e-4}.get(name, 1e-8)
        np.testing.assert_allclose(
            fit[name], sky[f"true_{name}"], rtol=1e-5, atol=tolerance, err_msg=name
        )


@pytest.mark.parametrize("select", [True, False])
def test_the_engines_agree(sky, select):
    assert_engines_agree(sky, select=select)


def test_both_models_reach_the_optimum_that_scipy_finds(pysm):
    maps, fit, _ = pysm
    pixels = np.random.default_rng(0).choice(maps.sizes["pix"], 100, replace=False)
    data = [
        (maps["signal"].values[:, p].astype(float), maps["variance"].values[:, p]) for p in pixels
    ]
    chi2, delta, has_co = (fit[name].values[pixels] for name in ("chi2", "co_delta_chi2", "co"))
    for with_co, ours in (
        (True, chi2 - delta * (has_co == 0)),
        (False, chi2 + delta * (has_co > 0)),
    ):
        theirs = np.array(
            [skies.scipy_chi2(*pair, with_co=with_co, starts=(0.1, 0.9)) for pair in data]
        )
        assert np.mean(np.abs(ours - theirs) < 0.1) >= 0.99


def test_cmb_errors_are_honest_outside_the_galaxy(pysm, shared_data):
    _, fit, cmb = pysm
    errors = ((fit["cmb"] - cmb) / fit["cmb_sigma"]).values
    for region in (skies.outside_galaxy(shared_data), skies.beyond(20, 64)):
        assert abs(errors[region].mean()) < 0.12
        assert 0.9 < errors[region].std() < 1.1
        assert np.mean(np.abs(errors[region]) > 3) < 0.004
    assert not (fit["flags"] & Flag.NOT_CONVERGED).any()


def test_selection_leaves_co_out_of_clean_sky(pysm, shared_data):
    _, fit, _ = pysm
    has_co = fit["co"].values > 0
    assert 0.95 < 1 - has_co[skies.outside_galaxy(shared_data)].mean() < 0.98
    np.testing.assert_array_equal(has_co, fit["co_delta_chi2"] >= 2.7)
    np.testing.assert_array_equal(has_co, fit["co_sigma"].notnull())
    np.testing.assert_array_equal(fit["dof"], 2 - has_co)


def test_the_threshold_is_adjustable(sky, fitted):
    strict = lildask.fit(sky, select=9).compute()
    np.testing.assert_array_equal(strict["co"] > 0, fitted["co_delta_chi2"] >= 9)
    assert (strict["co"] > 0).sum() < (fitted["co"] > 0).sum()


def test_where_the_data_hold_the_indices_errors_are_a_numerical_fisher_matrixs_inverse():
    sky = lildask.simulate(16, seed=3, exact=True, sigma=skies.NOMINAL_SIGMA / 3000).compute()
    fitted = lildask.fit(sky).compute()
    held = np.flatnonzero(
        np.maximum(fitted["dust_beta_sigma"], fitted["lowfreq_beta_sigma"]) < 3e-3
    )
    has_co = fitted["co"].values[held] > 0
    assert min(has_co.sum(), (~has_co).sum()) >= 15
    for pixel in [*held[has_co][:15], *held[~has_co][:15]]:
        model, *_ = skies.lil_pixel(sky["signal"].values[:, pixel])
        best = np.array([fitted[name].values[pixel] for name in PARAMETERS], dtype=float)
        jacobian = (
            np.array([model(best + 1e-5 * e) - model(best - 1e-5 * e) for e in np.eye(6)]) / 2e-5
        )
        fisher = jacobian / sky["variance"].values[:, pixel] @ jacobian.T
        used = np.flatnonzero([True, True, True, best[3] > 0, True, True])
        found = [fitted[f"{PARAMETERS[k]}_sigma"].values[pixel] for k in used]
        np.testing.assert_allclose(
            found, np.sqrt(np.diag(np.linalg.inv(fisher[np.ix_(used, used)]))), rtol=2e-3
        )


def test_flags_say_what_the_values_show(sky, fitted):
    signal = sky["signal"].values
    bounds = np.array([skies.lil_pixel(data)[1:] for data in signal.T])[:, :, 4:]
    indices = np.stack([fitted["lowfreq_beta"], fitted["dust_beta"]], axis=1)[:, None]
    assert ((indices >= bounds[:, :1]) & (indices <= bounds[:, 1:])).all()
    np.testing.assert_array_equal(
        fitted["flags"] & Flag.INDEX_AT_BOUND > 0, (indices == bounds).any(axis=(1, 2))
    )
    absent = (fitted["lowfreq"] == 0) | (fitted["dust"] == 0) | (fitted["co"] == 0)
    np.testing.assert_array_equal(fitted["flags"] & Flag.COMPONENT_ABSENT > 0, absent)


def test_a_search_that_is_cut_short_is_flagged(sky, fitted, monkeypatch):
    monkeypatch.setattr(bounded, "MOST_ITERATIONS", 3)
    short = lildask.fit(sky, engine="numpy").compute()
    flagged = short["flags"] & Flag.NOT_CONVERGED > 0
    assert flagged.sum() > 100
    assert (short["iterations"][flagged] == 3).all()
    # A second start can finish what the first could not.
    assert (flagged == (fitted["iterations"] > 3)).mean() > 0.995
    np.testing.assert_allclose(short["chi2"][~flagged], fitted["chi2"][~flagged], atol=0.01)


@pytest.mark.parametrize("settings", METHODS, ids=str)
def test_a_pixel_does_not_depend_on_neighbours_chunks_or_workers(sky, settings):
    maps = as_maps(*(sky[name].values[:, ::16] for name in ("signal", "variance"))).compute()
    reference = lildask.fit(maps, **settings).compute(scheduler="sync")
    order = np.random.default_rng(0).permutation(192)
    assert_same(lildask.fit(maps.isel(pix=order), **settings).compute(), reference.isel(pix=order))
    with dask.config.set(scheduler="threads", num_workers=3):
        for chunk in (1, 4, 50):
            assert_same(lildask.fit(maps.chunk(pix=chunk), **settings).compute(), reference)


def test_a_large_chunk_equals_its_parts():
    sky = lildask.simulate(64, seed=2)[["signal", "variance"]].compute()
    assert_same(lildask.fit(sky).compute(), lildask.fit(sky.chunk(pix=1024)).compute())


@pytest.mark.parametrize("settings", METHODS, ids=str)
def test_missing_channels(sky, settings):
    maps = sky.copy(deep=True)
    signal, variance = maps["signal"].values, maps["variance"].values
    signal[2, 0], signal[2, 1], signal[2, 2] = np.nan, hp.UNSEEN, np.inf
    variance[2, 3], variance[2, 4], variance[2, 5] = 0, -1, np.nan
    signal[[2, 4], 6] = signal[:, 7] = np.nan
    fit, whole = (lildask.fit(m, **settings).compute() for m in (maps, sky))
    with pytest.warns(lildask.LildaskWarning, match="zero degrees of freedom"):
        six = lildask.fit(sky.drop_isel(channel=2), **settings).compute()
    for name in ("cmb", "cmb_sigma", "dof"):
        np.testing.assert_allclose(fit[name][:6], six[name][:6], rtol=1e-4)
    assert (
        fit["flags"][:6] & (Flag.CHANNEL_MISSING | Flag.NOT_FITTED) == Flag.CHANNEL_MISSING
    ).all()
    assert (fit["flags"][6:8] == Flag.CHANNEL_MISSING | Flag.NOT_FITTED).all()
    assert all(values[6:8].isnull().all() for values in fit.values() if values.dtype.kind == "f")
    assert_same(fit.isel(pix=slice(8, None)), whole.isel(pix=slice(8, None)))


def test_a_pixel_without_a_rules_channel_counts_as_bright(sky):
    maps = sky.copy(deep=True)
    maps["signal"][1] = np.nan
    beta = assert_engines_agree(maps)["lowfreq_beta"]
    assert (beta.min(), beta.max()) == (-5, -1)


@pytest.mark.parametrize(
    "settings", [{}, {"engine": "numpy"}, {"method": "paper"}, {"index_nside": 2}], ids=str
)
def test_no_pixel_stops_a_run_or_passes_for_fitted(sky, settings):
    rng = np.random.default_rng(1)
    maps = as_maps(*(sky[name].values[:, :768].copy() for name in ("signal", "variance"))).compute()
    for name, extremes in (
        ("signal", [0, 1e14, -1e14, -1e28, 1e-40, np.nan]),
        ("variance", [1e-44, 1e28, 0, 1]),
    ):
        hit = rng.random(maps[name].shape) < 0.15
        maps[name].values[hit] = rng.choice(extremes, hit.sum())
    maps["signal"][:, :4] = 0
    fit = lildask.fit(maps, **settings).compute()
    is_fitted = fit["flags"] & Flag.NOT_FITTED == 0
    assert 300 < is_fitted.sum() < 768
    for name in ("cmb", "cmb_sigma", "dust", "chi2"):
        np.testing.assert_array_equal(np.isfinite(fit[name]), is_fitted, err_msg=name)


@engines
def test_given_regimes_and_starts_change_only_what_they_should(sky, engine):
    problem = build_problem(resolve_model("lil"), skies.BANDS, engine=engine)
    signal, variance = (sky[name].values[:, ::4] for name in ("signal", "variance"))
    cold = solve(problem, signal, variance)
    regimes = find_regimes(problem, Chunk(signal, variance, signal[:0], signal[:0]))
    regimes[::3] = SKIPPED
    start = np.where(np.arange(768) % 2, cold.indices, np.nan)
    warm = solve(problem, signal, variance, regimes=regimes, start=start)
    assert (warm.flags[::3] == Flag.NOT_FITTED).all()
    assert np.isnan(warm.amplitudes[:, ::3]).all()
    np.testing.assert_allclose(warm.chi2[1::3], cold.chi2[1::3], atol=0.01)
    assert warm.iterations[1::6].mean() < cold.iterations[1::6].mean() - 0.5
