"""Every reduction against plain numpy or healpy, under several chunkings, with NaN pixels."""

import collections

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import lildask
from lildask import LildaskError
from lildask.analysis.beams import at_beam_of
from lildask.store.chunks import ChunkFiles
from tests.support import skies
from tests.support.beamed_skies import own_sky
from tests.support.holes import KEEP, degraded_sigma, families


def assert_describes(pdf, errors):
    errors = errors[np.isfinite(errors)]
    assert pdf["count"] == errors.size > 5
    expected = errors.mean(), errors.std(), np.mean(np.abs(errors) > 3)
    assert [float(pdf[name]) for name in ("mean", "width", "tail")] == pytest.approx(
        expected, abs=1e-4
    )
    edges = np.linspace(-6, 6, 61)
    np.testing.assert_allclose(pdf["density"], np.histogram(errors, edges)[0] / errors.size / 0.2)
    np.testing.assert_allclose(pdf["gaussian"], stats.norm.pdf(pdf["error"]), atol=1e-3)


@pytest.mark.parametrize(("name", "nside"), [("cmb", 16), ("cmb", 4), ("co", 16), ("dust_beta", 8)])
def test_normalized_error_pdf(rechunked, holed, holed_sky, name, nside):
    fit = rechunked
    keep = ~KEEP if name == "dust_beta" else KEEP  # a degraded index needs a bright sky
    pdf = lildask.normalized_error_pdf(fit, holed_sky, name, mask=keep, nside=nside).compute()
    residual = families(holed[name] - holed_sky[f"true_{name}"], nside).mean(-1).filled(np.nan)
    sigma = degraded_sigma(holed, name, nside)
    if name == "dust_beta":  # an index's error does not all average down
        sigma = lildask.degrade(holed, nside=nside)["dust_beta_sigma"].values
    assert_describes(pdf, (residual / sigma)[families(keep, nside).all(-1)])


def test_half_difference_pdf(rechunked, holed_sky):
    fit = rechunked
    first, second = (
        lildask.fit(
            skies.as_maps(holed_sky["split_signal"][k], holed_sky["split_variance"][k])
        ).compute()
        for k in (0, 1)
    )
    errors = (
        (first["cmb"] - second["cmb"]) / np.hypot(first["cmb_sigma"], second["cmb_sigma"])
    ).values[KEEP]
    assert_describes(
        lildask.half_difference_pdf(first, second.chunk(pix=64), mask=KEEP).compute(), errors
    )
    assert_describes(lildask.half_difference_pdf(fit, mask=KEEP).compute(), errors)
    assert 0.9 < np.nanstd(errors) < 1.15


def test_residual_map(rechunked, holed, holed_sky):
    fit = rechunked
    tilt = 1e-4 + np.array([1e-5, -2e-5, 3e-5]) @ hp.pix2vec(16, np.arange(3072), nest=True)
    truth = holed_sky["true_cmb"].values + tilt
    found = dask.compute(lildask.residual_map(fit, truth))[0]
    difference, used = (
        holed["cmb"].values - truth,
        skies.beyond(30, 16) & holed["cmb"].notnull().values,
    )
    monopole, dipole = hp.fit_dipole(np.where(used, difference, hp.UNSEEN), nest=True)
    np.testing.assert_allclose(
        [found["monopole"], *found["dipole"]], [monopole, *dipole], rtol=1e-4
    )
    expected = difference - monopole - dipole @ hp.pix2vec(16, np.arange(3072), nest=True)
    np.testing.assert_allclose(found["residual"], expected, atol=1e-9)
    assert found["rms"] == pytest.approx(np.sqrt(np.mean(expected[used] ** 2)), rel=1e-5)


def test_a_dipole_is_found_where_the_mask_keeps_and_removed_everywhere():
    x, y, z = hp.pix2vec(16, np.arange(3072), nest=True)
    tilt, spoilt = 5e-5 + 1e-4 * x - 2e-4 * y + 3e-4 * z, x > 0.5
    sky = xr.DataArray(tilt + 1e-2 * spoilt, dims="pix", attrs={"frame": "galactic"})
    found = lildask.residual_map(sky, np.zeros(3072), mask=~spoilt).compute()
    assert [found["monopole"], *found["dipole"]] == pytest.approx([5e-5, 1e-4, -2e-4, 3e-4], 1e-4)
    np.testing.assert_allclose(found["residual"], 1e-2 * spoilt, atol=3e-9)
    assert found["largest"] < 1e-9
    left = lildask.residual_map(sky, np.zeros(3072), mask=~spoilt, remove_dipole=False).compute()
    np.testing.assert_allclose(left["residual"], sky, rtol=1e-6)
    assert left["rms"] == pytest.approx(np.sqrt(np.mean(tilt[~spoilt & (abs(z) > 0.5001)] ** 2)))


def smoothed(values, fwhm):
    ring = hp.reorder(np.asarray(values, float), n2r=True)
    return hp.reorder(hp.smoothing(ring, np.radians(fwhm / 60)), r2n=True)


