"""Fit a chunk of pixels: sort them by regime, and hand each kind to an engine."""

from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.solver.observations import Chunk, is_valid, take_pixels, whiten
from lildask.solver.problem import Problem
from lildask.solver.reference.pixels import NumpyEngine, PaperEngine, select, summarise
from lildask.solver.tables import Integers, Tables

#: As a pixel's regime: it is not to be fitted.
SKIPPED = 255


class Solution(NamedTuple):
    """Float32, and NaN where a pixel was not fitted; but `iterations` and `flags` are bytes."""

    amplitudes: Array  # (column, pixel)
    indices: Array  # (index, pixel)
    amplitude_sigmas: Array
    index_sigmas: Array
    delta_chi2: Array  # (selected component, pixel)
    chi2: Array
    dof: Array
    iterations: Array
    flags: Array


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
    ends = np.cumsum([*values, *values, len(problem.choices.selected)])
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
                    _fit_regime(problem, own, chunk, members, rows)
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


def _fit_regime(
    problem: Problem, tables: Tables, chunk: Chunk, members: Integers, rows: Array
) -> None:
    if problem.engine == "numba":
        from lildask.solver import compiled

        compiled.fit_pixels(problem, tables, chunk, members, rows)
        return
    engine = (PaperEngine if problem.method == "paper" else NumpyEngine)(problem, tables)
    for first in range(0, members.size, engine.batch):
        pixels = members[first : first + engine.batch]
        rows[:, pixels] = _fit_batch(engine, Chunk(*take_pixels(pixels, *chunk)), len(rows))


def _fit_batch(engine: NumpyEngine, chunk: Chunk, row_count: int) -> Floats:
    problem, tables = engine.problem, engine.tables
    observed = whiten(chunk)
    data_count = (observed.weight > 0).sum(axis=0)
    whole = data_count == len(observed.data)
    start = np.repeat(tables.start[:, None], len(whole), axis=1)
    given = np.full(start.shape, np.nan)
    given[~tables.is_free | (len(chunk.fixed) == len(start))] = chunk.fixed
    within = (given >= tables.lower[:, None]) & (given <= tables.upper[:, None])
    usable = (data_count >= problem.choices.least_data) & within[~tables.is_free].all(axis=0)
    if not usable.any():
        rows = np.full((row_count, usable.size), np.nan)
        rows[-2], rows[-1] = 0, Flag.NOT_FITTED + Flag.CHANNEL_MISSING * ~whole
        return rows
    if not usable.all():
        observed = observed.keeping(np.tile(usable, (tables.term_count.shape[1], 1)))
    start = np.where(within, given, start)
    return summarise(engine, select(engine, observed, start), usable, whole)
