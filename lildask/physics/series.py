"""Chebyshev series that stand in for a band-integrated emission law.

With them a bandpass, or a user's own law, costs the solver the same as a bare power law, and needs
no derivative. Most laws are nearly linear in their logarithm, so a series of that is short, and
keeps its relative accuracy however many decades the law spans.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from lildask._typing import Floats
from lildask.errors import LildaskError

#: A series is checked to be this close to its law, as a share of the law: below float32 rounding.
TOLERANCE = 1e-8
#: A channel fainter, in K_RJ, than this share of the brightest is held to the error at that level.
FAINT_CHANNEL = 1e-3
# Beyond this factor between an amplitude and the sky's brightness, float32 could not hold it.
_WIDEST_SCALE = 1e25
_SAMPLE_COUNTS = (16, 32, 64, 128)
_MOST_SAMPLES = 2**18
# Coefficients below such a share of the tolerance are dropped. The first that passes is taken.
_CUTS = (1 / 4, 1 / 64)
# An exponential takes as long as this many terms.
_EXP_COST = 8

Range = tuple[float, float]


class Axis(NamedTuple):
    """The range of one parameter. A `reciprocal` series runs in 1 / x, as suits a temperature."""

    low: float
    high: float
    reciprocal: bool = False

    @property
    def line(self) -> tuple[float, float]:
        """The slope and the offset that take x, or 1 / x, onto −1 to 1."""
        first, last = (1 / self.low, 1 / self.high) if self.reciprocal else (self.low, self.high)
        return 2 / (last - first), (first + last) / (first - last)

    def scaled(self, values: Floats) -> Floats:
        slope, offset = self.line
        return slope * (1 / values if self.reciprocal else values) + offset

    def unscaled(self, points: Floats) -> Floats:
        slope, offset = self.line
        values = slope / (points - offset) if self.reciprocal else (points - offset) / slope
        return np.clip(values, self.low, self.high)

    def derivative(self, length: int) -> Floats:
        """The matrix that turns `length` coefficients into the `length` + 1 of their derivative."""
        slope, offset = self.line
        points = chebyshev.chebpts1(length + 1)
        chain = -((points - offset) ** 2) / slope if self.reciprocal else slope
        slopes = chain * chebyshev.chebval(points, chebyshev.chebder(np.eye(length)))
        return _transform(length + 1) @ slopes.T


class Series(NamedTuple):
    """A law in every channel, over the box of its varying parameters."""

    coefficients: Floats  # (channel, degree, ...)
    logarithmic: NDArray[np.bool_]  # (channel,): the series is that of the law's logarithm
    precision: Floats  # (channel,): smaller coefficients were dropped


def tabulate(
    response: Callable[..., Floats], axes: Sequence[Axis], scales: Floats, label: str
) -> Series:
    """The shortest series of `response` that is within `TOLERANCE` of it, or an error.

    `response` takes one array for each axis and returns (channel, ...). `scales` is each
    channel's reading of a flat spectrum, by which a negligible channel is told from a bright one.
    The check is made on the bounds, and between all the points that the series was made from.
    """
    if not axes:
        values = _sample(response, axes, np.empty(0), label)
        return Series(values, np.zeros(len(values), dtype=bool), np.zeros(len(values)))
    for count in _SAMPLE_COUNTS:
        if count ** len(axes) > _MOST_SAMPLES:
            break
        between = chebyshev.chebpts2(count + 1)
        samples = _sample(response, axes, chebyshev.chebpts1(count), label)
        truth = _sample(response, axes, between, label)
        forward, back = _transform(count), chebyshev.chebvander(between, count - 1).astype(float)
        channels = zip(samples, truth, _allowed_error(truth, scales, label), strict=True)
        found = [_shortest(*channel, forward, back) for channel in channels]
        if all(found):
            return _trimmed(Series(*map(np.array, zip(*filter(None, found), strict=True))))
    raise LildaskError(
        f"{label} is not smooth enough in its free parameters to tabulate within {TOLERANCE:g}. "
        "Narrow their bounds, or fix one of them."
    )


def evaluate(coefficients: Floats, axes: Sequence[Axis], values: Sequence[Floats]) -> Floats:
    """Sum one channel's series at `values`, one array for each axis."""
    total: Any = coefficients
    for k, (axis, value) in enumerate(zip(axes, np.broadcast_arrays(*values), strict=True)):
        total = chebyshev.chebval(axis.scaled(value), total, tensor=k == 0)
    return total


def along(matrix: Floats, values: Floats, axis: int) -> Floats:
    """`matrix` applied to one axis of `values`."""
    return (values.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)


def _sample(
    response: Callable[..., Floats], axes: Sequence[Axis], points: Floats, label: str
) -> Floats:
    grids = np.meshgrid(*(axis.unscaled(points) for axis in axes), indexing="ij")
    with np.errstate(all="ignore"):
        values = np.array(response(*grids), dtype=float)
    if not np.isfinite(values).all():
        raise LildaskError(
            f"{label} is not finite everywhere within its parameters' bounds. "
            "Narrow them, or move `reference` to where it is bright."
        )
    return values


def _allowed_error(truth: Floats, scales: Floats, label: str) -> Floats:
    flat = scales.reshape(-1, *[1] * (truth.ndim - 1))
    brightest = (np.abs(truth) / flat).max(axis=0)
    if (
        brightest.any()
        and not 1 / _WIDEST_SCALE < brightest.min() <= brightest.max() < _WIDEST_SCALE
    ):
        raise LildaskError(
            f"{label} is {brightest.min():.1g} to {brightest.max():.1g} times its amplitude in "
            "the channel that sees it best. Move `reference` nearer the channels, or narrow the "
            "bounds."
        )
    return TOLERANCE * np.maximum(np.abs(truth), FAINT_CHANNEL * brightest * flat)


def _shortest(
    samples: Floats, truth: Floats, allowed: Floats, forward: Floats, back: Floats
) -> tuple[Floats, bool, float] | None:
    """One channel's fields of a `Series`, in the cheaper form of those that pass the check."""
    passed = []
    for logarithmic in (False, True)[: 1 + bool((samples > 0).all() and (truth > 0).all())]:
        full = _along_all(forward, np.log(samples) if logarithmic else samples)
        with np.errstate(over="ignore"):
            level = (allowed / truth if logarithmic else allowed).min()
            for cut in _CUTS:
                kept = np.where(np.abs(full) < cut * level, 0, full)
                summed = _along_all(back, kept)
                if (np.abs((np.exp(summed) if logarithmic else summed) - truth) <= allowed).all():
                    passed.append((kept, logarithmic, cut * level))
                    break
    return min(passed, key=lambda own: np.count_nonzero(own[0]) + _EXP_COST * own[1], default=None)


def _along_all(matrix: Floats, values: Floats) -> Floats:
    for axis in range(values.ndim):
        values = along(matrix, values, axis)
    return values


def _transform(count: int) -> Floats:
    """From values at the Chebyshev points of the first kind to coefficients."""
    matrix = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1).T * 2 / count
    matrix[0] /= 2
    return matrix


def _trimmed(series: Series) -> Series:
    lengths = [degrees.max(initial=0) + 1 for degrees in np.nonzero(series.coefficients)[1:]]
    return series._replace(coefficients=series.coefficients[(slice(None), *map(slice, lengths))])
