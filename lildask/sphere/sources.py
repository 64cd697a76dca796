"""Bright compact sources in a whole NESTED map: where they are, and the pixels that they spoil.

A source is a peak that stands far above all the variation on a ring around it. Widths are in
arcminutes, and NaN pixels are passed over.
"""

from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere.pixels import directions, grid, nside_of_map, pixel_size

# A peak is a source at this many times the range on its ring. Once found in one map, it is cut
# from another at the lower figure. It is cut out to where it has fallen to the last.
_FOUND, _CUT, _LEFT = 8.0, 1.5, 0.1
# The ring's radius in beam widths, and its points.
_RADIUS, _POINTS = 2.5, 24
# Only blocks with this many times the usual range are searched.
_SUSPECT = 3.0
#: In pixels: the width of a spike, which no beam has smoothed.
SPIKE = 1.2


class Cuts(NamedTuple):
    """The pixels that sources spoil, in rising order."""

    pixels: Array
    peak: Floats  # the height of the source there
    scatter: Floats  # of the sky around it


def find_sources(values: Array, width: float) -> Array:
    """The peak pixels of the sources that are about `width` wide."""
    nside = nside_of_map(values)
    if _RADIUS * width > 60 * 45:
        return np.empty(0, np.int64)
    side = min(2 ** int(np.ceil(np.log2(max(2 * width / pixel_size(nside), 8)))), nside)
    blocks = values.reshape(-1, side**2)
    ranges = np.fmax.reduce(blocks, axis=1) - np.fmin.reduce(blocks, axis=1)
    usual = np.median(ranges[ranges > 0]) if (ranges > 0).any() else np.inf
    suspects = np.flatnonzero(ranges > _SUSPECT * usual)
    peaks = suspects * side**2 + np.nan_to_num(blocks[suspects], nan=-np.inf).argmax(axis=1)
    height, spread = _against_ring(values, peaks, width)
    return peaks[height > _FOUND * np.maximum(spread, usual / _SUSPECT)]


def cut_sources(values: Array, sources: list[tuple[Array, float]]) -> Cuts:
    """What to cut from this map, for pairs of peak pixels and the width that they have in it."""
    nside, discs = nside_of_map(values), [np.empty((3, 0))]
    for peaks, width in sources:
        heights, spreads = _against_ring(values, peaks, width)
        for k in np.flatnonzero((heights > _CUT * spreads) & (spreads > 0)):
            widths = min(np.sqrt(np.log2(heights[k] / (_LEFT * spreads[k]))) / 2, _RADIUS)
            radius = np.radians((widths * width + pixel_size(nside) / 2) / 60)
            disc = disc_pixels(nside, directions(nside, peaks[k : k + 1])[0], radius)
            # The range of so many Gaussian values is about four times their scatter.
            discs.append(np.stack(np.broadcast_arrays(disc, heights[k], spreads[k] / 4)))
    pixels, peak, scatter = np.hstack(discs)
    brightest = np.argsort(-peak, kind="stable")
    pixels, first = np.unique(pixels[brightest].astype(np.int64), return_index=True)
    there = ~np.isnan(values[pixels])
    return Cuts(pixels[there], peak[brightest[first[there]]], scatter[brightest[first[there]]])


def disc_pixels(nside: int, centre: Floats, radius: float) -> Array:
    """The pixels whose centres lie within `radius` radians of a unit vector."""
    angles = np.array([np.arccos(np.clip(centre[2], -1, 1)), np.arctan2(centre[1], centre[0])])
    runs = grid(nside).query_disc(angles, min(radius, np.pi))
    return np.concatenate([np.empty(0, np.int64), *(np.arange(*run) for run in runs)])


def _against_ring(values: Array, peaks: Array, width: float) -> tuple[Floats, Floats]:
    """Each peak's height over its ring's middle, and the ring's range: NaN if half is missing."""
    if not peaks.size:
        return np.empty(0), np.empty(0)
    nside, radius = nside_of_map(values), np.radians(_RADIUS * width / 60)
    centres = directions(nside, peaks)
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    turn = np.arange(_POINTS)[:, None, None] * 2 * np.pi / _POINTS
    outward = np.cos(turn) * east + np.sin(turn) * np.cross(centres, east)
    ring = values[grid(nside).vec2pix(np.cos(radius) * centres + np.sin(radius) * outward)]
    ring, counts = np.sort(ring, axis=0), np.isfinite(ring).sum(axis=0)
    each = np.arange(peaks.size)
    spread = np.where(counts >= _POINTS // 2, ring[counts - 1, each] - ring[0], np.nan)
    return values[peaks] - ring[counts // 2, each], spread
