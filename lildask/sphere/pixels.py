"""HEALPix geometry. Pixels are NESTED unless a name says otherwise."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import ducc0
import numpy as np

from lildask._typing import Array, Floats

#: What HEALPix files hold in a pixel without data.
UNSEEN = -1.6375e30
# Whole maps are walked in pieces, to keep the index arrays small.
_PIECE = 4**10


def pieces(count: int) -> Iterator[Array]:
    """``arange(count)``, a piece at a time."""
    for first in range(0, count, _PIECE):
        yield np.arange(first, min(first + _PIECE, count))


def nside_of_map(values: Array) -> int:
    return round((values.shape[-1] / 12) ** 0.5)


def nest_to_ring(nside: int, pixels: Array) -> Array:
    return grid(nside).nest2ring(np.asarray(pixels, dtype=np.int64))


def ring_to_nest(nside: int, pixels: Array) -> Array:
    return grid(nside).ring2nest(np.asarray(pixels, dtype=np.int64))


def directions(nside: int, pixels: Array) -> Floats:
    """Unit vectors to the pixels' centres, shaped (pixel, 3)."""
    return grid(nside).pix2vec(np.asarray(pixels, dtype=np.int64))


def neighbours(nside: int, pixels: Array) -> Array:
    """Shaped (pixel, 8). The few pixels that have only seven count themselves as the eighth."""
    found = grid(nside).neighbors(np.asarray(pixels, dtype=np.int64))
    return np.where(found < 0, pixels[:, None], found)


def pixel_size(nside: int) -> float:
    """Arcminutes: the square root of a pixel's area."""
    return float(np.degrees(np.sqrt(np.pi / 3) / nside) * 60)


def galactic_direction(longitude: float, latitude: float, frame: str) -> Floats:
    """The unit vector in `frame` toward Galactic coordinates in degrees."""
    lon, lat = np.radians([longitude, latitude])
    vector = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    if frame in ("galactic", "unknown"):
        return vector
    import healpy  # slow to import, and seldom needed

    return np.asarray(healpy.Rotator(coord=["G", "E" if frame == "ecliptic" else "C"])(vector))


@cache
def grid(nside: int) -> Any:
    return ducc0.healpix.Healpix_Base(nside, "NEST")


#: UNSEEN is −1.6375e30, and stays beyond this through any change of unit or of sign. No sky
#: comes near it, in nK or in Jy/sr.
BEYOND_ANY_SKY = 1e15


def blanked(values: Array, limit: float = BEYOND_ANY_SKY) -> Array:
    """`values` with NaN for infinity, UNSEEN and masked entries. Copied only if there are any."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.promote_types(values.dtype, np.float32)), np.nan)
    if values.dtype.kind != "f":
        return values
    absent = np.abs(values) >= np.float32(limit)
    return np.where(absent, np.nan, values) if absent.any() else values


_CENTRES = 1024
# Read in the right order, a map must be this much smoother than in the wrong one.
_SMOOTHER = 0.75
# And neighbours must differ by under this share of what any two pixels do.
_SMOOTH = 0.42
_FEWEST_TURNS = 24


def looks_reordered(stored: Callable[[Array], Array], nside: int, is_ring: bool) -> bool:
    """Whether the map is plainly in the other order. `stored` gives its values by position.

    Noise says nothing either way, and neither does a pattern made from the pixels' numbers.
    """
    if nside < 8:
        return False
    if _depends_on_latitude_alone(stored, nside):
        return not is_ring
    centres = spread(12 * nside**2, _CENTRES)
    nested = np.column_stack([centres, neighbours(nside, centres)])
    positions = np.stack([nested, nest_to_ring(nside, nested)])
    values = np.nan_to_num(stored(positions.ravel()).astype(float), nan=-np.inf)
    # Ranks, so that the Galactic plane does not decide alone.
    ordered = np.sort(values)
    ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right")).reshape(
        positions.shape
    )
    steps = np.sign(np.diff(ranks[0, :, 0]))
    if np.count_nonzero(np.diff(steps[steps != 0])) < _FEWEST_TURNS:
        return False
    roughness = np.abs(ranks[..., 1:] - ranks[..., :1]).mean(axis=-1)
    taken, other = roughness[::-1] if is_ring else roughness
    # A pattern that repeats with a ring's length is smooth only between the polar caps.
    polar = np.abs(directions(nside, centres)[:, 2]) > 2 / 3
    at_random = np.abs(ranks[0, :, 0] - np.roll(ranks[0, :, 0], len(centres) // 3)).mean()
    is_smoother = other.mean() < min(_SMOOTHER * taken.mean(), _SMOOTH * at_random)
    return bool(is_smoother and other[polar].mean() <= _SMOOTHER * taken[polar].mean())


def _depends_on_latitude_alone(stored: Callable[[Array], Array], nside: int) -> bool:
    """In RING order, and alike in north and south: a cut about the equator."""
    rings = np.arange(1, 4 * nside)
    lengths = 4 * np.minimum(np.minimum(rings, rings[::-1]), nside)
    starts = np.cumsum(lengths) - lengths
    first, *others = (stored(starts + (lengths - 1) * k // 3).astype(float) for k in range(4))
    # Smoothing leaves a little pattern along each ring.
    slack = 0.01 * np.abs(first[np.abs(first) < BEYOND_ANY_SKY]).max(initial=0)
    is_even = all(
        np.allclose(first, ring, atol=slack, equal_nan=True) for ring in (*others, first[::-1])
    )
    # Holes put in by hand lie in the first and last pixels, and a cut crosses the middle.
    return is_even and not np.allclose(first[2:-2], first[2], atol=slack, equal_nan=True)


def spread(total: int, count: int) -> Array:
    """About `count` rising positions below `total`, in step with no pattern of the pixels."""
    if total <= count:
        return np.arange(total)
    return np.unique((np.arange(count) * 0.6180339887 % 1 * total).astype(np.int64))
