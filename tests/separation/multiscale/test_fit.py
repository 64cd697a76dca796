"""The multiscale fit: its beam, its errors, its weights and its refusals."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from tests.support import beamed_skies
from tests.support import skies as plain


def test_every_component_has_its_error_at_the_same_beam(beamed):
    beamed_skies.assert_errors_hold(beamed.fit, beamed.truth, beamed.clean)
    for name in ("dust", "lowfreq"):
        truth = beamed_skies.at_output_beam(beamed.sky[f"true_{name}"])
        assert beamed.fit[name].attrs["fwhm_arcmin"] == 320
        for side in (1, 4):
            level = truth + beamed_skies.dipole_of(beamed.fit[name] - truth, beamed.clean)
            pulls = beamed_skies.pulls(beamed.fit, level, beamed.clean, side, name)
            # It allows for real channels' strays from the model, which this sky does not have.
            assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.3, name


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
