"""The twin of `reference.fisher`, for one tile.

Both rules fill ``work.variance`` and, if it is kept, the lower triangle of `covariance`.
"""

from typing import Any

import numpy as np

from lildask.solver.compiled.bounded import step_indices, step_to, take_step
from lildask.solver.compiled.lanes import bits, inlined, kernel, splat, view, where
from lildask.solver.compiled.linear_model import (
    along_index,
    fill_columns,
    fill_index_tableau,
    fill_tableau,
)
from lildask.solver.compiled.tableau import solve_within_signs, sweep, sweep_in
from lildask.solver.compiled.workspace import LaneArray, Sizes, Workspace, copy, sizes_of
from lildask.solver.problem import Choices
from lildask.solver.reference import fisher
from lildask.solver.tables import Booleans, Tables

_share_lost_at_zero = inlined(fisher.share_lost_at_zero)


@kernel
def scatter(
    tables: Tables, choices: Choices, work: Workspace, minimum: LaneArray, covariance: LaneArray
) -> None:
    """The rule of `bounded`."""
    size, box = sizes_of(tables), work.amplitudes
    _move_to_posterior_mean(tables, work, minimum)
    fill_columns(tables, work)
    fill_tableau(tables, work)
    solve_within_signs(box, size.columns + 1, tables.signed, work.included, tables.stokes_count)
    for k in range(size.amplitudes):  # those at zero count too
        enters = (box.in_fit[k] < 0.0) & (box.tableau[k, k] > box.floor[k])
        if bits(enters):
            box.in_fit[k] = where(enters, 1.0, box.in_fit[k])
            sweep(box, size.columns + 1, k, enters)
    _clip(tables, choices.clipped, work)
    _fill_curvature(tables, work)
    for for_indices in (False, True):
        for i in range(size.indices):
            work.steps.in_fit[i] = 1.0 if tables.is_free[i] else 0.0
        _invert(tables, work, tables.prior_information if for_indices else tables.flat_weight, 1.0)
        if not for_indices:
            _add_share_of_indices(tables, work)
            if choices.keeps_covariance:
                _fill_covariance(tables, work, minimum, covariance)
    for k in range(size.amplitudes):
        shift = box.solution[k] - minimum[k]
        work.variance[k] += shift * shift


@kernel
def plain(
    tables: Tables, choices: Choices, work: Workspace, minimum: LaneArray, covariance: LaneArray
) -> None:
    """The rule of `paper`."""
    size, box = sizes_of(tables), work.amplitudes
    copy(box.solution, minimum, size.amplitudes)
    copy(box.in_fit, work.included, size.amplitudes)
    fill_columns(tables, work)
    fill_tableau(tables, work)
    sweep_in(box, size.columns + 1, size.amplitudes)
    _fill_curvature(tables, work)
    for i in range(size.indices):
        inside = (work.indices[i] > tables.lower[i]) & (work.indices[i] < tables.upper[i])
        work.steps.in_fit[i] = where(inside, 1.0 if tables.is_free[i] else 0.0, 0.0)
    _invert(tables, work, tables.flat_weight, 0.0)
    _add_share_of_indices(tables, work)
    if choices.keeps_covariance:
        _fill_covariance(tables, work, minimum, covariance)


@inlined
def _move_to_posterior_mean(tables: Tables, work: Workspace, minimum: LaneArray) -> None:
    size, tableau = sizes_of(tables), work.steps.tableau
    row = size.amplitudes + size.indices
    for i in range(size.indices + 1):
        for j in range(min(i + 1, size.indices)):
            tableau[i, j] = minimum[row]
            row += 1
    for i in range(size.indices):
        weight = tables.flat_weight[i] - tables.prior_weight[i]
        tableau[i, i] += weight
        tableau[size.indices, i] += weight * step_to(tables, i, work.indices[i], tables.middle[i])
    step_indices(tables, work)
    for i in range(size.indices):
        work.indices[i] = take_step(tables, i, work.indices[i], work.steps.solution[i])


