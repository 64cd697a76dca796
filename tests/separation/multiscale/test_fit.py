"""The multiscale fit: its beam, its errors, its weights and its refusals."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.physics.instruments import instrument_bands
from tests.support import beamed_skies
from tests.support import skies as plain


@pytest.mark.parametrize("broken", [False, True])
def test_on_pysms_sky_the_errors_hold_and_are_below_the_default_fits(shared_data, broken):
    maps, cmb, clean = beamed_skies.pysm_sky(shared_data, 64, seed=1, broken=broken)
    fit, truth = (
        beamed_skies.multiscale(maps),
        beamed_skies.seen(cmb, beamed_skies.output_beam(64), 64),
    )
    beamed_skies.assert_errors_hold(fit, truth, clean, (1, 4, 8))
    error, default = ((f["cmb"].values - truth)[clean] for f in (fit, lildask.fit(maps)))
    assert np.mean(error**2) < 0.7**2 * np.mean(default**2)


def test_every_component_has_its_error_at_the_same_beam(beamed):
    beamed_skies.assert_errors_hold(beamed.fit, beamed.truth, beamed.clean)
    for name in ("dust", "lowfreq"):
        truth = beamed_skies.at_output_beam(beamed.sky[f"true_{name}"])
        assert beamed.fit[name].attrs["fwhm_arcmin"] == 320
        for side in (1, 4):
            level = truth + beamed_skies.dipole_of(beamed.fit[name] - truth, beamed.clean)
            pulls = beamed_skies.pulls(beamed.fit, level, beamed.clean, side, name)
            assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.2), name


def test_the_parts_of_a_sky_add_up_and_the_cmb_comes_out_at_the_stated_beam(beamed):
    ell = np.arange(65)
    alm = beamed_skies.random_alm(1e-9 / (ell + 10.0) ** 2, np.random.default_rng(0))
    cmb = np.array(
        [beamed_skies.seen(alm, band.fwhm, 32) for band in beamed_skies.scaled_bands(32)]
    )
    passed, rest = (
        lildask.apply_weights(beamed.fit, beamed.maps, to=part).compute()
        for part in (cmb, beamed.maps["signal"].values - cmb)
    )
    for name in ("cmb", "dust", "lowfreq", "co"):
        missed = (passed[name] + rest[name] - beamed.fit[name]) / beamed.fit[f"{name}_sigma"]
        assert np.abs(missed).max() < 0.02, name
    beam = beamed_skies.gaussian(320, 64)
    response = hp.alm2cl(beamed_skies.to_alm(passed["cmb"], 64), alm) / hp.alm2cl(alm)
    exact = (beam > 0.1) & (ell >= 2)
    np.testing.assert_allclose(response[exact], beam[exact], rtol=0.01)


def test_the_noises_sigma_is_that_of_drawn_noise_in_pixels_of_any_size(beamed):
    rng, sigma = np.random.default_rng(2), np.sqrt(beamed.maps["variance"].values)
    draws = [
        lildask.apply_weights(beamed.fit, beamed.maps, to=rng.normal(scale=sigma))["cmb"]
        for _ in range(4)
    ]
    draws = np.array([beamed.fit["cmb_half_difference"], *draws])
    for side, slack in ((1, 0.04), (2, 0.06), (4, 0.08), (8, 0.12)):
        stated = lildask.degrade(beamed.fit, nside=32 // side)["cmb_half_sigma"].values
        pulls = draws.reshape(5, -1, side**2).mean(axis=2) / stated
        assert pulls.std() == pytest.approx(1, abs=slack), side


def test_the_halves_sum_to_the_whole(beamed):
    fit = beamed.fit
    assert np.abs((fit["cmb_half_sum"] - fit["cmb"]) / fit["cmb_sigma"]).max() < 0.02
    assert (fit["cmb_half_sigma"] <= 1.001 * fit["cmb_sigma"]).all()


def test_degrading_in_steps_is_degrading_at_once(beamed):
    at_once, in_steps = (
        lildask.degrade(fit, nside=4)["cmb_sigma"]
        for fit in (beamed.fit, lildask.degrade(beamed.fit, nside=16))
    )
    np.testing.assert_allclose(in_steps, at_once, rtol=0.02)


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
    beamed_skies.assert_errors_hold(fit, truth, beamed_skies.own_clean(sky), widths=(0.7, 1.3))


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


def test_beams_far_below_the_pixels():
    sky = lildask.simulate(32, seed=6).compute()
    fit = beamed_skies.multiscale(sky, fwhm="5 arcmin")
    assert "taper_ell" not in fit["cmb"].attrs
    beamed_skies.assert_errors_hold(fit, sky["true_cmb"].values, beamed_skies.own_clean(sky))


def test_it_is_lazy_and_says_which_beam_it_chose(no_compute):
    with no_compute():
        maps = lildask.simulate(2048, beams=True, splits=True)
        fit = lildask.fit(maps, method="multiscale")
        lildask.degrade(fit, nside=128)
    assert fit["cmb"].attrs["fwhm_arcmin"] == 5
    assert fit.attrs["settings"]["fwhm"] == "5.0 arcmin"


def test_the_chunks_change_nothing(beamed):
    other = beamed_skies.multiscale(beamed.maps.chunk(pix=256))
    for name in ("cmb", "cmb_sigma"):
        assert np.abs((other[name] - beamed.fit[name]) / other["cmb_sigma"]).max() < 1e-3


def changed_beams(**changes):
    return beamed_skies.blank_maps(
        32, [replace(b, **changes) for b in beamed_skies.scaled_bands(32)]
    )


@pytest.mark.parametrize(
    ("make", "settings", "complaint"),
    [
        (lambda: changed_beams(fwhm=None), {}, "beam of .*30 is not known"),
        (changed_beams, {"fwhm": "100 arcmin"}, "No channel reaches a beam of 100′.*Set `fwhm` to"),
        (lambda: changed_beams(window=(1.0,) * 20), {"fwhm": "5 deg"}, "No channel reaches"),
        (changed_beams, {"fwhm": "5 GHz"}, "GHz"),
        (changed_beams, {"fwhm": "-5 deg"}, "-5"),
        (changed_beams, {"index_nside": 4}, "takes no index_nside"),
        (changed_beams, {"mask": np.ones(100)}, "100"),
        (changed_beams, {"fwhm": "1e-6 arcmin"}, "No channel reaches.*Set `fwhm` to"),
        (changed_beams, {"fwhm": "170 deg"}, "at most 60 deg"),
        (changed_beams, {"preserve": ["dusts"]}, "Did you mean 'dust'"),
        (changed_beams, {"deproject": "dust_index"}, "Choose from:.*dust_beta"),
        (changed_beams, {"model": lildask.Model([lildask.component("cell", "cmb")])}, "Rename"),
        (lambda: lildask.simulate(2), {}, "nside 4 or more"),
        (
            lambda: beamed_skies.blank_maps(16, plain.BANDS[4:6]),
            {"model": "dust-sync"},
            "3 channels",
        ),
    ],
)
def test_bad_input_is_refused_before_any_work(make, settings, complaint, no_compute):
    maps = make()
    with no_compute(), pytest.raises(LildaskError, match=complaint):
        lildask.fit(maps, method="multiscale", **settings)


def test_a_per_pixel_fit_of_unequal_beams_names_this_method_when_degraded(beamed):
    with pytest.warns(lildask.LildaskWarning, match='noise alone.*method="multiscale"'):
        lildask.degrade(lildask.fit(beamed.maps), nside=8)
