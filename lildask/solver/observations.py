"""The data of some pixels, scaled to noise of unit variance."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lildask.physics.constants import Floats
from lildask.solver.tables import Booleans

#: HEALPix marks a missing pixel with −1.6375e30; no sky or noise comes near this.
ABSURD = 1e29


class Observations(NamedTuple):
    """Shaped (row, pixel). A missing datum has weight 0 and value 0.

    For Q and U, `cross` (channel, pixel) is the share of Q that enters the row of U to take the
    correlation out of their noise. Otherwise it has no channels.
    """

    data: Floats
    weight: Floats
    cross: Floats

    def take(self, pixels: NDArray[Any]) -> "Observations":
        return Observations(*(array.take(pixels, axis=1) for array in self))

    def keeping(self, channels: Booleans) -> "Observations":
        """These observations, less the (channel, pixel) entries that are false."""
        repeated = (np.tile(channels, (len(array) // len(channels), 1)) for array in self)
        return Observations(*(array * keep for array, keep in zip(self, repeated, strict=True)))


def is_valid(signal: NDArray[Any], variance: NDArray[Any]) -> Booleans:
    """False where a datum is missing: NaN, infinite or UNSEEN, or without a positive variance."""
    return (np.abs(signal) < ABSURD) & (variance > 0) & (variance < ABSURD)


def whiten(
    signal: NDArray[Any], variance: NDArray[Any], covariance: NDArray[Any] | None = None
) -> Observations:
    """From signal and variance (stokes, channel, pixel) and the QU covariance (channel, pixel)."""
    valid = is_valid(signal, variance)
    signal = np.where(valid, signal, 0).astype(float)
    variance = np.where(valid, variance, np.inf).astype(float)
    slope = np.zeros(signal.shape[1:] if len(signal) == 2 else (0, signal.shape[2]))
    if covariance is not None:
        covariance = np.where(valid.all(axis=0), covariance, 0).astype(float)
        with np.errstate(over="ignore", invalid="ignore"):
            is_covariance = covariance**2 < variance[0] * variance[1]
        variance[:, ~is_covariance] = np.inf
        covariance[~is_covariance] = 0
        slope = covariance / variance[0]
        signal[1] -= slope * signal[0]
        variance[1] -= slope * covariance
    weight = 1 / np.sqrt(variance)
    rows = (-1, signal.shape[2])
    cross = -slope * weight[1] if len(signal) == 2 else slope
    return Observations((signal * weight).reshape(rows), weight.reshape(rows), cross)
