"""Noise of several kinds, chains of smoothing and degrading, and its variance after them."""

import healpy as hp
import numpy as np
import xarray as xr

import lildask
from lildask import schema
from lildask.schema import noise

#: The Monte Carlo's grid, and the width of its pixels in arcminutes.
NSIDE = 32
PIXEL = 3518 / NSIDE
#: A step is a new FWHM in pixels of `NSIDE`, that and a cut in ℓ, or a new nside.
CHAINS = {
    "smooth": [4.0],
    "smooth slightly": [1.8],
    "sharpen": [0.5],
    "smooth and cut in ℓ": [(2.5, 45)],
    "smooth twice": [3.0, 4.5],
    "smooth, then a little more": [4.0, 4.3],
    "smooth, then sharpen": [4.0, 3.5],
    "smooth, degrade": [4.0, 8],
    "smooth slightly, degrade": [1.8, 8],
    "sharpen, degrade": [0.5, 8],
    "smooth, degrade twice": [3.0, 16, 4],
    "degrade, smooth": [16, 7.0],
    "smooth, degrade, smooth": [3.0, 16, 7.0],
    "smooth, degrade, smooth, degrade": [3.0, 16, 7.0, 4],
}
SKIES = ("even", "upgraded", "cut", "noisy pixels", "QU")
_OWN_BEAM = 1.2


def _latitudes(nside: int) -> np.ndarray:
    return hp.pix2ang(nside, np.arange(12 * nside**2), nest=True, lonlat=True)[1]


def noise_maps(sky: str, count: int, seed: int = 0) -> xr.Dataset:
    """`count` draws of the same noise as channels. Signs stand for Gaussians: they scatter less.

    `sky` is "even", "cut", "noisy pixels", "upgraded", or "QU" for unequal, correlated Q and U.
    """
    rng, latitude = np.random.default_rng(seed), _latitudes(NSIDE)
    variance = np.tile(1.5 + np.sin(np.radians(latitude)), (count, 1))
    signs = rng.choice([-1.0, 1.0], (2, *variance.shape))
    if sky == "noisy pixels":
        variance[:, rng.choice(latitude.size, 12)] *= 1e4
    if sky == "upgraded":
        variance, signs = variance[:, ::4].repeat(4, axis=-1), signs[..., ::4].repeat(4, axis=-1)
    arrays = {"signal": signs[0] * np.sqrt(variance), "variance": variance}
    if sky == "upgraded":
        arrays["variance"] = 4 * variance
    if sky == "cut":
        holes = (np.abs(latitude - 3) < 17) | (rng.random(latitude.size) < 0.005)
        arrays["signal"][:, holes] = np.nan
    if sky == "QU":
        pair = np.array([signs[0], 1.2 * signs[0] + 1.6 * signs[1]]) * np.sqrt(variance)
        arrays = {"signal": pair, "variance": np.array([variance, 4 * variance])}
        arrays["qu_covariance"] = 1.2 * variance
    bands = [lildask.Band.at_frequency(str(k), 100, fwhm=_OWN_BEAM * PIXEL) for k in range(count)]
    maps = schema.maps_dataset(arrays, bands)
    return noise.observed_at(maps, [NSIDE // 2 if sky == "upgraded" else NSIDE] * count)


def through(maps: xr.Dataset, chain: list) -> xr.Dataset:
    """`maps` after each step of `chain`, in memory."""
    for step in chain:
        if isinstance(step, int):
            maps = lildask.degrade(maps, nside=step)
        else:
            width, cut = step if isinstance(step, tuple) else (step, None)
            maps = lildask.rebeam(maps, fwhm=f"{width * PIXEL} arcmin", lmax=cut)
        maps = maps.compute(scheduler="sync")
    return maps


def scatter_over_variance(sky: str, maps: xr.Dataset) -> dict[str, float]:
    """The mean of noise² / variance over the whole sky, and where `sky` makes it hardest."""
    nside, signal, variance = schema.nside_of(maps), maps["signal"].values, maps["variance"].values
    ratio = (signal**2 / variance).mean(axis=-2)
    found = {"all": np.nanmean(ratio)}
    if sky == "cut":
        latitude = np.abs(_latitudes(nside) - 3)
        found["edge"] = np.nanmean(ratio[latitude < 17 + 0.7 * 58.6 / nside])
    if sky == "noisy pixels":
        excess = variance[0] / np.quantile(variance[0], 0.1)
        found["near"] = ratio[excess > min(5, np.quantile(excess, 0.9))].mean()
    if sky == "QU":
        polar = np.abs(_latitudes(nside)) > 90 - max(12, 100 / nside)
        found |= {"Q at the poles": ratio[0, polar].mean(), "U": ratio[1, polar].mean()}
        scale = np.sqrt(variance.prod(axis=0))
        found["covariance"] = (signal.prod(axis=0) / scale).mean() / (
            maps["qu_covariance"].values / scale
        ).mean()
    return {name: float(value) for name, value in found.items()}
