"""Chebyshev series that stand in for a band-integrated emission law.

With them a bandpass, or a user's own law, costs the solver the same as a bare power law, and needs
no derivative.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from lildask.errors import LildaskError
from lildask.physics.constants import Floats

#: Coefficients below this share of a channel's largest are dropped: far below float32 rounding.
TOLERANCE = 1e-9
_SAMPLE_COUNTS = (16, 32, 64, 128)
_MOST_SAMPLES = 2**18

Range = tuple[float, float]


def tabulate(
    response: Callable[..., Floats], ranges: Sequence[Range], scales: Floats, label: str
) -> Floats:
    """Coefficients, shaped (channel, degree, ...), of `response` over the box `ranges`.

    `response` takes one array for each range and returns (channel, ...). `scales` is each
    channel's reading of a flat spectrum, by which a negligible channel is told from a bright one.
    """
    for count in _SAMPLE_COUNTS:
        if count ** len(ranges) > _MOST_SAMPLES:
            break
        coefficients = _interpolate(response, ranges, count, label)
        axes = tuple(range(1, coefficients.ndim))
        size = np.abs(coefficients).max(axis=axes, keepdims=True)
        flat = scales.reshape(size.shape)
        floor = TOLERANCE * np.maximum(size, 1e-6 * (size / flat).max() * flat)
        coefficients[np.abs(coefficients) < floor] = 0
        kept = np.nonzero(coefficients)[1:] if coefficients.any() else [[0]] * len(ranges)
        lengths = [max(degrees) + 1 for degrees in kept]
        if all(length <= count - 4 for length in lengths):
            return coefficients[(slice(None), *map(slice, lengths))]
    raise LildaskError(
        f"{label} is not smooth enough in its free parameters to tabulate. "
        "Narrow their bounds, or fix one of them."
    )


def evaluate(coefficients: Floats, ranges: Sequence[Range], values: Sequence[Floats]) -> Floats:
    """Sum one channel's series at `values`, one array for each range."""
    total = coefficients
    for axis, ((low, high), value) in enumerate(
        zip(ranges, np.broadcast_arrays(*values), strict=True)
    ):
        total = chebyshev.chebval((2 * value - low - high) / (high - low), total, tensor=axis == 0)
    return total


def _interpolate(
    response: Callable[..., Floats], ranges: Sequence[Range], count: int, label: str
) -> Floats:
    points = chebyshev.chebpts1(count)
    grids = [(low + high) / 2 + (high - low) / 2 * points for low, high in ranges]
    with np.errstate(all="ignore"):
        values = np.array(response(*np.meshgrid(*grids, indexing="ij")), dtype=float)
    if not np.isfinite(values).all():
        raise LildaskError(f"{label} is not finite everywhere within its parameters' bounds.")
    transform = chebyshev.chebvander(points, count - 1).T * 2 / count
    transform[0] /= 2
    for axis in range(1, values.ndim):
        values = np.moveaxis(np.tensordot(transform, values, axes=(1, axis)), 0, axis)
    return values
