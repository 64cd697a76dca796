"""The variance after chains of smoothing and degrading, against the noise itself."""

from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
import pytest

import lildask
from benchmarks.resolution import CHAINS, PIXEL, noise_maps, scatter_over_variance, through
from lildask import Band, LildaskWarning, Model, component, schema
from lildask.resolution import responses
from lildask.schema import noise
from lildask.store.upgrade import upgraded

drawn = cache(noise_maps)


@pytest.mark.parametrize(
    ("sky", "chain"),
    [
        ("even", "sharpen, degrade"),
        ("even", "smooth, then sharpen"),
        ("even", "smooth, degrade, smooth"),
        ("cut", "smooth"),
        ("cut", "smooth slightly"),
        ("cut", "smooth and cut in ℓ"),
        ("cut", "smooth twice"),
        ("cut", "smooth, degrade"),
        ("cut", "degrade, smooth"),
        ("noisy pixels", "smooth slightly"),
        ("noisy pixels", "smooth twice"),
        ("noisy pixels", "smooth, then a little more"),
        ("noisy pixels", "smooth, degrade"),
        ("QU", "smooth"),
        ("QU", "smooth, degrade"),
        ("upgraded", "sharpen"),
        ("upgraded", "smooth, degrade twice"),
    ],
)
def test_the_variance_is_the_scatter(sky, chain):
    found = scatter_over_variance(sky, through(drawn(sky, 32), CHAINS[chain]))
    assert found == pytest.approx(dict.fromkeys(found, 1), abs=0.1)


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
    maps = drawn("even", 32).isel(channel=slice(3))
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


@pytest.mark.parametrize(
    ("sky", "chain"), [("upgraded", []), ("upgraded", [3.0]), ("even", [3.0, 16])], ids=str
)
def test_the_noise_has_the_spectrum_that_is_stated(sky, chain):
    maps = through(drawn(sky, 32), chain)
    nside = schema.nside_of(maps)
    rings = (hp.reorder(row, n2r=True) for row in maps["signal"].values)
    measured = np.mean([hp.anafast(ring, lmax=nside + 3, iter=0) for ring in rings], axis=0)
    level = float(maps["variance"].mean()) * 4 * np.pi / maps.sizes["pix"]
    ratio = measured / (level * responses.noise_shapes(maps, nside + 3)[0])
    for part in np.array_split(ratio[4:], 2):
        assert part.mean() == pytest.approx(1, abs=0.07)


def test_one_over_f_noise_averages_down_slowly():
    rng, ell, count = np.random.default_rng(1), np.arange(96), 24
    red = np.where(ell < 2, 0, (np.maximum(ell, 1) / 40) ** -1.5) * 4 * np.pi / 12288
    signal = rng.normal(size=(count, 12288))
    for row in signal:
        alm = [1, 1j] @ rng.normal(size=(2, hp.Alm.getsize(95))) / np.sqrt(2)
        alm[:96] = alm[:96].real * np.sqrt(2)
        row += hp.reorder(hp.alm2map(hp.almxfl(alm, np.sqrt(red)), 32), r2n=True)
    bands = [Band.at_frequency(str(k), 100, fwhm=0) for k in range(count)]
    white = schema.maps_dataset({"signal": signal, "variance": np.ones_like(signal)}, bands)
    maps = noise.with_knees(white, [40] * count, [-1.5] * count)
    assert noise.knees_of(maps) == [(40, -1.5)] * count
    for chain in ([32], [4], [3.0, 8]):
        assert scatter_over_variance("even", through(maps, chain))["all"] == pytest.approx(
            1, abs=0.07
        )


def test_an_upgraded_channel_with_a_finer_hole_keeps_its_parents_noise():
    maps = drawn("upgraded", 32).compute().copy(deep=True)
    maps["signal"][:, np.arange(12288) % 8 < 3] = np.nan
    assert scatter_over_variance("even", through(maps, [8]))["all"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("stokes", [1, 2])
def test_a_degraded_fit_of_channels_smoothed_unequally_has_the_true_sigma(stokes):
    """The CMB's noise comes from the channel left alone, and the dust's from a smoothed one."""
    model = Model(
        [component("cmb", "cmb"), component("dust", "power_law", reference="300 GHz", beta=2)]
    )
    widths = {100: 4 * PIXEL, 300: 0.0, 280: 3 * PIXEL}
    bands = [Band.at_frequency(str(f), f, fwhm=width) for f, width in widths.items()]
    shape = (stokes, 3, 12288)[2 - stokes :]
    sigma = np.broadcast_to(np.array([1e-6, 3e-4, 3e-4])[:, None], shape)
    errors = []
    for seed in range(4 // stokes):
        signal = np.random.default_rng(seed).normal(size=shape) * sigma
        maps = schema.maps_dataset({"signal": signal, "variance": sigma**2}, bands)
        signed = Model(
            [replace(c, signed=True, spec=c.spec | {"signed": True}) for c in model.components]
        )
        fit = lildask.fit(lildask.rebeam(maps, fwhm=f"{4 * PIXEL} arcmin"), model=signed).compute()
        lows = (
            lildask.degrade(fit, nside=8),
            lildask.degrade(lildask.degrade(fit, nside=16), nside=8),
        )
        errors.append([[low[n] / low[f"{n}_sigma"] for n in ("cmb", "dust")] for low in lows])
    squares = np.square(errors).reshape(len(errors), 4, -1).mean(axis=(0, 2))
    np.testing.assert_allclose(squares, 1, atol=0.1)
    with pytest.warns(LildaskWarning, match="counts them equally"):
        lildask.degrade(fit[["cmb", "cmb_sigma"]], nside=8)


@pytest.mark.parametrize("share", [1, 0.3])
def test_shared_indices_of_smoothed_maps_degrade_to_their_scatter(share):
    """The beam is nearly as wide as a patch, so neighbouring patches share their noise."""
    rng, ghz = np.random.default_rng(1), np.array([20.0, 25, 32, 40])
    x = 0.0479924 * ghz / 2.7255
    law = (ghz / 20) ** 2 * np.expm1(x) ** 2 / (x**2 * np.exp(x))
    signal = 1e-6 * (60 * law[:, None] + rng.normal(size=(4, 49152)))
    bands = [Band.at_frequency(f"{f:g}", f, fwhm=0) for f in ghz]
    maps = schema.maps_dataset({"signal": signal, "variance": np.full_like(signal, 1e-12)}, bands)
    dust = component("dust", "power_law", reference="20 GHz", beta={"min": 0, "max": 4})
    fit = lildask.fit(
        lildask.rebeam(maps, fwhm="2.5 deg"),
        model=Model([component("cmb", "cmb"), dust]),
        index_nside=16,
        mask=np.arange(49152) < share * 49152,
        engine="numpy",
    )
    low = lildask.degrade(fit.compute(), nside=8).compute()
    for name, truth in (("cmb", 0), ("dust_beta", 2)):
        pulls = (low[name] - truth) / low[f"{name}_sigma"]
        assert float(pulls.std()) == pytest.approx(1, abs=0.1)