@inlined
def _clip(tables: Tables, clipped: Booleans, work: Workspace) -> None:
    """Take from the amplitudes' block the variance that they lose by staying positive."""
    size, box = sizes_of(tables), work.amplitudes
    for k in range(size.components):
        work.variance[k] = -box.tableau[k, k]
    for k in range(size.components):
        if not clipped[k]:
            continue
        lost = _share_lost_at_zero(box.solution[k] * box.solution[k] / work.variance[k])
        factor = where(box.in_fit[k] > 0.0, lost / box.tableau[k, k], 0.0)
        for i in range(size.amplitudes):
            box.column[i] = box.tableau[max(i, k), min(i, k)]
        for i in range(size.amplitudes):
            scaled = factor * box.column[i]
            for j in range(i + 1):
                box.tableau[i, j] -= scaled * box.column[j]


@inlined
def _fill_curvature(tables: Tables, work: Workspace) -> None:
    """``work.variance``, ``work.lever`` and ``work.unswept``: a `fisher.Curvature`."""
    size, box, shift = sizes_of(tables), work.amplitudes, tables.stokes_count - 1
    for column in range(size.amplitudes):
        unknown = where(work.included[column >> shift] > 0.0, np.inf, np.nan)
        known = -box.tableau[column, column]
        work.variance[column] = where(box.in_fit[column] > 0.0, known, unknown)
        for index in range(size.indices):
            work.lever[index, column] = along_index(tables, work, index, column)
    fill_index_tableau(tables, work)
    for i in range(size.indices):
        for j in range(i + 1):
            work.unswept[i, j] = work.steps.tableau[i, j]


@inlined
def _invert(tables: Tables, work: Workspace, prior: Any, scale: float) -> None:
    """Sweep in the indices marked in ``work.steps.in_fit``, with `scale` times `prior` added."""
    size, box = sizes_of(tables), work.steps
    for i in range(size.indices):
        for j in range(i):
            box.tableau[i, j] = work.unswept[i, j]
        box.tableau[i, i] = work.unswept[i, i] + scale * prior[i]
    sweep_in(box, size.indices + 1, size.indices)
    for i in range(size.indices):
        work.variance[size.amplitudes + i] = where(box.in_fit[i] > 0.0, -box.tableau[i, i], np.nan)


@inlined
def _add_share_of_indices(tables: Tables, work: Workspace) -> None:
    size, box = sizes_of(tables), work.steps
    for i in range(size.indices):
        for j in range(i + 1):
            both = box.in_fit[i] * box.in_fit[j] > 0.0
            covariance = where(both, box.tableau[i, j] * (-1.0 if i == j else -2.0), 0.0)
            for column in range(size.amplitudes):
                work.variance[column] += covariance * work.lever[i, column] * work.lever[j, column]


@inlined
def _fill_covariance(
    tables: Tables, work: Workspace, minimum: LaneArray, covariance: LaneArray
) -> None:
    """From both swept tableaus, about `minimum`."""
    size, box, steps = sizes_of(tables), work.amplitudes, work.steps
    for column in range(size.amplitudes):
        for other in range(column + 1):
            covariance[column * (column + 1) // 2 + other] = -box.tableau[column, other]
    for i in range(size.indices):
        place = size.amplitudes + i
        row = view(covariance, place * (place + 1) // 2)
        for j in range(size.indices):
            both = steps.in_fit[i] * steps.in_fit[j] > 0.0
            steps.column[j] = where(both, -steps.tableau[max(i, j), min(i, j)], 0.0)
        copy(view(row, size.amplitudes), steps.column, i + 1)
        for column in range(size.amplitudes):
            total = splat(0.0)
            for j in range(size.indices):
                total -= steps.column[j] * work.lever[j, column]
            row[column] = total
            for other in range(column + 1):
                covariance[column * (column + 1) // 2 + other] -= total * work.lever[i, other]
    for k in range(size.amplitudes + size.indices):
        shift = _shift(size, work, minimum, k)
        for other in range(k + 1):
            covariance[k * (k + 1) // 2 + other] += shift * _shift(size, work, minimum, other)


@inlined
def _shift(size: Sizes, work: Workspace, minimum: LaneArray, value: int) -> Any:
    """From `minimum` to where the Fisher matrix was taken."""
    if value < size.amplitudes:
        return work.amplitudes.solution[value] - minimum[value]
    return work.indices[value - size.amplitudes] - minimum[value]
