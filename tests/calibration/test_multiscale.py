"""The multiscale fit's accuracy and σ on real maps, on PySM's skies and on other instruments."""

import runpy
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import schema
from lildask.flags import Flag
from lildask.physics.instruments import instrument_bands
from tests.support import beamed_skies, real_sky
from tests.support import skies as plain
from tests.support.beamed_skies import blanked, pulls_in, with_signal
from tests.support.skies import as_maps


@pytest.fixture
def beamed():
    return beamed_skies.beamed()


@pytest.mark.parametrize("channels", [7, 8, 9])
def test_the_real_cmb_is_near_plancks_with_an_honest_sigma(shared_data, channels):
    fit = beamed_skies.multiscale(real_sky.real_maps(shared_data, channels), fwhm="1 deg")
    assert real_sky.distance(shared_data, fit["cmb"]) < 3.5
    assert 0.6 < real_sky.error_width(shared_data, fit["cmb"], fit["cmb_sigma"]) < 1.6
    assert fit["cmb_sigma"].max() < 1e-3


def test_q_and_u_have_their_errors_on_d1s1_with_unequal_beams(shared_data):
    maps, cmb, mask = beamed_skies.polarized_sky(shared_data, seed=3)
    fit = beamed_skies.multiscale(maps, model="dust-sync")
    beamed_skies.assert_errors_hold(fit, cmb, mask > 0, widths=(0.8, 1.25))


def test_on_pysms_sky_the_errors_hold_and_are_below_the_default_fits(shared_data):
    """The error of the CMB's dipole is one draw a sky, so large pixels need several skies."""
    squares = []
    for seed, broken in ((1, False), (2, False), (3, True), (4, True)):
        maps, cmb, clean = beamed_skies.pysm_sky(shared_data, 64, seed=seed, broken=broken)
        fit = beamed_skies.multiscale(maps)
        truth = beamed_skies.seen(cmb, beamed_skies.output_beam(64), 64)
        squares.append([np.mean(beamed_skies.pulls(fit, truth, clean, s) ** 2) for s in (1, 4, 8)])
        error, default = ((f["cmb"].values - truth)[clean] for f in (fit, lildask.fit(maps)))
        assert np.mean(error**2) < 0.7**2 * np.mean(default**2)
    assert np.sqrt(np.mean(squares, axis=0)) == pytest.approx(1, abs=0.25)


