"""Fit a chunk of pixels: sort them by regime, and hand each kind to an engine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lildask._typing import Array
from lildask.flags import Flag
from lildask.solver.observations import Chunk, is_valid
from lildask.solver.problem import Problem
from lildask.solver.reference import patches, pixels, weights

#: As a pixel's regime: it is not to be fitted.
SKIPPED = 255


class Solution(NamedTuple):
    """Float32, and NaN where a pixel was not fitted; but `iterations` and `flags` are bytes."""

    amplitudes: Array  # (column, pixel)
    indices: Array  # (index, pixel)
    amplitude_sigmas: Array
    index_sigmas: Array
    delta_chi2: Array  # (selected component, pixel)
    #: The lower triangle, row by row, over the amplitudes and then the indices; or no rows.
    #: `covariance_of` makes it a matrix.
    covariance: Array
    chi2: Array
    dof: Array
    iterations: Array
    flags: Array


class Engine(NamedTuple):
    """All that runs over pixels. `solver.reference` says what each function does."""

    fit_pixels: Callable[..., None]
    adder: Callable[..., Callable[..., None]]
    weigh_pixels: Callable[..., None]


def engine_of(problem: Problem) -> Engine:
    if problem.engine == "numpy":
        return Engine(pixels.fit_pixels, patches.adder, weights.weigh_pixels)
    from lildask.solver import compiled  # numba is slow to import

    return Engine(compiled.fit_pixels, compiled.adder, compiled.weigh_pixels)


def solve(
    problem: Problem,
    signal: Array,
    variance: Array,
    covariance: Array | None = None,
    fixed: Array | None = None,
    regimes: Array | None = None,
    start: Array | None = None,
) -> Solution:
    """Fit `signal` and `variance`, shaped (channel, pixel) or (stokes, channel, pixel), in K_CMB.

    `covariance` (channel, pixel) is that of Q and U. `fixed` (index, pixel) holds the indices
    that are not free, in their order. `regimes` takes the place of `find_regimes`. `start` has a
    row for every index: the free ones begin there unless it is NaN, and make no jumps.
    """
    tables, (channels, count) = problem.tables, signal.shape[-2:]
    if covariance is None:
        covariance = np.zeros((channels * (tables.stokes_count - 1), count), dtype=np.float32)
    if start is not None:
        given = np.array(start, dtype=np.float32)
        given[~tables.is_free] = np.nan if fixed is None else fixed
        fixed = given
    arrays = signal, variance, covariance, np.zeros((0, count)) if fixed is None else fixed
    chunk = Chunk(*(np.ascontiguousarray(a, dtype=np.float32).reshape(-1, count) for a in arrays))

    values = [len(tables.signed) * tables.stokes_count, len(tables.owner)]
    pairs = sum(values) * (sum(values) + 1) // 2 if problem.choices.keeps_covariance else 0
    ends = np.cumsum([*values, *values, len(problem.choices.selected), pairs])
    rows = np.empty((ends[-1] + 4, count), dtype=np.float32)
    # The first test spares a chunk with data the second.
    if np.isnan(chunk.signal[0, 0]) and np.isnan(chunk.signal).all():
        rows[:-2], rows[-2], rows[-1] = np.nan, 0, Flag.NOT_FITTED | Flag.CHANNEL_MISSING
    else:
        with np.errstate(all="ignore"):  # a pixel that overflows is flagged, not announced
            found = find_regimes(problem, chunk) if regimes is None else regimes
            for regime, own in enumerate(problem.regimes):
                if (members := np.flatnonzero(found == regime)).size:
                    own = own if start is None else own._replace(jumps=own.jumps[:0])
                    engine_of(problem).fit_pixels(problem, own, chunk, members, rows)
    if regimes is not None and (skipped := regimes == SKIPPED).any():
        blank = np.array([*[np.nan] * (len(rows) - 2), 0, Flag.NOT_FITTED], dtype=np.float32)
        np.copyto(rows, blank[:, None], where=skipped)
    *blocks, (chi2, dof, iterations, flags) = np.split(rows, ends)
    return Solution._make([*blocks, chi2, dof, iterations.astype(np.uint8), flags.astype(np.uint8)])


def find_regimes(problem: Problem, chunk: Chunk) -> Array:
    """Which faint rules are in force in each pixel, as a position in `problem.regimes`.

    A pixel that lacks a rule's channel counts as bright, which assumes less.
    """
    regimes = np.zeros(chunk.signal.shape[1], dtype=np.uint8)
    for bit, rule in enumerate(problem.rules):
        first, second = ((chunk.signal[c], chunk.variance[c]) for c in rule.channels)
        faint = is_valid(*first) & is_valid(*second) & (first[0] - second[0] <= rule.threshold)
        regimes |= faint.view(np.uint8) * np.uint8(1 << bit)
    return regimes


def covariance_of(problem: Problem, solution: Solution) -> Array:
    """(parameter, parameter, pixel), over the amplitudes' columns and then the free indices.

    Its diagonal is the square of each σ, and it is NaN where that is. The σ of an index that the
    data hardly tell has a rule of its own, so the engines' matrix gives only the correlations.
    """
    sigmas = np.vstack([solution.amplitude_sigmas, solution.index_sigmas])
    kept = np.flatnonzero(np.append(np.ones(len(solution.amplitudes)), problem.tables.is_free))
    high, low = np.maximum(kept[:, None], kept), np.minimum(kept[:, None], kept)
    matrix = solution.covariance[high * (high + 1) // 2 + low]
    with np.errstate(all="ignore"):
        scale = sigmas[kept] / np.sqrt(np.diagonal(matrix).T)
        matrix *= scale[:, None] * scale
    return matrix
