"""The σ of a multiscale fit in larger pixels.

Its errors are correlated between pixels, so they do not fall as 1 / √n. The fit keeps the variance
of each needlet, and a larger pixel keeps a known share of each.
"""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array, Floats
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.schema.multiscale import BAND_DIMS, BAND_VARIANCE
from lildask.sphere import needlets
from lildask.sphere.pixels import nside_of_map


def degraded_sigma(fit: xr.Dataset, name: str, nside: int) -> Any:
    """The σ map `name` of `fit` at a coarser `nside`, as a dask array. NaN children are left out.

    `fit` may have been degraded before.
    """
    variances, sigma = _band_variance(fit, name), schema.chunk_by_patch(fit[[name]])[name].data
    if sigma.ndim == 1:
        return _degraded(sigma, variances, nside)
    return da.stack([_degraded(own, variances, nside) for own in sigma]).rechunk({0: -1})


def _degraded(sigma: Any, variances: xr.DataArray, nside: int) -> Any:
    children = sigma.shape[-1] // (12 * nside**2)
    inside, chunk = min(children, sigma.chunksize[-1]), schema.default_chunk(nside)
    tallies = blocks.per_chunk(
        "degrade-sigma",
        partial(_tally, inside),
        sigma,
        leading=(2,),
        chunks=sigma.chunksize[-1] // inside,
        dtype=float,
    )
    rest = children // inside
    levels = _levels(variances.attrs, nside_of_map(sigma), nside)
    cells = max(variances.sizes["cell"], 12 * nside**2 // chunk)
    passed = blocks.in_one_task(
        "share-needlets",
        _passed_shares,
        variances.chunk().data,
        levels,
        cells,
        shape=(len(levels), cells),
        dtype=np.float32,
    )
    return blocks.per_chunk(
        "finish-sigma",
        partial(_finish, rest),
        tallies.rechunk({1: chunk * rest}),
        blocks.split(passed, cells * chunk // (12 * nside**2)),
        chunks=chunk,
    )


def _band_variance(fit: xr.Dataset, name: str) -> xr.DataArray:
    companion = fit[name].attrs[BAND_VARIANCE]
    if companion not in fit or set(fit[companion].dims) != set(BAND_DIMS):
        raise LildaskError(
            f"The errors of a multiscale fit are correlated between pixels, so degrading {name} "
            f"needs the variable {companion} as the fit made it. Degrade the whole fit, and then "
            f"pick {name}. To blank pixels first, use `where` on the maps one by one."
        )
    return fit[companion].transpose(*BAND_DIMS)


def _levels(attrs: Mapping[Any, Any], current: int, nside: int) -> Floats:
    """Each needlet's share that is left at every nside from `current` down to `nside`."""
    native, peaks = int(attrs["fit_nside"]), tuple(attrs["peaks"])
    taper = tuple(attrs.get("taper_ell", ()))
    sides = [native // current << level for level in range((current // nside).bit_length())]
    return np.array([_shares(native, peaks, taper, side) for side in sides])


@lru_cache(maxsize=64)
def _shares(nside: int, peaks: tuple[int, ...], taper: tuple[int, ...], side: int) -> Floats:
    """Of each needlet's variance, in the mean of `side` × `side` pixels. It is white in each."""
    # Without a taper, the last needlet holds all the modes that the pixels have.
    lmax = taper[1] if taper else int(np.sqrt(12) * nside)
    power = needlets.windows(peaks, lmax) ** 2 * (2 * np.arange(lmax + 1) + 1)
    if taper:
        power *= needlets.fade(taper[0], taper[1], lmax) ** 4
    return power @ needlets.averaging_window(nside, side, lmax) / power.sum(axis=1)


def _passed_shares(variances: Array, levels: Floats, cells: int) -> Array:
    """The share of each cell's variance that is left at each level, shaped (level, cell)."""
    # A row after the needlets' is the dipole's, all of which is left. Older stores have none.
    levels = np.pad(levels, [(0, 0), (0, len(variances) - levels.shape[1])], constant_values=1)
    left = levels @ np.nan_to_num(variances).astype(float)
    shares = left / np.where(left[0] > 0, left[0], np.inf)
    return shares.repeat(cells // shares.shape[1], axis=1).astype(np.float32)


def _tally(size: int, sigma: Array) -> Array:
    squares = np.square(sigma, dtype=float).reshape(-1, size)
    missing = np.isnan(squares)
    if not missing.any():
        return np.array([squares.sum(axis=1), np.full(len(squares), size)])
    return np.array([np.nansum(squares, axis=1), size - missing.sum(axis=1)])


def _finish(rest: int, tallies: Array, shares: Array) -> Array:
    """A parent with only some children is taken as a compact pixel of that many."""
    # Tallies and cells are both nested, so the finer of the two is a whole multiple of the other.
    size = max(tallies.shape[1], shares.shape[1])
    total, count = tallies.repeat(size // tallies.shape[1], axis=1) * (tallies.shape[1] / size)
    parents = tallies.shape[1] // rest
    count = count.reshape(parents, -1).sum(axis=1)
    level = np.log2(np.maximum(count, 1)) / 2
    lower = np.minimum(level.astype(int), len(shares) - 1)
    cells = (np.arange(size) // (size // shares.shape[1])).reshape(parents, -1)
    finer, coarser = (
        (total.reshape(parents, -1) * shares[own[:, None], cells]).sum(axis=1)
        for own in (lower, np.minimum(lower + 1, len(shares) - 1))
    )
    variance = finer ** (1 - level + lower) * coarser ** (level - lower)
    return np.sqrt(variance / np.where(count > 0, count, np.nan)).astype(np.float32)
