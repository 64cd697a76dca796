"""The twin of `reference.linear_model`, for one tile."""

from typing import Any

from lildask.solver.compiled.lanes import exp, inlined, keep_loops_rolled, splat, view
from lildask.solver.compiled.tableau import solve_within_signs
from lildask.solver.compiled.workspace import Workspace, sizes_of
from lildask.solver.tables import Tables


@inlined
def fill_basis(tables: Tables, work: Workspace) -> None:
    """The Chebyshev terms at ``work.indices``."""
    basis, scaled = work.basis, work.steps.column
    for index in range(len(tables.owner)):
        value = 1.0 / work.indices[index] if tables.reciprocal[index] else work.indices[index]
        scaled[index] = tables.scaling[index, 0] * value + tables.scaling[index, 1]
    for term in range(len(tables.recipe)):
        index, one_down = tables.recipe[term, 0], tables.recipe[term, 1]
        two_down = tables.recipe[term, 2]
        if two_down >= 0:
            basis[term] = 2.0 * scaled[index] * basis[one_down] - basis[two_down]
        elif index >= 0:
            basis[term] = scaled[index] * basis[one_down]
        else:
            basis[term] = 1.0


@inlined
def fill_columns(tables: Tables, work: Workspace) -> None:
    """Step 1: the columns of the linear model at ``work.indices``, in units of the noise."""
    fill_basis(tables, work)
    curve_count, channel_count = tables.term_count.shape
    for curve in range(curve_count):
        basis = view(work.basis, tables.first_term[curve])
        owner = tables.curve_owner[curve]
        for channel in range(channel_count):
            count = tables.term_count[curve, channel]
            if count == 0:
                continue  # the workspace starts at zero
            value = splat(tables.coefficients[curve, channel, 0])
            for term in range(1, count):
                value += tables.coefficients[curve, channel, term] * basis[term]
            logarithmic = tables.logarithmic[owner, channel]
            if logarithmic and curve == owner:
                value = exp(value)
            # The slope of a logarithm is multiplied by the response, whose column has the weights.
            chained, first = logarithmic and curve != owner, owner * tables.stokes_count
            weight = view(work.columns, (first, 0)) if chained else work.weight
            work.columns[curve * tables.stokes_count, channel] = value * weight[channel]
            if tables.stokes_count == 2:
                u_row = channel_count + channel
                cross = weight[u_row] if chained else work.cross[channel]
                own = work.columns[first + 1, u_row] if chained else weight[u_row]
                work.columns[2 * curve, u_row] = value * cross
                work.columns[2 * curve + 1, u_row] = value * own


@inlined
def fill_tableau(tables: Tables, work: Workspace) -> None:
    """The normal equations, summed only over the rows where both columns have something."""
    span, last = tables.row_span, len(tables.row_span) - 1
    for i in range(last + 1):
        first = work.data if i == last else view(work.columns, (i, 0))
        for j in range(min(i + 1, last)):
            second, total = view(work.columns, (j, 0)), splat(0.0)
            for row in range(max(span[i, 0], span[j, 0]), min(span[i, 1], span[j, 1])):
                total += first[row] * second[row]
            work.amplitudes.tableau[i, j] = total


@inlined
def linearise(tables: Tables, work: Workspace) -> Any:
    """Steps 1 and 3: fill ``work.amplitudes.solution`` and ``work.steps.tableau``. Returns χ²."""
    keep_loops_rolled()
    size, box = sizes_of(tables), work.amplitudes
    fill_columns(tables, work)
    fill_tableau(tables, work)
    solve_within_signs(box, size.columns + 1, tables.signed, work.included, tables.stokes_count)
    fill_index_tableau(tables, work)
    return fill_residuals(tables, work)


@inlined
def fill_residuals(tables: Tables, work: Workspace) -> Any:
    """``work.residuals``, over the variance, from ``work.amplitudes.solution``. Returns χ²."""
    size, box, chi2 = sizes_of(tables), work.amplitudes, splat(0.0)
    for row in range(size.rows):
        residual = work.data[row]
        for column in range(size.amplitudes):
            residual -= work.columns[column, row] * box.solution[column]
        chi2 += residual * residual
        work.residuals[row] = residual * work.weight[row]
    return chi2


@inlined
def along_index(tables: Tables, work: Workspace, index: int, other: int) -> Any:
    """The tableau's entry between an index and column `other`: derivative times amplitude."""
    box, stokes_count = work.amplitudes, tables.stokes_count
    total = splat(0.0)
    for stokes in range(stokes_count if tables.slope_curve[index] >= 0 else 0):
        column = tables.slope_curve[index] * stokes_count + stokes
        entry = box.tableau[max(column, other), min(column, other)]
        total += entry * box.solution[tables.owner[index] * stokes_count + stokes]
    return total


@inlined
def fill_index_tableau(tables: Tables, work: Workspace) -> None:
    """``work.steps.tableau``, from the full tableau with the amplitudes swept in."""
    count, stokes_count = len(tables.owner), tables.stokes_count
    for i in range(count):
        for j in range(i + 1):
            total = splat(0.0)
            for stokes in range(stokes_count if tables.slope_curve[j] >= 0 else 0):
                column = tables.slope_curve[j] * stokes_count + stokes
                amplitude = work.amplitudes.solution[tables.owner[j] * stokes_count + stokes]
                total += along_index(tables, work, i, column) * amplitude
            work.steps.tableau[i, j] = total
        work.steps.tableau[count, i] = along_index(tables, work, i, len(tables.row_span) - 1)
