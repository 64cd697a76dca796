"""The twins of `solver.linear_model`, `solver.bounded` and `solver.fisher`, for one tile."""

from typing import Any

import numpy as np

from lildask.solver.compiled.lanes import kernel, splat, where
from lildask.solver.compiled.tableau import solve_within_bounds, sweep_in
from lildask.solver.compiled.workspace import Workspace
from lildask.solver.tables import Tables


@kernel
def fill_basis(tables: Tables, work: Workspace) -> None:
    """The Chebyshev terms at ``work.indices``."""
    basis, scaled = work.basis, work.scratch
    for index in range(len(tables.owner)):
        lower, upper = tables.lower[index], tables.upper[index]
        scaled[index] = (2.0 * work.indices[index] - (lower + upper)) * (1 / (upper - lower))
    for term in range(len(tables.recipe)):
        index, one_down = tables.recipe[term, 0], tables.recipe[term, 1]
        two_down = tables.recipe[term, 2]
        if two_down >= 0:
            basis[term] = 2.0 * scaled[index] * basis[one_down] - basis[two_down]
        elif index >= 0:
            basis[term] = scaled[index] * basis[one_down]
        else:
            basis[term] = 1.0


@kernel
def expand(tables: Tables, work: Workspace) -> None:
    """Step 1: the columns at ``work.indices`` in units of the noise, and their tableau."""
    fill_basis(tables, work)
    columns, span = work.columns, tables.row_span
    curve_count, channel_count = tables.term_count.shape
    for curve in range(curve_count):
        first = tables.first_term[curve]
        for channel in range(channel_count):
            count = tables.term_count[curve, channel]
            if count == 0:
                continue  # the workspace starts at zero
            value = splat(tables.coefficients[curve, channel, 0])
            for term in range(1, count):
                value += tables.coefficients[curve, channel, term] * work.basis[first + term]
            if tables.stokes_count == 1:
                columns[curve, channel] = value * work.weight[channel]
            else:
                u_row = channel_count + channel
                columns[2 * curve, channel] = value * work.weight[channel]
                columns[2 * curve, u_row] = value * work.cross[channel]
                columns[2 * curve + 1, u_row] = value * work.weight[u_row]
    last = len(span) - 1
    for j in range(last):
        for i in range(j, last):
            total = splat(0.0)
            for row in range(max(span[i, 0], span[j, 0]), min(span[i, 1], span[j, 1])):
                total += columns[i, row] * columns[j, row]
            work.amplitudes.tableau[i, j] = total
        total = splat(0.0)
        for row in range(span[j, 0], span[j, 1]):
            total += work.data[row] * columns[j, row]
        work.amplitudes.tableau[last, j] = total


@kernel
def solve_amplitudes(tables: Tables, work: Workspace) -> Any:
    """Step 3: fill ``work.amplitudes.solution``, and return χ² from the residuals."""
    box, stokes_count = work.amplitudes, tables.stokes_count
    count = len(tables.signed) * stokes_count
    for component in range(len(tables.signed)):
        upper = where(work.included[component] > 0.0, np.inf, 0.0)
        for column in range(component * stokes_count, (component + 1) * stokes_count):
            box.upper[column] = upper
            box.lower[column] = -upper if tables.signed[component] else splat(0.0)
    solve_within_bounds(box, len(tables.row_span), count)
    chi2 = splat(0.0)
    for row in range(tables.row_span[-1, 1]):
        residual = work.data[row]
        for column in range(count):
            residual -= work.columns[column, row] * box.solution[column]
        chi2 += residual * residual
    return chi2


@kernel
def along_index(tables: Tables, work: Workspace, index: int, other: int) -> Any:
    """The tableau's entry between an index and column `other`: derivative times amplitude."""
    box, stokes_count = work.amplitudes, tables.stokes_count
    total = splat(0.0)
    for stokes in range(stokes_count):
        column = (len(tables.signed) + index) * stokes_count + stokes
        entry = box.tableau[max(column, other), min(column, other)]
        total += entry * box.solution[tables.owner[index] * stokes_count + stokes]
    return total


