"""Masks: their apodisation, and where smoothed maps stay below a level.

A smooth map needs only coarse pixels. Fine ones are evaluated just along the level's contour.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.sphere import harmonics
from lildask.sphere.beams import FWHM_PER_SIGMA, convolved_alm, fill_holes, gaussian_window
from lildask.sphere.harmonics import rings_of, threads_for
from lildask.sphere.pixels import (
    neighbours,
    nest_to_ring,
    nside_of_map,
    pieces,
    pixel_size,
    ring_to_nest,
)

#: Of the distance over the width. The first is from section 4.1 of Khatri (2015).
SHAPES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda x: -np.expm1(-4.5 * x**2),
    "cosine": lambda x: np.sin(np.pi / 2 * x) ** 2,
}
_RINGS_AT_A_TIME = 64


def taper(mask: Array, width: float, shape: str = "gaussian") -> Array:
    """`mask` times `shape` within `width` arcminutes of the centre of a pixel that is zero."""
    nside, reach = nside_of_map(mask), min(np.radians(width / 60), np.pi)
    rings, tapered = rings_of(nside), mask.astype(np.float32)
    starts = np.append(rings["ringstart"], mask.size).astype(np.int64)
    # No zero but one on the edge is ever the nearest.
    zeros, search = np.sort(nest_to_ring(nside, _edge_pixels(mask > 0))), _compiled_search()
    geometry = rings["theta"], rings["phi0"], starts, zeros, np.searchsorted(zeros, starts)

    def taper_rings(first: int) -> None:
        last = min(first + _RINGS_AT_A_TIME, len(starts) - 1)
        cosines = np.full(starts[last] - starts[first], -2.0)
        search(*geometry, reach, first, last, cosines)
        near = np.flatnonzero(cosines >= np.cos(reach))
        distances = np.arccos(np.minimum(cosines[near], 1))
        tapered[ring_to_nest(nside, near + starts[first])] *= SHAPES[shape](distances / reach)

    with ThreadPoolExecutor(threads_for(mask.size)) as pool:
        list(pool.map(taper_rings, range(0, len(starts) - 1, _RINGS_AT_A_TIME)))
    return tapered


def grown(kept: Array, rings: int) -> Array:
    """The booleans `kept`, widened by one or more `rings` of pixels."""
    wider, front = kept.copy(), _edge_pixels(kept)
    wider[front] = True
    for _ in range(rings - 1):
        around = neighbours(nside_of_map(kept), front).ravel()
        front = np.unique(around[~wider[around]])
        wider[front] = True
    return wider


def _edge_pixels(kept: Array) -> Array:
    """The pixels that are left out, and lie beside one that is kept."""
    nside, found = nside_of_map(kept), []
    for piece in pieces(kept.size):
        zeros = piece[~kept[piece[0] : piece[-1] + 1]]
        found.append(zeros[kept[neighbours(nside, zeros)].any(axis=1)])
    return np.concatenate(found)


def _search(
    theta: Array,
    phi0: Array,
    starts: Array,
    zeros: Array,
    zero_starts: Array,
    reach: float,
    first: int,
    last: int,
    cosines: Array,
) -> None:
    """Raise `cosines`, for the rings `first` to `last`, to that of the nearest zero within reach.

    All is in RING order. Of one ring's zeros the nearest is the nearest in longitude, so each
    zero visits only the pixels up to halfway to the next.
    """
    for ring in range(first, last):
        count = starts[ring + 1] - starts[ring]
        step, own = 2 * np.pi / count, cosines[starts[ring] - starts[first] :][:count]
        cos_steps, sin_steps = np.cos(step * np.arange(count)), np.sin(step * np.arange(count))
        for other in np.flatnonzero(np.abs(theta - theta[ring]) <= reach):
            along = np.cos(theta[ring]) * np.cos(theta[other])
            across = np.sin(theta[ring]) * np.sin(theta[other])
            span = np.arccos(min(max((np.cos(reach) - along) / across, -1.0), 1.0)) / step
            sources = zeros[zero_starts[other] : zero_starts[other + 1]]
            scale = count / (starts[other + 1] - starts[other])
            places = (sources - starts[other]) * scale + (phi0[other] - phi0[ring]) / step
            for k, place in enumerate(places):
                before = places[k - 1] - (count if k == 0 else 0)
                after = places[k + 1] if k + 1 < len(places) else places[0] + count
                low = int(np.ceil(max(place - span, (before + place) / 2) - 1e-6))
                high = int(np.floor(min(place + span, (place + after) / 2) + 1e-6))
                x, y = across * np.cos(place * step), across * np.sin(place * step)
                for pixel in range(low, high + 1):
                    at = pixel - count if pixel >= count else pixel  # a negative one wraps itself
                    own[at] = max(own[at], along + x * cos_steps[at] + y * sin_steps[at])


@cache
def _compiled_search() -> Any:
    from numba import njit

    try:
        return njit(nogil=True, cache=True)(_search)
    except RuntimeError:  # no folder for the cache can be written
        return njit(nogil=True)(_search)


_PIXELS_IN_BEAM = 4
_LEAST_NSIDE = 256
_NEGLIGIBLE = 1e-7


def working_nside(nside: int, fwhm: float) -> int:
    """The coarsest grid that holds a map smoothed by `fwhm` arcminutes."""
    while nside > _LEAST_NSIDE and _PIXELS_IN_BEAM * pixel_size(nside // 2) <= fwhm:
        nside //= 2
    return nside


def below_level(maps: Array, allowed: Array, fwhm: float, sky_fraction: float | None) -> Array:
    """The `allowed` pixels where no map exceeds 1, or the level that keeps `sky_fraction`.

    `maps` (map, pixel) are averages on the working grid. A NaN exceeds nothing.
    """
    nside, children = nside_of_map(allowed), allowed.size // maps.shape[1]
    maps = maps[~np.isnan(maps).all(axis=1)]
    fields = [_Smoothed(values, fwhm, children) for values in maps] if fwhm else []
    coarse = np.fmax.reduce([field.coarse for field in fields] or maps, axis=0, initial=0)
    if children == 1:
        return allowed & (coarse <= _level(coarse, allowed, sky_fraction))
    # A level that is known needs only each fine pixel's side of it, in a quarter of the memory.
    excess = (coarse if sky_fraction else coarse > 1).repeat(children)
    parents = _near_contour(coarse, _level(excess, allowed, sky_fraction))
    pixels = (parents[:, None] * children + np.arange(children)).ravel()
    if pixels.size:
        fine = np.fmax.reduce([field.at(nside, pixels) for field in fields], axis=0, initial=0)
        excess[pixels] = fine if sky_fraction else fine > 1
    return allowed & (excess <= _level(excess, allowed, sky_fraction) if sky_fraction else ~excess)


class _Smoothed:
    """One map under a Gaussian beam, of which averaging its `children` has applied a part."""

    def __init__(self, values: Array, fwhm: float, children: int) -> None:
        nside, self.missing, self.children = nside_of_map(values), np.isnan(values), children
        applied = (FWHM_PER_SIGMA * pixel_size(nside)) ** 2 * (1 - 1 / children) / 12
        window = gaussian_window(np.sqrt(fwhm**2 - applied), 3 * nside - 1)
        window = window[: max(np.count_nonzero(window > _NEGLIGIBLE), 3)]
        whole, iterations = fill_holes(values)[None], int(nside < 512)
        self.alm = convolved_alm(whole, window, iterations=iterations)
        self.coarse = harmonics.synthesise(self.alm, nside)[0]
        self.coarse[self.missing] = np.nan

    def at(self, nside: int, pixels: Array) -> Array:
        values = harmonics.evaluate(self.alm, nside, pixels)
        return np.where(self.missing[pixels // self.children], np.nan, values)


def _near_contour(excess: Array, level: float) -> Array:
    """The pixels on either side of the level, and those within a tenth of it."""
    above = np.flatnonzero(excess > level)
    around = neighbours(nside_of_map(excess), above)
    crosses = excess[around] <= level
    near = np.abs(excess / level - 1) < 0.1
    near[above[crosses.any(axis=1)]] = near[around[crosses]] = True
    return np.flatnonzero(near)


def _level(excess: Array, allowed: Array, sky_fraction: float | None) -> float:
    if sky_fraction is None:
        return 1.0
    wanted, candidates = max(round(sky_fraction * excess.size), 1), excess[allowed]
    if wanted > candidates.size:
        raise LildaskError(
            f"A sky fraction of {sky_fraction:g} cannot be kept: only {allowed.mean():.3f} of the "
            "sky was fitted and passes the limit on χ². Lower the fraction, or raise the limit."
        )
    candidates.partition(wanted - 1)
    return max(float(candidates[wanted - 1]), 1e-30)
