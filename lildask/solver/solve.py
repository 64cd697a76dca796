"""Fit a chunk of pixels: sort them by regime, and hand each kind to an engine."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lildask.physics.constants import Floats
from lildask.solver.engines import NumpyEngine, PaperEngine
from lildask.solver.flags import Flag
from lildask.solver.observations import Chunk, is_valid, take_pixels, whiten
from lildask.solver.problem import Problem
from lildask.solver.selection import select_per_patch, select_per_pixel
from lildask.solver.summary import summarise
from lildask.solver.tables import Integers, Tables

Array = NDArray[Any]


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
) -> Solution:
    """Fit `signal` and `variance`, shaped (channel, pixel) or (stokes, channel, pixel), in K_CMB.

    `covariance` (channel, pixel) is that of Q and U. `fixed` (index, pixel) holds the indices
    that are read from maps, in their order.
    """
    tables, (channels, count) = problem.tables, signal.shape[-2:]
    if covariance is None:
        covariance = np.zeros((channels * (tables.stokes_count - 1), count))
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
            regimes = find_regimes(problem, chunk)
            for regime, regime_tables in enumerate(problem.regimes):
                if (members := np.flatnonzero(regimes == regime)).size:
                    _fit_regime(problem, regime_tables, chunk, members, rows)
    *blocks, (chi2, dof, iterations, flags) = np.split(rows, ends)
    return Solution._make([*blocks, chi2, dof, iterations.astype(np.uint8), flags.astype(np.uint8)])


def find_regimes(problem: Problem, chunk: Chunk) -> Array:
    """Which faint rules are in force in each pixel, as a position in `problem.regimes`.

    A pixel that lacks a rule's channel counts as bright, which assumes less. A patch is faint
    if every pixel that has both channels is.
    """
    regimes = np.zeros(chunk.signal.shape[1], dtype=np.uint8)
    for bit, rule in enumerate(problem.rules):
        first, second = ((chunk.signal[c], chunk.variance[c]) for c in rule.channels)
        known = is_valid(*first) & is_valid(*second)
        faint = known & (first[0] - second[0] <= rule.threshold)
        if problem.patch > 1:
            faint, known = (mask.reshape(-1, problem.patch) for mask in (faint, known))
            faint = ((faint == known).all(axis=1) & known.any(axis=1)).repeat(problem.patch)
        regimes |= faint.view(np.uint8) << bit
    return regimes


def _fit_regime(
    problem: Problem, tables: Tables, chunk: Chunk, members: Integers, rows: Array
) -> None:
    kind = PaperEngine if problem.method == "paper" else NumpyEngine
    if problem.engine == "numba":
        from lildask.solver import compiled

        if problem.patch == 1:
            compiled.fit_pixels(tables, problem.choices, chunk, members, rows)
            return
        kind = compiled.CompiledPatchEngine
    engine = kind(problem, tables)
    batch = max(engine.batch // problem.patch, 1) * problem.patch
    for first in range(0, members.size, batch):
        pixels = members[first : first + batch]
        rows[:, pixels] = _fit_batch(engine, Chunk(*take_pixels(pixels, *chunk)), len(rows))


def _fit_batch(engine: NumpyEngine, chunk: Chunk, row_count: int) -> Floats:
    problem, tables = engine.problem, engine.tables
    observed = whiten(chunk)
    data_count = (observed.weight > 0).sum(axis=0)
    whole = data_count == len(observed.data)
    from_map = ~tables.is_free
    within = (chunk.fixed >= tables.lower[from_map, None]) & (
        chunk.fixed <= tables.upper[from_map, None]
    )
    usable = (data_count >= problem.choices.least_data) & within.all(axis=0)
    if not usable.any():
        rows = np.full((row_count, usable.size), np.nan)
        rows[-2], rows[-1] = 0, Flag.NOT_FITTED + Flag.CHANNEL_MISSING * ~whole
        return rows
    if not usable.all():
        observed = observed.keeping(np.tile(usable, (tables.term_count.shape[1], 1)))
    start = np.repeat(tables.start[:, None], usable.size, axis=1)
    start[from_map] = np.where(usable, chunk.fixed, start[from_map])
    select = select_per_patch if problem.patch > 1 else select_per_pixel
    return summarise(engine, select(engine, observed, start), usable, whole)
