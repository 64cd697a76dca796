"""r in one observed sky: against the exact likelihood, and by each source of the noise bias."""

import numpy as np
import pytest

import lildask
from lildask import LildaskError, measure_r
from lildask.forecasting.pipeline import Measurement
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from tests.support import b_modes, galaxies
from tests.support.galaxies import FIXED

QUICK = {"model": FIXED, "noise_simulations": 10}


@pytest.fixture(scope="module")
def galaxy():
    return galaxies.obeying(16, beams=0).compute()


@pytest.fixture(scope="module")
def sky(galaxy):
    return galaxies.observed(galaxy, 1, 0.01)


@pytest.fixture(scope="module")
def found(sky):
    return measure_r(sky, **QUICK).compute()


@pytest.mark.parametrize("r", [0, 0.02])
def test_on_the_whole_sky_the_posterior_is_the_exact_one(r):
    maps = galaxies.observed(galaxies.obeying(8, beams=0).compute(), 2, r)
    found = measure_r(maps, model=FIXED, lmax=8, bin_width=1, noise_simulations=100).compute()
    ell, bb, noise = np.arange(2, 9), found["bb"].values, found["bb_noise_bias"].values
    grid = found["r_grid"].values
    model = grid[:, None] * tensor_spectra(8)[2, 2:] + cmb_spectra(8)[2, 2:] + noise
    exact = np.exp(-(bb / model + np.log(model / bb)) @ (ell + 0.5))
    below = np.cumsum(exact * np.gradient(grid))
    quantiles = np.interp([0.05, 0.5, 0.95], below / below[-1], grid)
    own = found["posterior"].cumulative_integrate("r_grid").values
    assert np.interp(quantiles, grid, own) == pytest.approx([0.05, 0.5, 0.95], abs=0.05)
    assert float(found["r_upper"]) == pytest.approx(quantiles[2], rel=0.1)
    # A Gaussian would not do.
    assert found["r_upper"] > max(found["r"], 0) + 2 * found["r_sigma"]


def test_a_small_run_of_the_monte_carlo_test_is_as_pinned():
    found = b_modes.measured_skies(1, 0.01, nside=8, halves=True).isel(sky=0)
    numbers = [1e3 * float(found[name]) for name in ("r", "r_sigma", "r_upper")]
    assert numbers == pytest.approx([9.302, 3.191, 18.60], rel=0.01)


def test_it_is_lazy_and_r_follows_from_the_band_powers(sky, found, no_compute):
    with no_compute():
        measure_r(sky, mask=galaxies.beyond(16))
    rest = found["bb"] - found["bb_noise_bias"] - found["bb_lensing"]
    assert float(rest @ found["r_weight"]) == pytest.approx(float(found["r"]))
    assert abs(found["r"] - 0.01) < 3 * found["r_sigma"] < 0.01


def test_halves_and_noise_maps_mend_a_noise_that_is_misstated(galaxy):
    sky, rng = galaxies.observed(galaxy, 3, noise=2, halves=True), np.random.default_rng(0)
    draws = np.array([galaxies.noise_of(galaxy, rng, 2) for _ in range(10)])
    stated, halves, given = (
        measure_r(sky, **QUICK, **own).compute()
        for own in ({"splits": False}, {}, {"noise_maps": draws})
    )
    assert stated["r"] > 2 * stated["r_sigma"]
    assert stated["noise_level"] == pytest.approx(4, rel=0.05)
    assert "The noise is not as stated" in lildask.measurement_html(stated)
    for own, name in ((halves, "halves"), (given, "noise maps")):
        ratio = own["bb_noise_bias"][1:] / stated["bb_noise_bias"][1:]
        assert float(ratio.mean()) == pytest.approx(4, rel=0.15)
        assert own.attrs["settings"]["noise_from"] == name
    assert given["noise_level"] == pytest.approx(1, abs=0.05)
    assert abs(given["r"]) < 3 * given["r_sigma"]


