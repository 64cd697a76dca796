"""The record of the noise, and its variance, after chains of smoothing and degrading."""

from functools import cache

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import Band, LildaskWarning, schema
from lildask.schema import noise
from lildask.store.upgrade import upgraded
from tests.support.noise_chains import CHAINS, noise_maps, scatter_over_variance, through

drawn = cache(noise_maps)


@pytest.mark.parametrize(
    ("sky", "chain", "expected"),
    [
        ("even", "sharpen, degrade", [0.9564]),
        ("cut", "smooth twice", [0.9564, 1.013]),
        ("cut", "smooth and cut in ℓ", [0.9537, 0.904]),
        ("noisy pixels", "smooth, degrade", [0.9319, 0.9344]),
        ("QU", "smooth, degrade", [0.9476, 0.9012, 0.7579, 0.9332]),
        ("upgraded", "smooth, degrade twice", [0.9979]),
    ],
)
def test_two_draws_of_noise_keep_their_ratio_to_the_variance(sky, chain, expected):
    """The seeded twin of the Monte Carlo in tests/calibration."""
    found = scatter_over_variance(sky, through(drawn(sky, 2), CHAINS[chain]))
    assert list(found.values()) == pytest.approx(expected, abs=2e-3)


def test_q_and_u_round_a_noisy_pixel_have_the_covariance_of_its_two_modes():
    """Near a pole, where the axes turn. Its noise is two impulses, whose squares are exact."""
    pixel = hp.ang2pix(16, 30, 68, nest=True, lonlat=True)
    modes = np.array([[300.0, 0.0], [-400.0, 200.0]])
    signal, variance = np.zeros((2, 2, 3072)), np.ones((2, 2, 3072))
    covariance = np.zeros((2, 3072))
    signal[..., pixel] = modes
    variance[..., pixel], covariance[:, pixel] = (modes**2).sum(axis=1)[:, None], -120_000
    bands = [Band.at_frequency(name, 100, fwhm=0) for name in "ab"]
    maps = schema.maps_dataset(
        {"signal": signal, "variance": variance, "qu_covariance": covariance}, bands
    )
    new = lildask.rebeam(maps, fwhm="15 deg").compute()
    q, u = new["signal"].values
    scale = (q**2 + u**2).sum(axis=0).max()
    found = *new["variance"].values[:, 0], new["qu_covariance"].values[0]
    for stated, exact in zip(found, (q * q, u * u, q * u), strict=True):
        np.testing.assert_allclose(stated, exact.sum(axis=0), atol=0.01 * scale)


def test_the_record_follows_a_store_and_a_selection(tmp_path):
    maps = drawn("even", 3)
    smooth = lildask.rebeam(maps, fwhm="7 deg", channels=["2"])
    lildask.write(smooth, tmp_path / "smooth.zarr")
    stored = lildask.open_maps(tmp_path / "smooth.zarr")
    expected = lildask.degrade(smooth, nside=8)["variance"].compute()
    for chosen in (["2", "0"], "2", "1"):
        low = lildask.degrade(stored.sel(channel=chosen), nside=8)
        np.testing.assert_allclose(low["variance"], expected.sel(channel=chosen), rtol=1e-5)
    white = lildask.degrade(maps, nside=8)["variance"]
    np.testing.assert_allclose(expected[:2], white[:2], rtol=1e-6)
    with pytest.warns(LildaskWarning, match="taken as white"):
        lildask.degrade(stored["variance"], nside=8)


@pytest.mark.parametrize("beams", [False, True])
def test_maps_that_an_earlier_version_rebeamed_are_understood(beams):
    smooth = lildask.rebeam(lildask.simulate(16, beams=beams), fwhm="10 deg").compute()
    old = smooth.copy()
    del old.attrs[noise.KEY], old["variance"].attrs[noise.MARK]
    old.attrs["format_version"] = 1
    if beams:
        with pytest.warns(LildaskWarning, match="old beam of planck.*that of its instrument"):
            found = lildask.degrade(upgraded(old), nside=4)
    else:
        found = lildask.degrade(upgraded(old), nside=4)
    np.testing.assert_allclose(
        found["variance"], lildask.degrade(smooth, nside=4)["variance"], rtol=1e-3
    )


def test_an_earlier_fit_of_a_run_file_with_fwhm_and_nside_is_not_trusted():
    maps = lildask.degrade(lildask.rebeam(lildask.simulate(8), fwhm="20 deg"), nside=4)
    old = lildask.fit(maps)[["cmb", "cmb_sigma"]]
    del old.attrs[noise.KEY], old["cmb_sigma"].attrs[noise.MARK]
    old.attrs["channels"] = [{"band": name, "nside": 8} for name in noise.channel_names(maps)]
    with pytest.warns(LildaskWarning, match="their errors are too small"):
        assert noise.histories_of(
            upgraded(old.assign_attrs(format_version=1))
        ) == noise.histories_of(maps)


def test_an_upgraded_channel_with_a_finer_hole_keeps_its_parents_noise():
    maps = drawn("upgraded", 16).compute().copy(deep=True)
    maps["signal"][:, np.arange(12288) % 8 < 3] = np.nan
    assert scatter_over_variance("even", through(maps, [8]))["all"] == pytest.approx(1, abs=0.03)


def test_seeded_twins_of_the_calibration_of_degraded_errors():
    """1/f noise, channels that were smoothed unequally, and shared indices of smoothed maps."""
    sky = lildask.simulate(16, seed=1, beams=True).compute()
    red = noise.with_knees(sky, [20] * 7, [-1.5] * 7)
    uneven = lildask.rebeam(sky, fwhm="8 deg", channels=["100", "143"])
    patches = lildask.fit(lildask.rebeam(sky, fwhm="8 deg"), index_nside=4)
    with pytest.warns(LildaskWarning, match="unequal beams"):
        sigmas = [lildask.degrade(lildask.fit(uneven), nside=2)["cmb_sigma"]]
    sigmas.append(lildask.degrade(patches, nside=2)["cmb_sigma"])
    sigmas.append(np.sqrt(lildask.degrade(red, nside=2)["variance"]))
    assert [1e6 * np.median(sigma.values) for sigma in sigmas] == pytest.approx(
        [3.851, 5.271, 43.37], rel=2e-3
    )
