"""Fit a chunk of pixels: sort them by regime, select a model, add the errors and the flags."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lildask.physics.constants import Floats
from lildask.solver.bounded import sum_patches
from lildask.solver.engines import NumpyEngine, PaperEngine, on_bound
from lildask.solver.fisher import Errors
from lildask.solver.flags import Flag
from lildask.solver.observations import Observations, is_valid
from lildask.solver.problem import Problem
from lildask.solver.selection import Selection, present, select_per_patch, select_per_pixel
from lildask.solver.tables import Booleans, Integers, Tables

Array = NDArray[Any]


class Solution(NamedTuple):
    """Float32, but for the last two. A pixel that was not fitted is NaN."""

    amplitudes: Array  # (column, pixel)
    amplitude_sigmas: Array
    indices: Array  # (index, pixel)
    index_sigmas: Array
    delta_chi2: Array  # (optional component, pixel)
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
    """Fit `signal` and `variance` (stokes, channel, pixel), in K_CMB.

    `covariance` (channel, pixel) is that of Q and U. `fixed` (index, pixel) holds the indices
    that are read from maps, in their order.
    """
    solution = _unfitted(problem, signal.shape[-1])
    valid = is_valid(signal, variance)
    data_count = valid.view(np.uint8).sum(axis=(0, 1), dtype=np.int16)
    solution.flags[:] |= _flag(Flag.CHANNEL_MISSING, data_count < valid[..., 0].size)
    usable = data_count >= problem.data_needed(problem.candidates.T).max()
    if fixed is not None:
        from_map = ~problem.tables.is_free
        lower, upper = problem.tables.lower[from_map, None], problem.tables.upper[from_map, None]
        usable &= ((fixed >= lower) & (fixed <= upper)).all(axis=0)

    regimes = find_regimes(problem, signal[0], valid[0], usable)
    wanted = usable.reshape(-1, problem.patch).any(axis=1).repeat(problem.patch)
    for regime, tables in enumerate(problem.regimes):
        members = np.flatnonzero((regimes == regime) & wanted)
        if not members.size:
            continue
        engine = _engine(problem, tables)
        batch = max(engine.batch // problem.patch, 1) * problem.patch
        for first in range(0, members.size, batch):
            pixels = members[first : first + batch]
            observed = engine.observe(signal, variance, covariance, pixels)
            start = np.repeat(tables.start[:, None], pixels.size, axis=1)
            if fixed is not None:
                start[from_map] = np.where(usable[pixels], fixed[:, pixels], start[from_map])
            with np.errstate(all="ignore"):  # a pixel that overflows is flagged, not announced
                engine.store(solution, pixels, _fit_batch(engine, observed, start, usable[pixels]))
    return solution


def find_regimes(problem: Problem, signal: Array, valid: Booleans, usable: Booleans) -> Integers:
    """Which faint rules are in force in each pixel, as a position in `problem.regimes`.

    A pixel that lacks a rule's channel counts as bright, and so does a patch with a bright pixel:
    that assumes less.
    """
    regimes = np.zeros(signal.shape[-1], dtype=np.uint8)
    for bit, rule in enumerate(problem.rules):
        first, second = rule.channels
        with np.errstate(all="ignore"):
            faint = signal[first] - signal[second] <= rule.threshold
        faint &= valid[first] & valid[second]
        if problem.patch > 1:
            faint = (faint | ~usable).reshape(-1, problem.patch).all(axis=1).repeat(problem.patch)
        regimes |= faint.view(np.uint8) << bit
    return regimes


def _engine(problem: Problem, tables: Tables) -> NumpyEngine:
    if problem.engine == "numba":
        from lildask.solver.compiled import CompiledEngine

        return CompiledEngine(problem, tables)
    return (PaperEngine if problem.method == "paper" else NumpyEngine)(problem, tables)


def _fit_batch(
    engine: NumpyEngine, observed: Observations, start: Floats, usable: Booleans
) -> Solution:
    problem = engine.problem
    if not usable.all():
        channels = problem.needed_with.shape[1]
        observed = observed.keeping(np.broadcast_to(usable, (channels, usable.size)))
    data_count = _count(observed.weight > 0)
    select = select_per_patch if problem.patch > 1 else select_per_pixel
    selection = select(engine, observed, start)
    errors = engine.errors(selection.observed, selection.included, selection.minimum)
    used = data_count if selection.observed is observed else _count(selection.observed.weight > 0)
    return _describe(engine, selection, errors, data_count, used)


def _describe(
    engine: NumpyEngine, selection: Selection, errors: Errors, data_count: Array, used: Array
) -> Solution:
    problem, tables = engine.problem, engine.tables
    included, minimum = selection.included, selection.minimum
    fitted = data_count >= problem.data_needed(problem.candidates.T).max()
    fitted &= ~np.isinf(errors.amplitudes).any(axis=0) & np.isfinite(minimum.chi2)

    amplitude_count, index_count = problem.unknowns(included)
    if problem.patch > 1:
        sharing = sum_patches(fitted.astype(float), problem.patch).repeat(problem.patch)
        index_count = index_count / sharing
    has_index = included[tables.owner]
    for values in (minimum.indices, errors.indices):
        values[~has_index] = np.nan

    flags = _flag(Flag.INDEX_AT_BOUND, on_bound(tables, minimum.indices).any(axis=0))
    flags |= _flag(Flag.COMPONENT_ABSENT, ~present(problem, minimum).all(axis=0))
    flags |= _flag(Flag.NOT_CONVERGED, minimum.converged == 0)
    described = Solution(
        minimum.amplitudes,
        errors.amplitudes,
        minimum.indices,
        errors.indices,
        selection.delta_chi2,
        minimum.chi2,
        (used - amplitude_count - index_count).astype(float),
        minimum.iterations.astype(np.uint8),
        flags,
    )
    if (failed := np.flatnonzero(~fitted)).size:
        for array, blank in zip(described, _unfitted(problem, 1), strict=True):
            array[..., failed] = blank
    described.flags[:] |= _flag(Flag.CHANNEL_MISSING, data_count < len(selection.observed.data))
    return described


def _unfitted(problem: Problem, count: int) -> Solution:
    columns = len(problem.optional) * problem.tables.stokes_count
    indices, deltas = len(problem.tables.owner), int(problem.optional.sum()) * problem.select
    leading: list[tuple[int, ...]] = [(columns,), (columns,), (indices,), (indices,), (deltas,)]
    blanks = [np.full((*shape, count), np.nan, dtype=np.float32) for shape in [*leading, (), ()]]
    flags = np.full(count, Flag.NOT_FITTED, dtype=np.uint8)
    return Solution._make([*blanks, np.zeros(count, dtype=np.uint8), flags])


def _count(mask: Booleans) -> Array:
    return mask.view(np.uint8).sum(axis=0, dtype=np.int16)


def _flag(flag: Flag, where: Booleans) -> Array:
    return where.view(np.uint8) * np.uint8(flag)
