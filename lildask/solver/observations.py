"""The data of some pixels, scaled to noise of unit variance."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lildask._typing import Floats
from lildask.solver.tables import Booleans
from lildask.sphere.pixels import BEYOND_ANY_SKY

#: HEALPix marks a missing pixel with −1.6375e30; no noise or χ² comes near this.
ABSURD = 1e29


class Chunk(NamedTuple):
    """The solver's input: float32, shaped (row, pixel), with no rows where it does not apply."""

    signal: NDArray[np.float32]
    variance: NDArray[np.float32]
    covariance: NDArray[np.float32]  # (channel, pixel), of Q and U
    fixed: NDArray[np.float32]  # (index that is not free, pixel); or of every index, to start from


class Observations(NamedTuple):
    """Shaped (row, pixel). A missing datum has weight 0 and value 0.

    For Q and U, `cross` (channel, pixel) is the share of Q that enters the row of U to take the
    correlation out of their noise. Otherwise it has no channels.
    """

    data: Floats
    weight: Floats
    cross: Floats

    def take(self, pixels: NDArray[Any]) -> "Observations":
        return Observations(*take_pixels(pixels, *self))

    def keeping(self, channels: Booleans) -> "Observations":
        """These observations, less the (channel, pixel) entries that are false."""
        repeated = (np.tile(channels, (len(array) // len(channels), 1)) for array in self)
        return Observations(*(array * keep for array, keep in zip(self, repeated, strict=True)))


def take_pixels(pixels: NDArray[Any], *arrays: NDArray[Any]) -> list[Any]:
    return [array.take(pixels, axis=-1) for array in arrays]


def is_valid(signal: NDArray[Any], variance: NDArray[Any]) -> Booleans:
    """False where a datum is missing: NaN, infinite or UNSEEN, or without a positive variance."""
    return (np.abs(signal) < BEYOND_ANY_SKY) & (variance > 0) & (variance < ABSURD)


def whiten(chunk: Chunk) -> Observations:
    """Scale by the noise. A QU covariance that no noise could have makes both data missing."""
    valid = is_valid(chunk.signal, chunk.variance)
    signal = np.where(valid, chunk.signal, 0).astype(float)
    variance = np.where(valid, chunk.variance, np.inf).astype(float)
    pairs = len(chunk.covariance)
    q, u = slice(0, pairs), slice(pairs, 2 * pairs)
    covariance = np.where(valid[q] & valid[u], chunk.covariance, 0).astype(float)
    sound = covariance**2 < variance[q] * variance[u]
    slope = np.where(sound, covariance / variance[q], 0)
    signal[u] -= slope * signal[q]
    variance[u] = np.where(sound, variance[u] - slope * covariance, np.inf)
    variance[q] = np.where(sound, variance[q], np.inf)
    weight = 1 / np.sqrt(variance)
    return Observations(signal * weight, weight, -slope * weight[u])
