"""Beams and other windows in ℓ, and what they do to maps, to noise and to holes."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere import harmonics
from lildask.sphere.pixels import directions, neighbours, nside_of_map, pieces

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
# A window is cut where it has fallen below this for good: float32 holds no more.
_NEGLIGIBLE = 1e-8
# Multipoles analysed whatever the window, so that the Galactic plane does not alias: all that
# nside 512 holds.
_LEAST_REACH = 1536
_RELAXATIONS = 12


def gaussian_window(fwhm: float, lmax: int, spin: int = 0) -> Floats:
    """b_ℓ of a Gaussian beam of `fwhm` arcminutes."""
    ell = np.arange(lmax + 1.0)
    sigma = np.radians(fwhm / 60) / FWHM_PER_SIGMA
    return np.exp(-0.5 * np.maximum(ell * (ell + 1) - spin**2, 0) * sigma**2)


def pixel_window(nside: int, lmax: int, *, within: int | None = None) -> Floats:
    """w_ℓ, from w_ℓ² = ⟨P_ℓ(cos γ)⟩ over seeded pairs of points that share a pixel.

    The points are anywhere, or else the pixel centres of the finer nside `within`. healpy would
    download its tables. This is good to about 0.2% up to ℓ = 2 nside.
    """
    chords = _squared_chords(nside, within // nside if within else 512)
    return np.sqrt([max(row.mean(), 0) for row in _legendre(1 - chords / 2, lmax)])


@cache
def _squared_chords(nside: int, fine: int) -> Floats:
    """400 quantiles' means."""
    rng, count = np.random.default_rng(0), 400_000
    pixels = rng.integers(12 * nside**2, size=count) * fine**2
    first, second = (
        directions(nside * fine, pixels + rng.integers(fine**2, size=count)) for _ in range(2)
    )
    return np.sort(((first - second) ** 2).sum(axis=1)).reshape(400, -1).mean(axis=1)


def convolve(maps: Array, window: Floats, *, rough: bool = False) -> Array:
    """Multiply `maps` (component, pixel) by `window` in ℓ. NaN pixels stay NaN, and do not ring.

    `rough` analyses only as far as the window reaches, and iterates once. That is several times
    quicker, and lets structure finer than a pixel leak to the poles at about 1% of the map's rms.
    """
    missing = np.isnan(maps).any(axis=0)
    if missing.all():
        return np.full_like(maps, np.nan)
    whole = np.stack([fill_holes(part) for part in maps]) if missing.any() else maps
    window = _trimmed(window)
    if not rough:
        reach = min(3 * nside_of_map(maps), _LEAST_REACH)
        window = np.pad(window, (0, max(reach - len(window), 0)))
    # An offset goes round the transform, where quadrature errors would turn it into pattern.
    offset = (
        float(np.median(whole[0, :: max(whole.shape[1] // 3072, 1)])) if len(maps) == 1 else 0.0
    )
    alm = harmonics.analyse(whole - offset, len(window) - 1, iterations=1 if rough else 3)
    result = harmonics.synthesise(harmonics.filtered(alm, window), nside_of_map(maps))
    result += offset * float(window[0])
    result[:, missing] = np.nan
    return result


def fill_holes(values: Array) -> Array:
    """Replace NaN by a smooth continuation of its surroundings, from coarse pixels to fine."""
    holes = np.flatnonzero(np.isnan(values))
    if not holes.size:
        return values
    if values.size == 12:
        return np.where(np.isnan(values), np.nanmean(values), values)
    children = values.reshape(-1, 4)
    counts = (~np.isnan(children)).sum(axis=1, dtype=values.dtype)
    parents = np.nansum(children, axis=1) / np.where(counts > 0, counts, np.nan)
    filled = values.copy()
    filled[holes] = fill_holes(parents)[holes // 4]
    for piece in pieces(holes.size):
        around = neighbours(nside_of_map(values), holes[piece])
        for _ in range(_RELAXATIONS):
            filled[holes[piece]] = filled[around].mean(axis=1)
    return filled


def _trimmed(window: Floats) -> Floats:
    return window[: max(np.flatnonzero(np.abs(window) > _NEGLIGIBLE).max(), 2) + 1]


def _legendre(cosines: Floats, lmax: int) -> Iterator[Floats]:
    """P_0 to P_lmax, one at a time: all at once would not fit in memory."""
    before, current = np.zeros_like(cosines), np.ones_like(cosines)
    for ell in range(lmax + 1):
        yield current
        before, current = current, ((2 * ell + 1) * cosines * current - ell * before) / (ell + 1)