@kernel
def fill_index_tableau(tables: Tables, work: Workspace) -> None:
    """``work.steps.tableau``, from the full tableau with the amplitudes swept in."""
    count, stokes_count = len(tables.owner), tables.stokes_count
    for i in range(count):
        for j in range(i + 1):
            total = splat(0.0)
            for stokes in range(stokes_count):
                column = (len(tables.signed) + j) * stokes_count + stokes
                amplitude = work.amplitudes.solution[tables.owner[j] * stokes_count + stokes]
                total += along_index(tables, work, i, column) * amplitude
            work.steps.tableau[i, j] = total
        work.steps.tableau[count, i] = along_index(tables, work, i, len(tables.row_span) - 1)


@kernel
def prior_terms(tables: Tables, work: Workspace) -> Any:
    total = splat(0.0)
    for index in range(len(tables.owner)):
        offset = work.indices[index] - tables.prior_mean[index]
        total += tables.prior_weight[index] * offset * offset
    return total


@kernel
def step_indices(tables: Tables, work: Workspace) -> Any:
    """Step 2: fill ``work.steps.solution``, and return the fall in χ² that it promises."""
    box, unswept, count = work.steps, work.spare, len(tables.owner)
    for i in range(count):
        weight, index = tables.prior_weight[i], work.indices[i]
        box.tableau[i, i] += weight
        box.tableau[count, i] += weight * (tables.prior_mean[i] - index)
        box.lower[i] = tables.lower[i] - index if tables.is_free[i] else splat(0.0)
        box.upper[i] = tables.upper[i] - index if tables.is_free[i] else splat(0.0)
        for j in range(i, count + 1):
            unswept[j, i] = box.tableau[j, i]
    solve_within_bounds(box, count + 1, count)
    promise = splat(0.0)
    for i in range(count):
        slope = 2.0 * unswept[count, i]
        for j in range(count):
            slope -= unswept[max(i, j), min(i, j)] * box.solution[j]
        promise += box.solution[i] * slope
    return promise


@kernel
def invert_amplitudes(tables: Tables, work: Workspace, variance: Any, lever: Any) -> None:
    """The three parts of `fisher.Curvature`; the information goes to ``work.steps.tableau``."""
    box, stokes_count = work.amplitudes, tables.stokes_count
    count = len(tables.signed) * stokes_count
    for column in range(count):
        box.in_fit[column] = work.included[column // stokes_count]
    sweep_in(box, len(tables.row_span), count)
    for column in range(count):
        unknown = where(work.included[column // stokes_count] > 0.0, np.inf, np.nan)
        variance[column] = where(box.in_fit[column] > 0.0, -box.tableau[column, column], unknown)
        for index in range(len(tables.owner)):
            lever[index * count + column] = along_index(tables, work, index, column)
    fill_index_tableau(tables, work)


@kernel
def marginalise(tables: Tables, work: Workspace, prior: Any, variance: Any, lever: Any) -> None:
    """Add the indices' share to `variance`, and follow it with the indices' own."""
    box, count = work.steps, len(tables.owner)
    column_count = len(tables.signed) * tables.stokes_count
    for index in range(count):
        box.tableau[index, index] += prior[index]
        box.in_fit[index] = 1.0 if tables.is_free[index] else 0.0
    sweep_in(box, count + 1, count)
    for i in range(count):
        for j in range(count):
            both = box.in_fit[i] * box.in_fit[j] > 0.0
            covariance = where(both, -box.tableau[max(i, j), min(i, j)], 0.0)
            for column in range(column_count):
                levers = lever[i * column_count + column] * lever[j * column_count + column]
                variance[column] += covariance * levers
        variance[column_count + i] = where(box.in_fit[i] > 0.0, -box.tableau[i, i], np.nan)
