"""Monopoles and dipoles: none of a channel's reaches the result, whose own are a convention.

A dipole here is four numbers, the monopole and then x, y and z. It is taken off three times:

1. Off each channel, as it comes. Whatever was added to a channel ends here, so nothing that
   follows can depend on it.
2. Off each channel's first needlet, on the faintest sky. Step 1 took off the Galaxy's mean too,
   which would leave the faint sky far below zero.
3. Off each component. The CMB gets none over the whole sky, and the others none on empty sky.

Each is a linear fit, with weights that belong to the fit's own weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lildask._typing import Array, Floats
from lildask.separation.multiscale.coverage import Cells, means
from lildask.separation.multiscale.scales import Needlet
from lildask.solver.multiscale.weights import Solution
from lildask.sphere import harmonics
from lildask.sphere.beams import fill_holes, gaussian_window
from lildask.sphere.nested import tiles
from lildask.sphere.pixels import directions, nside_of_map

# Step 1 may be rough, so it reads only about this many pixels.
_SAMPLE = 50_000
# Step 2 sees the sky in pixels of this nside, through a beam of this many arcminutes, to this ℓ.
_NSIDE, _BEAM, _LMAX = 8, 480.0, 48
# The share of the sky that counts as faint shrinks in these steps.
_FAINT = (0.9, 0.8, 0.7, 0.6, 0.5, 0.5)
# Empty sky is within this many median deviations of the fit, which is repeated so many times.
_EMPTY, _ROUNDS = 4.5, 8
# The CMB is better guessed from around a cell than read in it, if the foreground that is left on
# large scales exceeds both this many K_CMB and this many times the usual.
_SPOILT, _UNUSUAL = 1e-5, 3.0
# The dipole's error is this many K_CMB times the share of the sky that is guessed, and this share
# of the mean foreground that is left in the rest. Both are measured on simulated skies.
_GUESS, _COHERENT = 1.3e-5, 0.6


def patterns(nside: int, first: int, count: int) -> Array:
    """1, x, y and z in a run of pixels."""
    found = np.ones((4, count), np.float32)
    for place, tile in tiles(nside, first, count):
        sine, cosine, longitude = tile.angles()
        found[1:, place] = cosine * np.cos(longitude), cosine * np.sin(longitude), sine
    return found


def _whole_sky(values: Array) -> Floats:
    return patterns(nside_of_map(values), 0, values.shape[-1]).astype(float)


def _solved(sums: Floats) -> Floats:
    """`sums` (..., 4, 4 + map) are normal equations. A sliver of sky leaves some undecided."""
    return (np.linalg.pinv(sums[..., :4], rcond=1e-9) @ sums[..., 4:]).swapaxes(-1, -2)


def fitted(weights: Floats, values: Array) -> Floats:
    """The dipole (map, 4) of each whole map, by weighted least squares."""
    basis = _whole_sky(weights)
    return _solved(basis * weights @ np.vstack([basis, values]).T)


def sampled_sums(nside: int, first: int, present: Array, signal: Array) -> Floats:
    """One chunk's part of the normal equations of step 1, for each channel."""
    pixels = np.arange(0, signal.shape[-1], 12 * nside**2 // _SAMPLE | 1)
    basis = np.vstack([np.ones(pixels.size), directions(nside, first + pixels).T])
    sums = []
    for there, values in zip(present[:, pixels], signal[:, pixels], strict=True):
        there &= np.isfinite(values)
        sums.append(basis[:, there] @ np.vstack([basis, values])[:, there].T)
    return np.array(sums)


def of_channels(sums: list[Floats]) -> Array:
    """Step 1: the dipole (channel, 4), from each chunk's `sampled_sums`."""
    return _solved(np.sum(sums, axis=0))[:, 0].astype(np.float32)


def coarse_sky(window: Floats, alm: Array) -> Array:
    """The large scales of `alm` times `window`, with their dipole whole."""
    smoothing = gaussian_window(_BEAM, _LMAX)[: len(window)]
    smoothing[:2] = 1
    alm = harmonics.filtered(alm, window[: _LMAX + 1] * smoothing)
    return harmonics.synthesise(alm, _NSIDE)[0]


def faint_sky(channels: list[int], cells: Cells, skies: list[Array]) -> Floats:
    """The weights of step 2, from each channel's `coarse_sky`. They favour no channel's holes."""
    count, values = len(skies[0]), np.array(skies, dtype=float)
    kept, present = _regridded(cells.kept, count), _regridded(cells.present[channels], count)
    shares = present / np.maximum(kept, 1e-30) + 0.01
    weights = observed = kept * np.prod(shares / shares.max(axis=1, keepdims=True), axis=0)
    if not observed.any():
        return observed
    for share in _FAINT:
        left = values - fitted(weights, values) @ _whole_sky(values)
        scatter = np.sqrt(np.average(left**2, axis=1, weights=weights))
        brightness = np.mean(left / np.maximum(scatter, 1e-300)[:, None], axis=0)
        # A soft edge, so that rounding cannot move a pixel in or out.
        weights = observed * expit((_quantile(brightness, observed, share) - brightness) / 0.1)
    return weights


def without(weights: Floats, window: Floats, alm: Array) -> Array:
    """Step 2: `alm` times the `window` of the first needlet, less its dipole on the faint sky."""
    level, x, y, z = fitted(weights, coarse_sky(window, alm))[0] * np.sqrt(4 * np.pi / 3)
    alm = harmonics.filtered(alm, window)
    alm[0, [0, 1, len(window)]] -= np.array([level * np.sqrt(3), z, (1j * y - x) / np.sqrt(2)])
    return alm


class Trusted(NamedTuple):
    """The cells that hold the CMB's large scales."""

    cells: Array
    #: What the Galaxy leaves uncertain in the CMB's dipole. On a cut sky the rest is a convention.
    variance: float


def trusted_sky(needlet: Needlet, cmb: int, cells: Cells, solution: Solution) -> Trusted:
    """From the first needlet's `solution`."""
    kept = (cells.kept > 0) & (cells.kept >= cells.kept.max() / 2)
    if not kept.any():
        return Trusted(kept, 0.0)
    tents = needlet.grid.nodes.at_pixels(nside_of_map(cells.kept))
    spoilt = np.exp(tents @ np.log(np.maximum(solution.leftover[:, cmb], 1e-300)) / 2)
    trusted = kept & (spoilt <= max(_SPOILT, _UNUSUAL * np.median(spoilt[kept])))
    guessed, left = _GUESS * np.mean(kept & ~trusted), _COHERENT * np.mean(spoilt * trusted)
    return Trusted(trusted, float(guessed**2 + left**2))


def of_cmb(trusted: Trusted, whole: Array) -> Floats:
    """Step 3: the dipole of the whole sky, with the cells that are not `trusted` filled in."""
    if not trusted.cells.any():
        return np.zeros(4)
    basis = _whole_sky(trusted.cells)
    maps = np.vstack([basis, _regridded(whole, len(trusted.cells))])
    filled = np.array([fill_holes(np.where(trusted.cells, own, np.nan)) for own in maps])
    return _solved(basis @ filled.T)[0]


def empty_sky(faint: Floats, cells: Cells, whole: Array) -> Floats:
    """The weights of step 3 for any other component: Tukey's, which pass over what stands out."""
    values = _regridded(whole, len(cells.kept))
    weights = observed = _regridded(faint, len(cells.kept)) * cells.kept
    if not observed.any():
        return observed
    for _ in range(_ROUNDS):
        left = np.abs(values - fitted(weights, values) @ _whole_sky(values))[0]
        reach = _EMPTY * _quantile(left, observed, 0.5) + 1e-300
        weights = observed * (1 - np.minimum(left / reach, 1) ** 2) ** 2
    return weights


def of_foreground(empty: Floats, whole: Array) -> Floats:
    """Step 3: the dipole on the `empty_sky`."""
    return fitted(empty, _regridded(whole, len(empty)))[0]


def _regridded(values: Array, count: int) -> Floats:
    size = values.shape[-1]
    found = means(values, size // count) if size > count else values.repeat(count // size, axis=-1)
    return found.astype(float)


def _quantile(values: Floats, weights: Floats, share: float) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(share * weights.sum(), below, values[order]))
