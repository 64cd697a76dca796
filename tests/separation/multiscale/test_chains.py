"""A multiscale fit is an ordinary fit to everything that comes after it."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import lildask
from tests.support import beamed_skies
from tests.support.skies import assert_same


def test_the_spectrum_knows_the_beam(beamed):
    mask = np.clip((np.abs(beamed_skies.distance(32, 0, 90) - 90) - 15) / 20, 0, 1)
    found = lildask.fit_spectra(beamed.fit, truth=beamed.sky, mask=mask, bin_width=8).compute()
    np.testing.assert_allclose(found["cl"][:4], found["true"][:4], rtol=0.25)
    assert (np.abs(found["cl"] - found["true"]) < 3 * found["cl_sigma"]).all()
    alm = beamed_skies.to_alm(beamed.fit["cmb"], 64)
    expected = hp.alm2cl(alm)[2:49] / beamed_skies.gaussian(320, 64)[2:49] ** 2
    auto = lildask.power_spectrum(beamed.fit, bin_width=1, lmax=48)
    np.testing.assert_allclose(auto["cl"], expected, rtol=0.02)


def test_the_truth_is_compared_at_the_fits_beam(beamed):
    residual = lildask.residual_map(beamed.fit, beamed.sky, remove_dipole=False)["residual"]
    np.testing.assert_allclose(residual, beamed.fit["cmb"] - beamed.truth, atol=3e-6)
    pdf = lildask.normalized_error_pdf(beamed.fit, beamed.sky, mask=beamed.clean, nside=8)
    expected = beamed_skies.pulls(beamed.fit, beamed.truth, beamed.clean, 4).std()
    assert float(pdf["width"]) == pytest.approx(expected, rel=0.03)


def test_the_mask_cuts_the_galaxy(beamed):
    kept = lildask.make_mask(beamed.fit)["mask"].values > 0.5
    assert np.mean(kept == beamed.clean) > 0.8
    assert not kept[beamed.fit["dust"].values * 3828.4 > 2.2].any()


def test_the_export_states_the_beam(beamed, tmp_path):
    files = {path.stem: path for path in lildask.export(beamed.fit, tmp_path)}
    for name in ("cmb", "cmb_sigma", "dust"):
        np.testing.assert_array_equal(hp.read_map(files[name], nest=True), beamed.fit[name])
    assert fits.getheader(files["cmb"], 1)["BEAMAMIN"] == 320


def test_the_report_takes_it(beamed):
    page = lildask.report_html(beamed.fit, truth=beamed.sky, maps=beamed.sky)
    assert "multiscale" in page
    assert "unequal beams" not in page


def test_a_store_keeps_what_degrading_and_the_weights_need(beamed, tmp_path):
    lildask.write(beamed.fit, tmp_path / "fit.zarr")
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    assert_same(*(lildask.degrade(fit, nside=4).compute() for fit in (stored, beamed.fit)))
    again = lildask.apply_weights(stored, beamed.maps, to=beamed.maps)["cmb"]
    np.testing.assert_allclose(again, beamed.fit["cmb"], atol=1e-9)
    with pytest.raises(lildask.LildaskError, match="cmb_band_variance"):
        lildask.degrade(stored.drop_vars("cmb_band_variance"), nside=4)