@pytest.mark.parametrize("name", ["cmb", "dust"])
def test_the_truth_is_brought_to_the_beam_of_a_multiscale_fit(name, no_compute):
    sky = own_sky(32, seed=2)
    fit = lildask.fit(sky, method="multiscale", fwhm="12 deg").compute()
    more = np.sqrt(720**2 - sky[f"true_{name}"].attrs["fwhm_arcmin"] ** 2)
    truth = smoothed(sky[f"true_{name}"], more)
    with no_compute():
        residual = lildask.residual_map(fit, sky, name, remove_dipole=False)["residual"]
        opposite = lildask.residual_map(sky, fit, name, remove_dipole=False)["residual"]
    np.testing.assert_allclose(residual, fit[name] - truth, atol=2e-3 * truth.std())
    np.testing.assert_array_equal(residual, -opposite)
    for nside in (32, 8):
        pdf, by_hand = (
            lildask.normalized_error_pdf(fit, t, name, nside=nside) for t in (sky, truth)
        )
        error = families(fit[name] - truth, nside).mean(-1)
        expected = (error / lildask.degrade(fit, nside=nside)[f"{name}_sigma"].values).std()
        assert [float(pdf["width"]), float(by_hand["width"])] == pytest.approx([expected] * 2, 0.03)


def test_errors_of_rebeamed_maps_are_against_the_truth_at_their_beam():
    sky = lildask.simulate(32, seed=4).compute()
    fit = lildask.fit(lildask.rebeam(sky, fwhm="6 deg")).compute()
    errors = (fit["cmb"] - smoothed(sky["true_cmb"], 360)) / fit["cmb_sigma"]
    pdf = lildask.normalized_error_pdf(fit, sky)
    assert float(pdf["width"]) == pytest.approx(float(errors.std()), rel=0.02)
    unstated = lildask.normalized_error_pdf(fit, sky["true_cmb"].values)
    assert float(unstated["width"]) > 2 * float(errors.std())


def test_a_truth_is_sharpened_a_little_but_not_beyond_reason():
    sharp = smoothed(np.random.default_rng(0).normal(size=3072), 900)

    def stating(values, fwhm):
        return xr.DataArray(values, dims="pix", attrs={"fwhm_arcmin": fwhm})

    wider = stating(smoothed(sharp, 300), np.hypot(900, 300)).chunk(pix=256)
    found = at_beam_of(wider, stating(sharp, 900), sharpen=True)
    assert np.std(found.values - sharp) < 0.1 * np.std(wider.values - sharp)
    with pytest.raises(LildaskError, match="Fit with a wider `fwhm`"):
        at_beam_of(wider, stating(sharp, 100), sharpen=True)


def test_latitudes_follow_the_frame_and_frames_and_units_must_match(holed, holed_sky):
    ecliptic = holed.assign_attrs(frame="ecliptic")
    height = hp.Rotator(coord="EG")(hp.pix2vec(16, np.arange(3072), nest=True))[2]
    found = lildask.residual_map(ecliptic, np.zeros(3072))
    assert found["count"] == ((np.abs(height) > 0.5) & holed["cmb"].notnull()).sum()
    with pytest.raises(LildaskError, match="different frames"):
        lildask.residual_map(ecliptic, holed_sky)
    with pytest.raises(LildaskError, match="different units"):
        lildask.residual_map(holed, holed["dust"])


def everything(fit, sky):
    mask = lildask.make_mask(fit, fwhm="10 deg", sky_fraction=0.8)
    return [
        mask,
        lildask.apodize(mask, "8 deg"),
        lildask.degrade(fit, nside=2),
        lildask.chi2_histogram(fit, mask=mask),
        lildask.normalized_error_pdf(fit, sky, "cmb", mask=mask, nside=8),
        lildask.half_difference_pdf(fit),
        lildask.residual_map(fit, sky),
        lildask.channel_maps(fit, sky),
        lildask.power_spectrum(fit, sky, mask=mask),
        lildask.fit_spectra(fit, truth=sky, mask=mask),
        lildask.rebeam(sky, fwhm="10 deg"),
    ]


def test_nothing_computes_early_even_on_numpy_arrays(holed, holed_sky, no_compute):
    with no_compute():
        results = everything(holed, holed_sky)
    for result in results:
        eager = {name for name, array in result.items() if not isinstance(array.data, da.Array)}
        assert eager <= {"expected", "gaussian"}


def test_all_reductions_share_one_pass_over_the_store(holed, holed_sky, tmp_path, monkeypatch):
    lildask.write(holed, tmp_path / "fit.zarr")
    reads, read = collections.Counter(), ChunkFiles.read
    monkeypatch.setattr(
        ChunkFiles, "read", lambda own, *run: reads.update([(own.name, run)]) or read(own, *run)
    )
    dask.compute(*everything(lildask.open_fit(tmp_path / "fit.zarr"), holed_sky), scheduler="sync")
    assert set(reads.values()) == {1}
