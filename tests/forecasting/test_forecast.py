"""Whether r comes out right, with an honest σ."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.forecasting import forecast
from lildask.forecasting.summary import summarise
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from tests.support import galaxies

FIXED = lildask.Model(
    [
        lildask.component("cmb", "cmb"),
        lildask.component(
            "dust", "modified_blackbody", reference="353 GHz", beta=1.54, temperature="19.6 K"
        ),
        lildask.component("sync", "power_law", reference="23 GHz", beta=-3.0),
    ]
)
QUICK = {"index_nside": 0, "realizations": 2, "noise_simulations": 10}


@pytest.fixture(scope="module")
def small():
    return galaxies.obeying(16, "so-sat", beams=0).compute()


def assert_recovers(found, r):
    (summary,) = summarise(found)
    assert abs(found["r"].mean() - r) < 3 * summary.scatter / np.sqrt(summary.count)
    assert summary.scatter == pytest.approx(summary.sigma, rel=0.2)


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


def test_r_is_recovered_on_a_cut_sky_with_beams_and_fitted_indices():
    maps, mask = galaxies.obeying(16, beams=4), galaxies.beyond(16)
    found = forecast(maps, index_nside=0, mask=mask, r=0.01, realizations=120, seed=1).compute()
    assert_recovers(found, 0.01)
    assert found["r_sigma"][0] < 0.004


def test_r_is_recovered_under_red_noise_of_uneven_depth():
    height = hp.pix2vec(16, np.arange(3072), nest=True)[2]
    depth = np.where(height > -0.6, 0.03 / (0.65 + height), np.nan)
    maps = galaxies.obeying(16, "so-sat", beams=4, depth=depth)
    mask = galaxies.beyond(16, 5, 50) * (height > 0)
    options = {"knee": 15, "knee_slope": -3, "lmin": 8, "bin_width": 6, "noise_simulations": 24}
    found = forecast(maps, index_nside=0, mask=mask, realizations=120, **options).compute()
    assert_recovers(found, 0)
    assert (found["r"] < 0).mean() > 0.3
    assert abs(summarise(found)[0].foreground_bias) < 0.2 * found["r_sigma"][0]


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
        ({"realizations": 0}, "realizations"),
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
    with pytest.raises(LildaskError, match="widest beam"):
        forecast(galaxies.obeying(16, beams=20), lmax=40)
    with pytest.raises(LildaskError, match="too sharp"):
        forecast(small.where(np.arange(3072) < 2000), **QUICK).compute()
    with pytest.raises(LildaskError, match="keeps no pixel"):
        forecast(small.assign(variance=small["variance"] * 0), **QUICK).compute()
