"""Degrading against plain numpy, under several chunkings, with NaN pixels."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError
from lildask.resolution.degrade.datasets import unequal_beams_caveat
from tests.support.holes import degraded_sigma, families
from tests.support.skies import as_maps


@pytest.mark.parametrize("nside", [1, 4, 8])
def test_degrade_a_fit(rechunked, holed, nside):
    fit = rechunked
    low = lildask.degrade(
        fit[["cmb", "cmb_sigma", "co", "co_sigma", "chi2", "flags", "iterations"]], nside=nside
    ).compute()
    for name in ("cmb", "co", "chi2"):
        expected = hp.ud_grade(
            holed[name].fillna(hp.UNSEEN).values, nside, order_in="NESTED", dtype=float
        )
        np.testing.assert_allclose(low[name].fillna(hp.UNSEEN), expected, rtol=1e-4, atol=1e-10)
    for name in ("cmb", "co"):
        np.testing.assert_allclose(
            low[f"{name}_sigma"], degraded_sigma(holed, name, nside), rtol=1e-6
        )
    flags = holed["flags"].values.reshape(12 * nside**2, -1)
    expected = np.bitwise_or.reduce(flags, axis=1) & 15 | np.bitwise_and.reduce(flags, axis=1) & 16
    np.testing.assert_array_equal(low["flags"], expected)
    np.testing.assert_array_equal(
        low["iterations"], holed["iterations"].values.reshape(flags.shape).max(axis=1)
    )
    assert (low.attrs["nside"], low.attrs["dggs"]["refinement_level"]) == (nside, np.log2(nside))


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_degrade_maps_and_fit_them(stokes):
    sky = lildask.simulate(8, stokes=stokes, splits=True).compute()
    sky["signal"][..., 3] = sky["variance"][..., 3] = np.nan
    low = lildask.degrade(sky, nside=2).compute()
    variance = families(sky["variance"], 2)
    np.testing.assert_allclose(low["signal"], families(sky["signal"], 2).mean(-1), rtol=1e-6)
    np.testing.assert_allclose(low["variance"], variance.mean(-1) / variance.count(-1), rtol=1e-6)
    np.testing.assert_allclose(low["hits"], families(sky["hits"], 2).sum(-1))
    assert lildask.degrade(lildask.fit(low), nside=1)["cmb_half_sigma"].notnull().all()


def test_degrade_a_mask_and_refuse_to_upgrade(holed):
    mask = lildask.make_mask(holed).compute()
    np.testing.assert_array_equal(
        lildask.degrade(mask, nside=4)["mask"], mask["mask"].values.reshape(-1, 16).min(axis=1)
    )
    with pytest.raises(LildaskError, match="to the finer nside"):
        lildask.degrade(holed, nside=32)
    with pytest.raises(LildaskError, match="not a degraded one"):
        lildask.chi2_histogram(lildask.degrade(holed, nside=4))


def test_a_shared_index_does_not_average_down_within_its_patch(sky):
    fit = lildask.fit(sky, index_nside=2).compute()
    low = lildask.degrade(fit[["dust_beta", "dust_beta_sigma"]], nside=2)
    np.testing.assert_allclose(low["dust_beta_sigma"], fit["dust_beta_sigma"][::64], rtol=1e-5)


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_channels_with_different_holes_are_averaged_over_the_same_children(stokes):
    sky = lildask.simulate(8, stokes=stokes, splits=True).compute()
    child = np.arange(768) % 16
    holed = sky.copy(deep=True)
    for name in ("signal", "split_signal"):
        holed[name][..., 1, child < 4] = holed[name][..., 2, child == 9] = np.nan
        holed[name][..., 3, child != 12] = np.nan  # too little to hold the others to
    low = lildask.degrade(holed.chunk(pix=4), nside=2).compute()
    shared = (child[:16] >= 4) & (child[:16] != 9)
    powers = {"signal": 1, "split_signal": 1, "variance": 2, "split_variance": 2}
    for name, power in (powers | {"qu_covariance": 2} if stokes == "QU" else powers).items():
        expected = families(sky[name], 2)[..., shared].sum(-1).filled() / 11**power
        expected[..., 3, :] = np.nan
        np.testing.assert_allclose(low[name], expected, rtol=1e-5, atol=1e-20)
    truth = families(sky["true_cmb"], 2)[..., shared].mean(-1)
    np.testing.assert_allclose(low["true_cmb"], truth, rtol=1e-5, atol=1e-11)


def dust_fit(brightness, beta, **options):
    """Of a power law in noise of 1 µK, with the index written out by hand."""
    ghz = np.array([20.0, 25, 32, 40])
    x = 0.0479924 * ghz / 2.7255
    law = (ghz / 20) ** 2.0 * np.expm1(x) ** 2 / (x**2 * np.exp(x))
    signal = brightness * law[:, None] + np.random.default_rng(0).normal(size=(4, 12288))
    bands = [lildask.Band.at_frequency(f"{f:g}", f) for f in ghz]
    dust = lildask.component("dust", "power_law", reference="20 GHz", beta=beta)
    maps = as_maps(signal * 1e-6, np.full(4, 1e-12), bands=bands)
    return lildask.fit(maps, model=lildask.Model([dust]), **options).compute()


@pytest.mark.parametrize(
    "beta",
    [{"min": 0.0, "max": 2.6}, {"min": 2.0, "max": 4.0}, {"mean": 1.6, "sigma": 0.4}],
    ids=["within bounds", "on a bound", "prior"],
)
@pytest.mark.parametrize("brightness", [0.2, 1, 3, 10, 300])
def test_a_degraded_index_is_the_truth_within_its_sigma_or_nan(brightness, beta):
    fit = dust_fit(brightness, beta)
    low = lildask.degrade(fit, nside=1).compute()
    assert low["dust_beta"].isnull().equals(low["dust_beta_sigma"].isnull())
    if brightness not in (1, 3):
        assert (low["dust_beta"].notnull() == (brightness > 1)).all()
    assert not (abs(low["dust_beta"] - 2) > 3 * low["dust_beta_sigma"]).any()
    if brightness == 300 and beta.get("min") != 2:
        np.testing.assert_allclose(low["dust_beta_sigma"], fit["dust_beta"].std() / 32, rtol=0.1)
    if brightness > 3:
        twice = lildask.degrade(lildask.degrade(fit, nside=4), nside=1)
        np.testing.assert_allclose(twice["dust_beta_sigma"], low["dust_beta_sigma"], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "cmb"),
        ({}, "dust_beta"),
        ({"method": "multiscale"}, "cmb"),
        ({"index_nside": 2}, "cmb"),
    ],
)
@pytest.mark.filterwarnings("ignore:The errors of")
def test_an_error_pdf_has_the_sigma_of_the_degraded_fit(options, name):
    sky = lildask.simulate(16, exact=True, beams=True, sigma=3e-6)
    if "method" not in options:
        sky = lildask.rebeam(sky, fwhm="8 deg")
        sky["signal"].data[..., 100:400] = np.nan
    sky = sky.compute()
    fit = lildask.fit(sky, **options).compute()
    truth = xr.zeros_like(fit[name])
    low = lildask.degrade(fit, nside=4).compute()
    errors = (low[name] / low[f"{name}_sigma"]).values
    pdf = lildask.normalized_error_pdf(fit, truth, name, nside=4).compute()
    assert pdf["count"] == np.isfinite(errors).sum() > 5
    assert float(pdf["width"]) == pytest.approx(np.nanstd(errors), rel=1e-3)


def test_a_fit_of_unequal_beams_says_that_its_sigma_is_the_noise_alone(no_compute):
    sky = lildask.simulate(512, beams=True)
    with no_compute():
        fit = lildask.fit(sky)
        with pytest.warns(lildask.LildaskWarning, match='noise alone.*method="multiscale"'):
            lildask.degrade(fit, nside=32)
        assert unequal_beams_caveat(lildask.fit(lildask.rebeam(sky, fwhm="1 deg"))) is None
        assert unequal_beams_caveat(lildask.fit(lildask.degrade(sky, nside=16))) is None
        assert unequal_beams_caveat(lildask.fit(lildask.simulate(16, coarse_lfi=True)))


def test_all_variables_of_a_chunk_are_degraded_in_one_task(fitted):
    fit = fitted.chunk(pix=16)
    added = len(lildask.degrade(fit, nside=4).__dask_graph__()) - len(fit.__dask_graph__())
    assert added <= 192 + 12 * (len(fit) + 4)


def test_the_covariance_of_a_fits_parameters_is_dropped_not_averaged(sky):
    fit = lildask.fit(sky, covariance=True)
    low = lildask.degrade(fit, nside=np.int64(4))
    assert "cmb_sigma" in low and "covariance" not in low and "parameter" not in low.coords
    assert type(low.attrs["nside"]) is int
    assert "covariance" not in lildask.rebeam(fit, fwhm="10 deg")
    with pytest.raises(LildaskError, match="not that of their means"):
        lildask.degrade(fit["covariance"], nside=4)