def test_the_noises_sigma_is_that_of_drawn_noise_in_pixels_of_any_size(beamed):
    rng, sigma = np.random.default_rng(2), np.sqrt(beamed.maps["variance"].values)
    noise = [with_signal(beamed.maps, rng.normal(scale=sigma))["signal"] for _ in range(4)]
    stack = xr.concat(noise, "realization")
    draws = lildask.apply_weights(beamed.fit, beamed.maps, to=stack)["cmb"].values
    draws = np.array([beamed.fit["cmb_half_difference"], *draws])
    for side, slack in ((1, 0.04), (2, 0.06), (4, 0.08), (8, 0.12)):
        stated = lildask.degrade(beamed.fit, nside=32 // side)["cmb_half_sigma"].values
        pulls = draws.reshape(5, -1, side**2).mean(axis=2) / stated
        assert pulls.std() == pytest.approx(1, abs=slack), side


@pytest.mark.parametrize(
    ("instrument", "model", "scale", "sigma"),
    [
        ("litebird", "dust-sync", 12, 5e-6),
        ("wmap", "fixed-dust-sync", 20, 6e-5),
        ("planck", "lil-dust-temperature", 64, None),
    ],
)
def test_other_instruments_and_models(instrument, model, scale, sigma):
    bands = [replace(b, fwhm=b.fwhm * scale, window=()) for b in instrument_bands(instrument)]
    sigmas = [sigma] * len(bands) if sigma else [*plain.NOMINAL_SIGMA, 8e-4, 4e-2]
    sky = lildask.simulate(32, seed=5, bands=bands, beams=True, sigma=sigmas).compute()
    fit = beamed_skies.multiscale(sky, model=model, fwhm=None)
    truth = beamed_skies.at_beam(sky["true_cmb"], fit["cmb"].attrs["fwhm_arcmin"])
    # At LiteBIRD's depth, σ is mostly the allowance for strays, which this sky does not have.
    widths = (0.45 if instrument == "litebird" else 0.7, 1.3)
    beamed_skies.assert_errors_hold(fit, truth, beamed_skies.own_clean(sky), widths=widths)


def test_tabulated_beams_that_are_no_gaussians():
    rng, ell = np.random.default_rng(3), np.arange(96)
    alm = beamed_skies.random_alm(1e-8 / (ell + 5.0) ** 2 * (ell >= 2), rng)
    bands, channels = [], []
    for k, band in enumerate(beamed_skies.scaled_bands(32)):
        window = (1 - 0.03 * k) * beamed_skies.gaussian(band.fwhm, 95) + 0.03 * k / (
            1 + (ell / 8) ** 2
        )
        bands.append(replace(band, fwhm=None, window=tuple(window)))
        channels.append(beamed_skies.seen(hp.almxfl(alm, window), 0, 32))
    variance = np.tile((plain.NOMINAL_SIGMA[:, None] / 10) ** 2, 12288)
    signal = channels + rng.normal(scale=np.sqrt(variance))
    fit = beamed_skies.multiscale(
        plain.as_maps(signal, variance, instrument=None, bands=bands), fwhm="7 deg"
    )
    beamed_skies.assert_errors_hold(fit, beamed_skies.seen(alm, 420, 32), np.ones(12288, bool))


@pytest.mark.parametrize(("channel", "radius"), [(0, 12), (4, 5), (4, 50), (6, 12)])
def test_where_one_channel_is_missing_the_errors_still_hold(beamed, channel, radius):
    places = [(lon, lat) for lon in range(0, 360, 90) for lat in (-50, 50)]
    holes = np.any(
        [beamed_skies.distance(32, *at) < radius for at in places[: 1 if radius > 20 else 8]], 0
    )
    fit = beamed_skies.multiscale(blanked(beamed.maps, holes, channel))
    assert (fit["flags"].values[holes] == Flag.CHANNEL_MISSING).all()
    inside = pulls_in(fit, beamed.truth, holes & beamed.clean)
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean & ~holes)
    assert 0.5 < np.sqrt(np.mean(inside**2)) < 1.4


def test_channels_of_a_coarser_nside(beamed):
    sky = beamed_skies.own_sky(32, seed=4, coarse_lfi=True)
    beamed_skies.assert_errors_hold(beamed_skies.multiscale(sky), beamed.truth, beamed.clean)


@pytest.mark.parametrize("declared", [True, False])
def test_noise_that_was_smoothed(beamed, declared):
    maps = lildask.rebeam(beamed.maps, fwhm="600 arcmin", channels=["143", "217", "353"]).compute()
    if not declared:
        arrays, bands = (maps["signal"].values, maps["variance"].values), schema.bands_of(maps)
        maps = as_maps(*arrays, instrument=None, bands=bands)
    fit, truth = (
        beamed_skies.multiscale(maps, fwhm="600 arcmin"),
        beamed_skies.at_beam(beamed.sky["true_cmb"], 600),
    )
    beamed_skies.assert_errors_hold(
        fit, truth, beamed.clean, widths=(0.7, 1.2 if declared else 1.45)
    )


def test_a_bright_source_does_not_ring():
    sky, degrees = beamed_skies.own_sky(64, seed=2), beamed_skies.distance(64, 100, 55)
    beams, truth = (
        degrees * 60 / beamed_skies.output_beam(64),
        beamed_skies.at_output_beam(sky["true_cmb"]),
    )
    without, source = (
        beamed_skies.multiscale(sky),
        beamed_skies.radio_source(beamed_skies.scaled_bands(64), degrees, 1),
    )
    for peak in (3e-3, 10):
        fit = beamed_skies.multiscale(with_signal(sky, sky["signal"].values + peak * source))
        moved = ((fit["cmb"] - without["cmb"]) / without["cmb_sigma"]).values
        moved = moved - beamed_skies.dipole_of(moved, beams > 7)
        assert np.sqrt(np.mean(moved[(beams > 7) & (beams < 15)] ** 2)) < 0.35
        assert np.abs(pulls_in(fit, truth, beams < 7)).max() < 4
        assert fit["flags"].values[np.argmin(degrees)] == Flag.CHANNEL_MISSING | Flag.SOURCE


def test_the_example_stacks_clusters_to_their_true_y():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "y_map.py"))
    for y, error, expected in example["main"]():
        assert abs(y - expected) < 3 * error < y