def test_beams_and_a_filter_are_undone(found):
    transfer = np.minimum(np.arange(48) / 40 + 0.3, 1)
    galaxy = galaxies.obeying(16, beams=3).compute()
    # These pixels do not resolve the Galaxy, so smoothing it twice would not be exact.
    galaxy["signal"][:] = 0
    sky = galaxies.observed(galaxy, 1, 0.01, window=np.sqrt(transfer))
    seen = measure_r(sky, transfer=transfer, **QUICK).compute()
    assert abs(seen["r"] - found["r"]) < 0.7 * found["r_sigma"]


def test_degrading_is_undone_and_is_warned_of_where_it_aliases():
    galaxy = galaxies.obeying(32, beams=0, depth=1e-3).compute().isel(channel=[0, 6, 8, 14])
    galaxy["signal"][:] = 0
    fine, options = galaxies.observed(galaxy, 0, 0.1), {"lmax": 24, **QUICK}
    with pytest.warns(lildask.LildaskWarning, match="aliased into B"):
        measure_r(lildask.degrade(fine, nside=16), **options)
    smooth = lildask.rebeam(fine, fwhm="8 deg")
    coarse = lildask.degrade(smooth, nside=16)
    right, undone, left = (
        float(measure_r(maps, pixel_window=window, **options)["bb"][-1])
        for maps, window in ((smooth, None), (coarse, None), (coarse, False))
    )
    assert undone / right == pytest.approx(1, abs=0.04)
    assert left / right < 0.92


def test_a_false_r_is_named_on_the_page_and_marginalizing_removes_it(found):
    sky = galaxies.observed(galaxies.obeying(16, beams=0, tilt=0.05).compute(), 0)
    options = {"index_nside": 0, "mask": galaxies.beyond(16), "bin_width": 5, "lmin": 7}
    plain, marginal = (
        measure_r(sky, marginalize=on, noise_simulations=12, **options).compute()
        for on in (False, True)
    )
    assert plain["r"] > 3 * plain["r_sigma"]
    assert abs(marginal["r"]) < min(2 * marginal["r_sigma"], plain["r"] / 2)
    assert marginal["posterior"][0] > marginal["posterior"].max() / 10
    assert "cannot be trusted" in lildask.measurement_html(plain)
    page = lildask.measurement_html(found, name="<b>")
    assert "cannot be trusted" not in page and "<b>" not in page
    assert f"r &lt; {1e3 * float(found['r_upper']):.1f} × 10⁻³" in page


def test_a_resumed_run_makes_only_the_simulations_that_are_missing(
    sky, found, tmp_path, monkeypatch
):
    store, run, original = tmp_path / "r.zarr", [], Measurement.simulation
    lildask.write(measure_r(sky, **QUICK), store)
    (store / "simulations" / "c" / "0" / "3").unlink()
    (store / "r_upper" / "c").unlink()
    monkeypatch.setattr(Measurement, "simulation", lambda *a: run.append(a[1]) or original(*a))
    lildask.write(measure_r(sky, **QUICK), store, resume=True)
    assert run == [3]
    assert lildask.open_measurement(store).compute().equals(found)
    with pytest.raises(LildaskError, match="Cannot resume"):
        lildask.write(measure_r(sky, **QUICK, lensing=0.5), store, resume=True)


def test_bad_input_is_refused(sky, found):
    draws = np.zeros((10, 2, 15, 768))
    for given, message in (
        (draws[:3], "10 to 2,000 draws"),
        (draws, "maps' nside"),
        ([sky] * 10, "same maps twice"),
    ):
        with pytest.raises(LildaskError, match=message):
            measure_r(sky, noise_maps=given)
    with pytest.raises(LildaskError, match="leaves none"), pytest.warns(match="zero degrees"):
        measure_r(sky.isel(channel=[0, 8, 14]), marginalize=True, **QUICK).compute()
    with pytest.raises(LildaskError):
        lildask.forecast_html(found)
