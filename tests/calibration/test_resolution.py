"""The variance after chains of smoothing and degrading, against the noise itself."""

from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import Band, LildaskWarning, Model, component, schema
from lildask.resolution import responses
from lildask.schema import noise
from tests.support.noise_chains import CHAINS, PIXEL, noise_maps, scatter_over_variance, through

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


@pytest.mark.parametrize("splits", [False, True])
@pytest.mark.parametrize(
    ("fwhm", "lmax"), [("90 arcmin", None), ("30 arcmin", 175), ("59 arcmin", None)]
)
def test_the_new_variance_matches_simulated_noise(splits, fwhm, lmax):
    band = Band.at_frequency("a", 100, fwhm=60)
    noisy, clean = (
        lildask.simulate(128, bands=[band], sigma=1e-4, splits=splits, noise=n)
        for n in (True, False)
    )
    for name in ["signal", "split_signal"][: 1 + splits]:
        noisy[name] = (noisy[name] - clean[name]).assign_attrs(units="K_CMB")
    noisy = schema.with_bands(noisy, [band]).compute()
    new = lildask.rebeam(noisy, fwhm=fwhm, lmax=lmax).isel(channel=0).compute()
    deep = noisy["variance"][0] < noisy["variance"].quantile(0.3)
    for region in (deep, ~deep):
        assert (new["signal"] ** 2 / new["variance"])[region].mean() == pytest.approx(1, abs=0.05)
    if splits:
        assert (new["split_signal"] ** 2 / new["split_variance"]).mean() == pytest.approx(
            1, abs=0.05
        )
