"""Q and U, with unequal beams, halves, 1/f noise and a cut sky, and through all that follows."""

from dataclasses import replace
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask.physics.instruments import instrument_bands
from lildask.separation.multiscale import MultiscaleFitter
from tests.support import beamed_skies

NSIDE, BEAM = 16, 640
BANDS = [replace(band, fwhm=12 * band.fwhm) for band in instrument_bands("litebird")[::2]]
SETTINGS = {"stokes": "QU", "bands": BANDS, "sigma": [1e-7] * len(BANDS), "seed": 3}


def smoothed(qu, fwhm):
    maps = hp.reorder([0 * qu[0], *np.asarray(qu, float)], n2r=True)
    return hp.reorder(hp.smoothing(maps, np.radians(fwhm / 60))[1:], r2n=True)


@pytest.fixture(scope="module")
def case():
    sky = lildask.simulate(NSIDE, beams=True, splits=True, knee=8, knee_slope=-1.5, **SETTINGS)
    keep = np.abs(beamed_skies.distance(NSIDE, 0, 90) - 90) > 12
    sky = sky.compute()
    return SimpleNamespace(
        sky=sky, keep=keep, fit=beamed_skies.multiscale(sky, model="dust-sync", mask=keep)
    )


def test_the_errors_hold_in_pixels_of_any_size_and_so_does_the_noise_of_the_halves(case):
    own = case.sky["true_cmb"].attrs.get("fwhm_arcmin", 0)
    truth = smoothed(case.sky["true_cmb"].values, np.sqrt(BEAM**2 - own**2))
    inner = np.abs(beamed_skies.distance(NSIDE, 0, 90) - 90) > 25
    assert case.fit["cmb"].dims == ("stokes", "pix")
    np.testing.assert_array_equal(np.isfinite(case.fit["cmb"]), [case.keep] * 2)
    beamed_skies.assert_errors_hold(case.fit, truth, inner)
    for nside in (16, 4):
        low = lildask.degrade(case.fit, nside=nside)
        width = (low["cmb_half_difference"] / low["cmb_half_sigma"]).std()
        assert float(width) == pytest.approx(1, abs=0.2)


def test_e_comes_out_at_the_stated_beam_and_makes_no_b(case):
    ell, fit = np.arange(33), beamed_skies.multiscale(case.sky, model="dust-sync", splits=False)
    e = beamed_skies.random_alm(1e-12 * (ell >= 2) / (ell + 1.0), np.random.default_rng(0))

    def seen(fwhm):
        maps = hp.alm2map([0 * e, e, 0 * e], NSIDE, fwhm=np.radians(fwhm / 60))
        return hp.reorder(maps[1:], r2n=True)

    to = np.stack([seen(band.fwhm) for band in BANDS], axis=1)
    found = lildask.apply_weights(fit, case.sky, to=to)["cmb"].values
    ee, bb = hp.anafast(hp.reorder([0 * found[0], *found], n2r=True), lmax=32)[1:3, 2:25]
    beam = hp.gauss_beam(np.radians(BEAM / 60), 32, pol=True)[:, 1]
    np.testing.assert_allclose(ee, (hp.alm2cl(e) * beam**2)[2:25], rtol=0.01)
    assert (bb < 1e-4 * ee).all()


def test_stores_spectra_reports_and_exports_take_it(case, tmp_path):
    lildask.write(case.fit, tmp_path / "fit.zarr")
    fit = lildask.open_fit(tmp_path / "fit.zarr")
    mask = np.clip((np.abs(beamed_skies.distance(NSIDE, 0, 90) - 90) - 15) / 20, 0, 1)
    found = lildask.fit_spectra(fit, truth=case.sky, mask=mask, bin_width=8).compute()
    ee = found.sel(spectrum="EE").isel(ell=slice(2))
    assert (np.abs(ee["cl"] - ee["true"]) < 4 * ee["cl_sigma"]).all()
    assert "multiscale" in lildask.report_html(fit, truth=case.sky, maps=case.sky)
    files = {path.stem: path for path in lildask.export(fit, tmp_path / "fits")}
    exported = hp.read_map(files["cmb"], (0, 1), nest=True)
    np.testing.assert_array_equal(exported[:, case.keep], case.fit["cmb"][:, case.keep])


def test_the_fitter_of_plain_arrays_gives_what_fit_does():
    bands = [replace(band, fwhm=0.0) for band in BANDS]
    sky = lildask.simulate(8, **SETTINGS | {"bands": bands}).compute()
    signal, keep, flat = sky["signal"].values, np.arange(768) > 60, np.ones((len(bands), 24))
    fitter = MultiscaleFitter(
        bands, lildask.preset("dust-sync"), flat[0], flat, sky["variance"].values, keep
    )
    once, twice = fitter.cmb(signal, to=[signal, 2 * signal])
    fit = beamed_skies.multiscale(sky, model="dust-sync", fwhm=0, mask=keep)
    np.testing.assert_allclose([once, twice / 2], [fit["cmb"]] * 2, atol=1e-9)
