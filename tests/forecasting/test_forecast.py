"""A forecast against what theory gives, and what it takes the Galaxy to be."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.forecasting import forecast
from lildask.forecasting.skies import Channels, Noise
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.report.forecast import summarise
from tests.support import b_modes, galaxies
from tests.support.galaxies import FIXED

QUICK = {"index_nside": 0, "realizations": 2, "noise_simulations": 10}


@pytest.fixture(scope="module")
def small():
    return galaxies.obeying(16, "so-sat", beams=0).compute()


def least_noise(maps, ell, knees=0):
    """N_ℓ of the CMB that least squares gives at each ℓ, with the indices known."""
    bands = lildask.schema.bands_of(maps)
    columns = [
        galaxies.dust_and_synchrotron(bands, d, 1.54, 19.6, s, -3.0)
        for d, s in np.eye(2)[..., None]
    ]
    mixing = np.column_stack([np.ones(len(bands)), *np.squeeze(columns)])
    beams = [hp.gauss_beam(np.radians(b.fwhm / 60), ell.max(), pol=True)[ell, 2] for b in bands]
    white = maps["variance"].values[0, :, :1] * hp.nside2pixarea(maps.attrs["nside"])
    noise = white * (1 + knees) / np.square(beams)
    return np.array([np.linalg.inv(mixing.T / own @ mixing)[0, 0] for own in noise.T])


def test_on_the_whole_sky_each_scale_has_the_least_noise_and_sigma_is_knoxs():
    maps, ell = galaxies.obeying(16, "so-sat", beams=5).compute(), np.arange(2, 33)
    knees, slopes = np.array([[30, 30, 5, 5, 20, 20], [-2.4, -2.4, -2.5, -3, -3, -3]])
    options = {"knee": knees, "knee_slope": slopes, "lmin": 8, "bin_width": 1, "r": 0.05}
    found = forecast(maps, model=FIXED, realizations=60, **options).compute().sel(ell=slice(8, 32))
    noise = least_noise(maps, ell, (ell / knees[:, None]) ** slopes[:, None])[6:]
    ell, cmb = ell[6:], cmb_spectra(32, 0.05)[2, 8:]
    # Where σ(r) has nothing to gain, the weights are allowed to fall short of the best.
    np.testing.assert_allclose(found["bb_noise_bias"][:15], noise[:15], rtol=0.03)
    for name, expected in (("bb_noise", noise), ("bb", noise + cmb)):
        assert (found[name].mean("realization") / expected).mean() == pytest.approx(1, abs=0.04)
    assert found["bb_foreground"].max() < 1e-4 * cmb.min()
    information = (ell + 0.5) @ (tensor_spectra(32)[2, 8:] / (noise + cmb)) ** 2
    np.testing.assert_allclose(found["r_sigma"], information**-0.5, rtol=0.08)


def test_a_residual_shows_as_bias_which_patches_or_marginalizing_remove():
    maps = galaxies.obeying(16, beams=0, tilt=0.02)
    compare = {"one": {}, "patches": {"index_nside": 2}, "marginal": {"marginalize": True}}
    options = {"index_nside": 0, "realizations": 16, "noise_simulations": 12, "bin_width": 5}
    found = forecast(maps, mask=galaxies.beyond(16), lmin=7, compare=compare, **options)
    one, patches, marginal = summarise(found)
    assert one.is_biased and one.bias > 2 * one.sigma
    assert one.bias == pytest.approx(one.foreground_bias, rel=0.15)
    assert max(abs(patches.foreground_bias), abs(marginal.foreground_bias)) < one.bias / 3
    assert marginal.sigma > one.sigma
    assert abs(marginal.bias) < 2 * marginal.sigma
    np.testing.assert_array_equal(one.results["bb"], marginal.results["bb"])


def test_a_realization_depends_on_the_seed_and_its_number_alone(small, no_compute):
    with no_compute():
        few, more, other = (
            forecast(small, mask=galaxies.beyond(16), **QUICK | changes)
            for changes in ({}, {"realizations": 4}, {"seed": 1})
        )
    few, more = few.compute(scheduler="sync"), more.compute(scheduler="threads")
    assert few.identical(more.isel(realization=[0, 1]))
    assert len({*more["r"].values, *other["r"].values}) == 6
    rebuilt = (few["bb"] - few["bb_noise_bias"] - few["bb_lensing"]) @ few["r_weight"]
    np.testing.assert_allclose(rebuilt, few["r"])


def test_the_sky_of_simulate_gives_its_galaxy_and_its_beams_are_not_applied_twice():
    bands = lildask.schema.bands_of(galaxies.obeying(8, "so-sat", beams=8))
    sharp, smooth = (
        lildask.simulate(16, stokes="QU", bands=bands, beams=on, knee=0) for on in (False, True)
    )
    galaxy = sharp.assign(signal=sharp["true_foreground"])
    galaxy = lildask.schema.with_bands(galaxy, bands)
    first, second = (
        forecast(maps, **QUICK)[["bb", "bb_systematic"]].compute() for maps in (galaxy, smooth)
    )
    np.testing.assert_allclose(first["bb"], second["bb"], rtol=0.05)


def test_small_runs_of_the_monte_carlo_tests_are_as_pinned():
    cut, red = b_modes.cut_sky_forecast(2, 10), b_modes.red_noise_forecast(2, 10)
    found = [1e3 * own[name].values[0] for own in (cut, red) for name in ("r", "r_sigma")]
    assert found == pytest.approx([9.335, 1.814, 0.3309, 1.138], rel=0.02)
    shared = [1e3 * float(own["r_shared_error"]) for own in (cut, red)]
    assert shared == pytest.approx([0.0789, 0.0418], rel=0.05)


def test_noise_is_drawn_with_the_stated_covariance_of_q_and_u():
    ones = np.ones((1, 48))
    channels = Channels(ones, ones, ones, None, np.ones(1))
    variance = np.array([1, 4], dtype=np.float32)[:, None, None].repeat(3072, axis=-1)
    noise = Noise(channels, variance, -1.2 * variance[0], np.ones(3072))
    drawn = noise.draw(np.random.default_rng(0))[0][:, 0]
    np.testing.assert_allclose(np.cov(drawn), [[1, -1.2], [-1.2, 4]], rtol=0.1)


def test_the_multiscale_fit_passes_the_cmb_and_takes_out_the_galaxy():
    maps = galaxies.obeying(16, beams=2).isel(channel=[0, 3, 6, 8, 11, 14])
    compare = {"pixels": {"model": FIXED}, "multiscale": {"method": "multiscale"}}
    options = {"realizations": 1, "noise_simulations": 10, "mask": galaxies.beyond(16), "r": 0.5}
    pixels, multiscale = summarise(forecast(maps, compare=compare, **options))
    # With so few modes at a node, the weights cancel about 2% of the CMB's power.
    assert multiscale.bias == pytest.approx(pixels.bias, abs=0.04 * options["r"])
    assert abs(multiscale.foreground_bias) < 0.01


def test_delensing_lowers_the_lensing_of_the_skies_and_of_the_fit():
    maps = galaxies.obeying(16, beams=0, depth=0.01)
    compare = {"whole": {}, "delensed": {"lensing": 0.3}}
    options = {"model": FIXED, "realizations": 1, "noise_simulations": 10, "lmax": 16}
    found = forecast(maps, compare=compare, **options).compute()
    whole, delensed = (found.sel(setting=name) for name in compare)
    for name in ("bb", "bb_lensing", "r_sigma"):
        np.testing.assert_allclose(delensed[name], 0.3 * whole[name], rtol=0.1)


def test_errors_of_gain_and_angle_let_in_what_they_should():
    """An angle α turns sin²2α of E into B, and a gain g adds g² of B. One channel has the say."""
    bands = lildask.schema.bands_of(galaxies.obeying(8, beams=0))[8:10]
    maps = galaxies.as_maps(np.zeros((2, 2, 768)), bands, depth=np.array([[1], [1e3]]))
    compare = {"none": {}, "gain": {"gain_error": 0.1}, "angle": {"angle_error": "2 deg"}}
    options = {"model": lildask.Model(FIXED.components[:1]), "noise_simulations": 10}
    found = forecast(maps, compare=compare, realizations=60, lmin=8, **options).compute()
    let_in = found["bb_foreground"].isel(ell=1).mean("realization")
    _, ee, bb, _ = cmb_spectra(16)[:, 8:].mean(axis=1)
    assert let_in.sel(setting="none") == 0
    assert let_in.sel(setting="gain") / (0.01 * bb) == pytest.approx(1, abs=0.4)
    assert let_in.sel(setting="angle") / (np.radians(4) ** 2 * ee) == pytest.approx(1, abs=0.4)
    np.testing.assert_allclose(found["r_sigma"] / found["r_sigma"][0], 1)


def test_a_table_of_noise_does_what_its_knee_does(tmp_path):
    maps, ell = galaxies.obeying(16, beams=0).compute(), np.arange(2, 48, 2)
    white = maps["variance"].values[0, :, :1] * hp.nside2pixarea(16)
    np.savetxt(tmp_path / "nl.txt", np.vstack([ell, 3 * white * (1 + (ell / 10) ** -2.0)]).T)
    options = {"model": FIXED, "realizations": 1, "noise_simulations": 10}
    knee = forecast(maps.assign(variance=3 * maps["variance"]), knee=10, knee_slope=-2, **options)
    table = forecast(maps, noise_spectrum=tmp_path / "nl.txt", **options)
    np.testing.assert_allclose(table["bb_noise_bias"], knee["bb_noise_bias"], rtol=0.05)
    assert str(tmp_path / "nl.txt") in table.attrs["sources"]


def test_a_filter_costs_signal_and_is_undone_in_the_band_powers():
    maps, transfer = galaxies.obeying(16, beams=0), np.where(np.arange(48) < 10, 0, 0.25)
    options = {"model": FIXED, "realizations": 1, "noise_simulations": 10, "lmin": 10, "lmax": 19}
    plain, filtered = (
        forecast(maps, transfer=own, **options).isel(ell=1).compute() for own in (None, transfer)
    )
    np.testing.assert_allclose(filtered["bb_noise_bias"], 4 * plain["bb_noise_bias"], rtol=0.05)
    np.testing.assert_allclose(filtered["bb_lensing"], plain["bb_lensing"], rtol=0.02)


@pytest.fixture(scope="module")
def simulated():
    return lildask.simulate(8, stokes="QU", instrument="litebird").compute()


def left_in(maps, **options):
    quick = {"model": FIXED, "realizations": 1, "noise_simulations": 10}
    return forecast(maps, **quick, **options)["bb_foreground"].values


@pytest.mark.filterwarnings("error::lildask.LildaskWarning")
def test_a_simulated_sky_gives_its_galaxy_whatever_noise_it_is_to_have(simulated):
    quiet = lildask.simulate(8, stokes="QU", instrument="litebird", noise=False)
    usual = left_in(simulated, galaxy="true_foreground")
    for maps in (simulated, quiet, simulated.assign(variance=1000 * simulated["variance"])):
        np.testing.assert_allclose(left_in(maps), usual, rtol=0.02)
    brighter = simulated.assign(signal=1.001 * simulated["true_foreground"])
    np.testing.assert_allclose(left_in(brighter), 1.002 * usual, rtol=2e-4)


def test_what_was_added_to_a_simulated_sky_is_not_dropped_in_silence(simulated):
    more = simulated.assign(signal=simulated["signal"] + 0.01 * simulated["true_foreground"])
    with pytest.warns(lildask.LildaskWarning, match="The rest is left out"):
        left_in(more)


def test_observed_maps_are_no_galaxy_unless_they_are_said_to_be():
    galaxy = galaxies.obeying(16, beams=0).compute()
    for noise in (0.5, 3):
        with pytest.raises(LildaskError, match="use measure_r"):
            left_in(galaxies.observed(galaxy, 0, noise=noise))
    assert left_in(galaxies.observed(galaxy, 0), galaxy="signal").all()
    with pytest.warns(lildask.LildaskWarning, match="seem to hold a CMB"):
        left_in(galaxies.observed(galaxy, 0, noise=0))


def test_a_simulated_sky_that_was_rebeamed_is_warned_of():
    sky = lildask.simulate(16, stokes="QU", instrument="litebird", beams=True)
    with pytest.warns(lildask.LildaskWarning, match="taken as the Galaxy"):
        forecast(lildask.rebeam(sky, fwhm="5 deg"))


def test_rebeaming_the_galaxy_first_changes_nothing():
    maps = galaxies.obeying(16, beams=2)
    options = {"model": FIXED, "realizations": 1, "noise_simulations": 10, "lmax": 20}
    first, second = (
        forecast(given, **options).compute() for given in (maps, lildask.rebeam(maps, fwhm="4 deg"))
    )
    np.testing.assert_allclose(second["bb_noise_bias"], first["bb_noise_bias"], rtol=0.05)


def test_a_presets_knee_is_drawn_unless_it_is_turned_off(small):
    red, white = (
        forecast(small, model=FIXED, realizations=1, noise_simulations=10, knee=knee)
        for knee in (None, 0)
    )
    assert red.attrs["knees"][2] == [50, -2.5]
    assert (red["bb_noise_bias"] > 3 * white["bb_noise_bias"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": galaxies.beyond(16) > 0.5}, "too sharp"),
        ({"lmax": 48}, "only up to 47"),
        ({"lmin": 40}, "above `lmax`"),
        ({"r": -1}, "from 0 up"),
        ({"r": 1e300}, "up to 1000"),
        ({"realizations": 0}, "realizations"),
        ({"realizations": 10**9}, "up to 100,000"),
        ({"noise_simulations": 10**9}, "up to 2,000"),
        ({"method": "multiscale", "marginalize": True}, "has none"),
        ({"lensing": -0.5}, "`lensing` must be a number"),
        ({"gain_error": [0.01, 0.02]}, "or 6 of them"),
        ({"angle_error": 0.2}, "angle_error"),
        ({"galaxy": "variance"}, "Choose from: signal"),
        ({"transfer": np.ones(20)}, "must reach ℓ = 32"),
        ({"transfer": np.full(48, 50.0)}, "between 0 and about 1"),
        ({"noise_spectrum": np.ones((2, 48))}, "each of the 6"),
        ({"noise_spectrum": np.zeros(48)}, "positive"),
        ({"noise_spectrum": np.ones(48), "knee": 30}, "`knee` cannot"),
        ({"bin_width": 1, "noise_simulations": 10}, "needs 19"),
        ({"index_nside": {"dust_betta": 2}}, "dust_beta"),
        ({"compare": {"a": {"lmax": 20}}}, "setting to compare"),
        ({"compare": [4, 8]}, "names each setting"),
        ({"instrument": "litebird"}, "without maps"),
        ({"model": lildask.Model(FIXED.components[1:])}, "no CMB"),
    ],
)
def test_bad_settings_are_refused_at_once(small, options, message, no_compute):
    with no_compute(), pytest.raises(LildaskError, match=message):
        forecast(small, **options)


def test_bad_maps_are_refused(small, sky):
    with pytest.raises(LildaskError, match="needs Q and U"):
        forecast(sky)
    with pytest.raises(LildaskError, match="nside 8 to 2048"):
        forecast(nside=8192)
    with pytest.raises(LildaskError, match="not in µK²"):
        forecast(small, noise_spectrum=np.full(48, 1e-5), **QUICK).compute()
    with pytest.raises(LildaskError, match="widest beam"):
        forecast(galaxies.obeying(16, beams=20), lmax=40)
    with pytest.raises(LildaskError, match="too sharp"):
        forecast(small.where(np.arange(3072) < 2000), **QUICK).compute()
    with pytest.raises(LildaskError, match="keeps no pixel"):
        forecast(small.assign(variance=small["variance"] * 0), **QUICK).compute()
