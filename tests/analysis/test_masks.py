"""The paper's mask."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError, LildaskWarning
from lildask.sphere.harmonics import random_alm
from tests.support import skies


def test_the_papers_mask(rechunked, holed):
    fit = rechunked
    expected = (
        (holed["dust"] * 3828.4 <= 2)
        & (holed["lowfreq"] <= 600e-6)
        & (holed["cmb_sigma"] <= 75e-6)
        & (holed["chi2"] < 10)
    )
    np.testing.assert_array_equal(lildask.make_mask(fit)["mask"], expected)
    changed = lildask.make_mask(
        fit, thresholds={"dust": None, "cmb_sigma": None, "co": 1}, chi2=None
    )
    np.testing.assert_array_equal(
        changed["mask"], (holed["lowfreq"] <= 600e-6) & (holed["co"] <= 1)
    )
    assert lildask.make_mask(fit, sky_fraction=0.7)["mask"].sum() == round(0.7 * 3072)
    with pytest.raises(LildaskError, match="cannot be kept"):
        lildask.make_mask(fit, sky_fraction=0.999).compute()


def test_the_mask_smooths_as_healpy_does(fitted):
    mask = lildask.make_mask(
        fitted, thresholds={"lowfreq": None, "cmb_sigma": None}, chi2=None, fwhm="12 deg"
    )
    smooth = hp.reorder(
        hp.smoothing(hp.reorder(fitted["dust"].values, n2r=True), np.radians(12)), r2n=True
    )
    assert (mask["mask"] != (smooth * 3828.4 <= 2)).sum() <= 2
    assert (mask["mask"] != (fitted["dust"] * 3828.4 <= 2)).sum() > 50


def made_up(nside, **variables):
    """A fit of `nside` whose variables are these."""
    fit = lildask.fit(lildask.simulate(nside))[["chi2"]]
    variables = {"chi2": np.zeros(12 * nside**2)} | variables
    return fit.assign({name: ("pix", v, {"units": "K_RJ"}) for name, v in variables.items()})


def test_a_large_map_is_smoothed_on_a_coarse_grid_and_cut_on_its_own():
    spectrum = 1 / (np.arange(700) + 30.0) ** 2
    alm = random_alm(spectrum[None], np.random.default_rng(0))[0].astype(complex)
    rough, smooth = (
        hp.reorder(hp.alm2map(alm, 512, fwhm=np.radians(degrees)), r2n=True) for degrees in (0, 1)
    )
    fit = made_up(512, dust=(rough + 2).astype(np.float32))
    options = {"thresholds": {"dust": 2.3}, "fwhm": "1 deg"}
    found = lildask.make_mask(fit, **options)["mask"].values
    assert 0.6 < found.mean() < 0.9
    assert np.mean(found != (smooth <= 0.3)) < 5e-4
    half = lildask.make_mask(fit, sky_fraction=0.5, **options)["mask"].values
    assert np.mean(half != (smooth <= np.median(smooth))) < 5e-4


def test_a_polarized_mask_judges_q_and_u_together():
    fit = lildask.fit(lildask.simulate(8, stokes="QU"), model="dust-sync").compute()
    size = np.hypot(*fit["dust"].values)
    limit = float(np.mean(np.sort(size)[400:402]))
    limits = {"dust": limit, "cmb_sigma": None} | ({"lowfreq": None} if "lowfreq" in fit else {})
    found = lildask.make_mask(fit, thresholds=limits, chi2=None)["mask"]
    np.testing.assert_array_equal(found, size <= limit)
    assert (found != (np.abs(fit["dust"][0]) <= limit)).sum() > 20


def test_the_limit_on_chi2_follows_the_degrees_of_freedom():
    dof = np.repeat([1, 2, 12, 24], 3072)
    fit = made_up(32, chi2=np.random.default_rng(0).chisquare(dof), dof=dof)
    kept = lildask.make_mask(fit)["mask"].values.reshape(4, -1).mean(axis=1)
    assert (kept > 0.985).all() and (kept < 1).all()
    np.testing.assert_array_equal(lildask.make_mask(fit, chi2=10)["mask"], fit["chi2"] < 10)


def test_smoothing_chi2_closes_the_holes_of_noise_or_says_that_it_cannot():
    bad = ~skies.beyond(20, 32)
    fit = made_up(32, chi2=np.random.default_rng(0).chisquare(2, bad.size) + 20 * bad)
    smoothed = lildask.make_mask(fit, fwhm="5 deg", smooth_chi2=True)["mask"].values
    assert smoothed[skies.beyond(25, 32)].all() and not smoothed[~skies.beyond(15, 32)].any()
    with pytest.warns(LildaskWarning, match="do not resolve 30 arcmin"):
        rough = lildask.make_mask(fit, smooth_chi2=True)["mask"].values
    assert not rough[skies.beyond(25, 32)].all()


@pytest.mark.parametrize(
    ("shape", "rise"),
    [
        ("gaussian", lambda x: 1 - np.exp(-9 * x**2 / 2)),
        ("cosine", lambda x: (1 - np.cos(np.pi * x)) / 2),
    ],
)
@pytest.mark.parametrize("degrees", [12, 100])
def test_the_taper_is_its_function_of_the_distance_to_the_mask(shape, rise, degrees):
    keep = np.random.default_rng(0).random(3072) > 0.01
    keep[1000:1300] = False
    vectors = np.array(hp.pix2vec(16, np.arange(3072), nest=True))
    distance = np.degrees(np.arccos(np.clip(vectors.T @ vectors[:, ~keep], -1, 1).max(axis=1)))
    expected = np.where(distance <= degrees, rise(distance / degrees), 1)
    found = lildask.apodize(keep, f"{degrees} deg", shape=shape)["mask"]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_taper_within_a_pixel_draws_a_warning():
    with pytest.warns(LildaskWarning, match="do not resolve a taper of 30 arcmin.*440 arcmin"):
        lildask.apodize(skies.beyond(20, 16))


def test_a_default_mask_that_keeps_little_says_so(fitted):
    noisy = fitted.assign(chi2=fitted["chi2"].where(skies.beyond(60, 16), 50))
    with pytest.warns(LildaskWarning, match=r"keeps only 1\d\.\d% of the sky that was fitted"):
        lildask.make_mask(noisy).compute()
    assert lildask.make_mask(noisy, chi2=10)["mask"].mean() < 0.2
    cut = fitted.assign(chi2=fitted["chi2"].where(skies.beyond(60, 16)))
    assert lildask.make_mask(cut)["mask"].mean() < 0.2
