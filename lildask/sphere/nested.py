"""What the NESTED order makes quick: sums over a parent's children, and the geometry of tiles.

A family is the run of `size` pixels that share a parent. A tile is a run that fills a square of
one base pixel. Within it, all but a pixel's place along its ring is a function of the ring, so a
few short tables do the work of a call for each pixel, several times faster.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from lildask._typing import Array
from lildask.sphere.pixels import BEYOND_ANY_SKY, nside_of_map

# Of each base pixel: the ring of its southern corner in nsides, and its longitude in 45°.
_SOUTHERN_RING = (2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4)
_LONGITUDE = (1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7)
# Few enough pixels to stay in cache, and enough to hide the cost of a call.
_TILE = 4**8
# Maps of up to this nside are reordered many times, so their indices are kept.
_SMALL = 256


def families(values: Array, size: int) -> Array:
    """`values` with its last axis split into (parent, child)."""
    return values.reshape(*values.shape[:-1], -1, size)


def child_sums(values: Array, size: int, dtype: type[np.floating] = np.float64) -> Array:
    """Each family's sum, added up in `dtype`."""
    if size == 4 or dtype == np.float32:  # where einsum is the slower
        rows = values.astype(dtype, copy=False).reshape(-1, size)
        return (rows @ np.ones(size, dtype)).reshape(*values.shape[:-1], -1)
    return np.einsum("...i->...", families(values, size), dtype=dtype)


def present_sums(
    values: Array, size: int, dtype: type[np.floating] = np.float64
) -> tuple[Array, Array, Array | None]:
    """The sum and the count of the children that are not missing; and which, if any are."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = child_sums(values, size, dtype)
    if (np.abs(total) < BEYOND_ANY_SKY).all():
        return total, np.full(total.shape, size, dtype), None
    present = np.abs(values) < BEYOND_ANY_SKY
    return child_sums(only(values, present), size, dtype), child_sums(present, size, dtype), present


def child_means(values: Array, size: int) -> Array:
    """The mean of each family's children that are not missing, or NaN if all are.

    It is float64 for float64, and otherwise float32.
    """
    dtype = np.float64 if values.dtype == np.float64 else np.float32
    total, count, _ = present_sums(values, size, dtype)
    with np.errstate(invalid="ignore"):
        return total / count


def only(values: Array, present: Array) -> Array:
    """`values`, with 0 where not `present`. On the bits, as `numpy.where` is slow on speckle."""
    return (values.view(f"i{values.itemsize}") * present).view(values.dtype)


def combined(how: np.ufunc, values: Array, size: int) -> Array:
    """``how.reduce`` over each family. numpy reduces short rows slowly, so those are folded."""
    if size > 16:
        return how.reduce(families(values, size), axis=-1)
    for _ in range(size.bit_length() - 1):
        values = how(values[..., ::2], values[..., 1::2])
    return values


@dataclass(frozen=True)
class Tile:
    """`count` is a power of 4, no more than nside², and `first` a multiple of it."""

    nside: int
    first: int
    count: int

    def ring_positions(self) -> NDArray[np.int64]:
        """Each pixel's number in RING order."""
        nside, (rings, quarter, steps) = self.nside, self._rings()
        start = np.where(
            rings < nside, 2 * rings * (rings - 1), 2 * nside * (2 * rings - nside - 1)
        )
        start = np.where(rings > 3 * nside, 12 * nside**2 - 2 * quarter * (quarter + 1), start)
        x, diagonal = _layout(self.count)
        if steps.min() >= 0:
            return (start + steps // 2).take(diagonal) + x
        # The base pixel that straddles longitude 0, where the rings begin.
        return start.take(diagonal) + (((steps // 2).take(diagonal) + x) & (4 * nside - 1))

    def angles(self) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]]:
        """The sine and cosine of each pixel's latitude, and its longitude from −π to π."""
        nside, (rings, quarter, steps) = self.nside, self._rings()
        polar = np.sign(2 * nside - rings) * (1 - quarter**2 / (3 * nside**2))
        sine = np.where(quarter < nside, polar, (2 * nside - rings) * 2 / (3 * nside))
        step = np.pi / (4 * quarter)
        x, diagonal = _layout(self.count)
        tables = np.array([sine, np.sqrt(1 - sine**2), steps * step, 2 * step], dtype=np.float32)
        sines, cosines, longitude, stride = tables.take(diagonal, axis=1)
        longitude += stride * x.astype(np.float32)
        longitude -= np.float32(2 * np.pi) * (longitude > np.pi)
        return sines, cosines, longitude

    def _rings(self) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
        """For each diagonal: its ring, a quarter of the ring's pixels, and where x = 0 lies.

        The last is a longitude in half pixels.
        """
        face, within = divmod(self.first, self.nside**2)
        x, y = _even_bits(within), _even_bits(within >> 1)
        diagonal = np.arange(2 * round(self.count**0.5) - 1)
        rings = _SOUTHERN_RING[face] * self.nside - x - y - 1 - diagonal
        quarter = np.minimum(np.minimum(rings, 4 * self.nside - rings), self.nside)
        return rings, quarter, _LONGITUDE[face] * quarter + x - y - diagonal


def tiles(nside: int, first: int, count: int) -> Iterator[tuple[slice, Tile]]:
    """A run of pixels as tiles, each with its place in the run."""
    size = min(_TILE, nside**2, count)
    for offset in range(0, count, size):
        yield slice(offset, offset + size), Tile(nside, first + offset, size)


def to_ring(values: Array) -> Array:
    """Reorder the last axis of whole maps."""
    if (nside := nside_of_map(values)) <= _SMALL:
        return values.take(_orders(nside)[0], axis=-1)
    ring = np.empty(values.shape, values.dtype)
    for place, tile in tiles(nside, 0, values.shape[-1]):
        positions = tile.ring_positions()
        for row in np.ndindex(values.shape[:-1]):
            ring[row][positions] = values[row][place]
    return ring


def to_nest(ring: Array) -> Array:
    """The inverse of `to_ring`."""
    if (nside := nside_of_map(ring)) <= _SMALL:
        return ring.take(_orders(nside)[1], axis=-1)
    values = np.empty(ring.shape, ring.dtype)
    for place, tile in tiles(nside, 0, ring.shape[-1]):
        values[..., place] = ring.take(tile.ring_positions(), axis=-1)
    return values


@cache
def _orders(nside: int) -> tuple[Array, Array]:
    """The NESTED number of each RING pixel, and the reverse."""
    rings = np.concatenate([tile.ring_positions() for _, tile in tiles(nside, 0, 12 * nside**2)])
    nested = np.empty_like(rings)
    nested[rings] = np.arange(rings.size)
    return nested, rings


@cache
def _layout(count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """x and x + y of the pixels of a tile, from its southern corner."""
    pixels, x, y = np.arange(count), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for bit in range(count.bit_length() // 2):
        x |= (pixels >> 2 * bit & 1) << bit
        y |= (pixels >> 2 * bit + 1 & 1) << bit
    return x, x + y


def _even_bits(number: int) -> int:
    return int(f"{number:b}"[::-2][::-1], 2)
