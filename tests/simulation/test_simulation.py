from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask.physics.cmb import cmb_spectra
from tests.support import skies


@pytest.fixture(scope="module")
def larger():
    return lildask.simulate(64, seed=1, splits=True, coarse_lfi=True).compute()


def test_a_seed_fixes_the_sky(sky):
    skies.assert_same(lildask.simulate(16, seed=3).compute(scheduler="sync"), sky)
    other = lildask.simulate(16, seed=4)
    assert all(
        (other[name] != sky[name]).mean() > 0.9 for name in ("signal", "true_cmb", "true_dust")
    )


def test_the_cmb_has_the_first_acoustic_peak_and_its_spectrum(larger):
    ell = np.arange(3000)
    power = cmb_spectra(2999)[0] * ell * (ell + 1) / (2 * np.pi) * 1e12
    assert abs(np.argmax(power) - 220) < 8
    assert power.max() == pytest.approx(5700, rel=0.1)
    measured = hp.anafast(hp.reorder(larger["true_cmb"].values, n2r=True))[2:129]
    assert np.average(
        measured / cmb_spectra(128)[0, 2:], weights=2 * ell[2:129] + 1
    ) == pytest.approx(1, abs=0.04)


def test_the_noise_has_its_variance_plancks_level_and_deep_poles(larger):
    noise = larger["signal"] - larger["true_cmb"] - larger["true_foreground"]
    half_difference = larger["split_signal"].diff("split")[0] / 2
    # LFI is observed in parents, whose variance is a quarter of that of their children.
    for part in (noise, half_difference):
        parents = part.values.reshape(7, -1, 4).mean(axis=2) ** 2 / (
            larger["variance"].values[:, ::4] / 4
        )
        np.testing.assert_allclose(parents.mean(axis=1), 1, atol=0.05)
    assert (np.ptp(larger["signal"].values[:3].reshape(-1, 4), axis=1) == 0).all()
    np.testing.assert_allclose(
        np.sqrt(larger["variance"].median("pix")), skies.NOMINAL_SIGMA, rtol=0.02
    )
    pole = hp.vec2pix(64, *hp.Rotator(coord="EG")([0, 0, 1]), nest=True)
    assert larger["hits"][4, pole] > 5 * larger["hits"][4].median()


def test_the_galaxy_is_a_bright_plane_and_richer_than_the_model(larger):
    plane, high = ~skies.beyond(3, 64), skies.beyond(30, 64)
    for name in ("true_dust", "true_lowfreq"):
        assert larger[name][plane].mean() > 20 * larger[name][high].mean() > 0
    assert (larger["true_co"][high] > 0).mean() < 0.01 < 0.2 < (larger["true_co"][plane] > 0).mean()
    assert lildask.fit(lildask.simulate(16, noise=False))["chi2"].max() > 0.5  # exact: 1e-7


def test_beams_smooth_each_channel():
    bands = [
        replace(band, fwhm=fwhm) for band, fwhm in zip(skies.BANDS[5:], (600, 400), strict=True)
    ]
    sharp, smooth = (
        lildask.simulate(32, bands=bands, noise=False, beams=on)["signal"].values
        for on in (False, True)
    )
    for before, after, band in zip(sharp, smooth, bands, strict=True):
        expected = hp.smoothing(hp.reorder(before, n2r=True), np.radians(band.fwhm / 60))
        assert (hp.reorder(after, n2r=True) - expected).std() < 1e-3 * expected.std()


@pytest.mark.parametrize("nside", [4, 16])
def test_hits_may_have_any_nside(nside):
    def variance(nside):
        hits = np.repeat(np.arange(1.0, 13), nside**2)
        return lildask.simulate(8, instrument="litebird", hits=hits)["variance"].values

    np.testing.assert_allclose(variance(nside), variance(8), rtol=1e-6)
    np.testing.assert_allclose(variance(nside)[:, 0] / variance(nside)[:, -1], 12, rtol=1e-6)


def test_a_far_infrared_channel_sees_dust_and_no_cmb():
    bands = [lildask.Band.at_frequency("100", 100), lildask.Band.at_frequency("100um", 2998)]
    sky = lildask.simulate(8, bands=bands, sigma=[1e-5, 0.05], noise=False).compute()
    np.testing.assert_allclose(sky["signal"][1], sky["true_foreground"][1], rtol=1e-7)
    assert 0.3 < sky["signal"][1].median() < 30  # MJy/sr, as IRAS sees it
    assert (sky["signal"][0] != sky["true_foreground"][0]).all()
