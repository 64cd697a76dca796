"""The twin of `reference.patches`: what each cell's pixels say of its shared indices."""

from typing import Any

import numpy as np

from lildask._typing import Floats
from lildask.solver.compiled.lanes import (
    LANES,
    get_lane,
    inlined,
    kernel,
    set_lane,
    splat,
    view,
    where,
)
from lildask.solver.compiled.linear_model import (
    along_index,
    fill_columns,
    fill_index_tableau,
    fill_tableau,
)
from lildask.solver.compiled.tableau import solve_within_signs, sweep_in
from lildask.solver.compiled.transfer import count_data, load_tile, observe, store_tile
from lildask.solver.compiled.workspace import LaneArray, Sizes, Workspace, carve, copy, sizes_of
from lildask.solver.observations import ABSURD, Chunk
from lildask.solver.problem import Choices
from lildask.solver.reference.bounded import TOLERANCE
from lildask.solver.reference.patches import BOUND_MARGIN, Point
from lildask.solver.tables import Integers, Tables


def scratch_length(size: Sizes, row_count: int) -> int:
    """How many `Lanes` `add_pixels` takes beyond a workspace."""
    return 2 * row_count + size.indices + (size.columns + 1) ** 2


@kernel
def add_pixels(
    tables: Tables,
    choices: Choices,
    chunk: Chunk,
    point: Point,
    pixels: Integers,
    totals: Floats,
    levers: Any,
    memory: Floats,
) -> None:
    """Add `pixels` to `totals` (cell, row) and, for the errors, fill their `levers`."""
    size, work, count = sizes_of(tables), carve(tables, memory), totals.shape[1]
    rows, others = work.rest, view(work.rest, count)
    scratch = view(others, size.indices)
    for first in range(0, len(pixels), LANES):
        own = pixels[first : first + LANES]
        observe(size, work, chunk, own)
        load_tile(others, chunk.fixed, own)
        data_count = count_data(work.weight, size.rows)
        usable = _set_indices(tables, work, point, others, own) & (data_count >= choices.least_data)
        if len(point.included):
            load_tile(work.included, point.included, own)
            usable = count_data(work.included, size.components) > 0.0
        if len(point.amplitudes):
            load_tile(work.amplitudes.solution, point.amplitudes, own)
            _for_errors(tables, work, point.shared, rows, scratch)
            store_tile(levers, own, scratch)
        else:
            _best_candidate(tables, choices, work, point, rows, count, scratch)
        rows[1] += data_count
        rows[0] = where(usable, rows[0], np.nan)
        for lane in range(len(own)):
            if get_lane(rows, 0, lane) < ABSURD:
                cell = np.uint64(point.cell_of[np.uint64(own[lane])])
                for row in range(count):
                    totals[cell, np.uint64(row)] += get_lane(rows, row, lane)


@inlined
def _is_own(tables: Tables, shared: Integers, index: int) -> bool:
    for position in range(len(shared)):
        if shared[position] == index:
            return False
    return tables.is_free[index]


@inlined
def _set_indices(
    tables: Tables, work: Workspace, point: Point, others: LaneArray, pixels: Integers
) -> Any:
    """Fill ``work.indices``. Returns where those that are not shared lie within their bounds."""
    within, position = splat(1.0) > 0.0, 0
    for i in range(len(tables.owner)):
        if position < len(point.shared) and point.shared[position] == i:
            work.indices[i] = tables.start[i]
            for lane in range(len(pixels)):
                cell = np.uint64(point.cell_of[np.uint64(pixels[lane])])
                set_lane(work.indices, i, lane, point.values[np.uint64(position), cell])
            position += 1
        else:
            value, lower, upper = others[i - position], tables.lower[i], tables.upper[i]
            inside = (value >= lower) & (value <= upper)
            edge = where(value < lower, lower, where(value > upper, upper, tables.start[i]))
            work.indices[i], within = where(inside, value, edge), within & inside
    return within


@inlined
def _best_candidate(
    tables: Tables,
    choices: Choices,
    work: Workspace,
    point: Point,
    best: LaneArray,
    count: int,
    scratch: LaneArray,
) -> None:
    """The rows of the model that is given, or else of the candidate that pays best."""
    size, tableau, unswept = sizes_of(tables), work.amplitudes.tableau, view(scratch, count)
    options = 1 if len(point.included) else len(choices.candidates)
    fill_columns(tables, work)
    fill_tableau(tables, work)
    for candidate in range(options):
        for i in range(size.columns + 1 if options > 1 else 0):
            row, kept = view(tableau, (i, 0)), view(unswept, i * (i + 1) // 2)
            copy(row if candidate else kept, kept if candidate else row, i + 1)
        penalty = splat(0.0)
        for k in range(size.components):
            if not len(point.included):
                work.included[k] = 1.0 if choices.candidates[candidate, k] else 0.0
            penalty += point.thresholds[k] * work.included[k]
        rows = scratch if candidate else best
        _for_step(tables, work, point.shared, rows)
        rows[0] += penalty
        wins = rows[0] < best[0]
        for position in range(count if candidate else 0):
            best[position] = where(wins, rows[position], best[position])


@inlined
def _for_step(tables: Tables, work: Workspace, shared: Integers, rows: LaneArray) -> None:
    size, box, steps = sizes_of(tables), work.amplitudes, work.steps
    solve_within_signs(box, size.columns + 1, tables.signed, work.included, tables.stokes_count)
    fill_index_tableau(tables, work)
    objective = splat(0.0)
    for row in range(size.rows):
        residual = work.data[row]
        for column in range(size.amplitudes):
            residual -= work.columns[column, row] * box.solution[column]
        objective += residual * residual
    for i in range(size.indices):
        steps.in_fit[i] = 0.0
        if _is_own(tables, shared, i):
            offset, weight = tables.prior_mean[i] - work.indices[i], tables.prior_weight[i]
            steps.tableau[i, i] += weight
            steps.tableau[size.indices, i] += weight * offset
            objective += weight * offset * offset
            margin = BOUND_MARGIN * (tables.upper[i] - tables.lower[i])
            target = work.indices[i] + steps.tableau[size.indices, i] / steps.tableau[i, i]
            moves = (target > tables.lower[i] + margin) & (target < tables.upper[i] - margin)
            steps.in_fit[i] = where(moves, 1.0, 0.0)
    gradient, left = steps.solution, splat(0.0)
    copy(gradient, view(steps.tableau, (size.indices, 0)), size.indices)
    sweep_in(steps, size.indices + 1, size.indices)
    for i in range(size.indices):
        left += where(steps.in_fit[i] > 0.0, gradient[i] * steps.tableau[size.indices, i], 0.0)
    rows[0] = objective - where(left < TOLERANCE, left, TOLERANCE)
    _fill_rows(tables, work, shared, rows)


@kernel
def _for_errors(
    tables: Tables, work: Workspace, shared: Integers, rows: LaneArray, levers: LaneArray
) -> None:
    size, steps = sizes_of(tables), work.steps
    fill_columns(tables, work)
    fill_tableau(tables, work)
    for column in range(size.amplitudes):
        work.amplitudes.in_fit[column] = work.included[column >> (tables.stokes_count - 1)]
    sweep_in(work.amplitudes, size.columns + 1, size.amplitudes)
    for index in range(size.indices):
        for column in range(size.amplitudes):
            work.lever[index, column] = along_index(tables, work, index, column)
    fill_index_tableau(tables, work)
    own_count = 0
    for i in range(size.indices):
        steps.in_fit[i] = 0.0
        if _is_own(tables, shared, i):
            steps.in_fit[i], own_count = 1.0, own_count + 1
            steps.tableau[i, i] += tables.prior_information[i]
    sweep_in(steps, size.indices + 1, size.indices)
    for position in range(len(shared)):
        index, out = shared[position], view(levers, position * (size.amplitudes + own_count))
        copy(out, view(work.lever, (index, 0)), size.amplitudes)
        row = size.amplitudes
        for i in range(size.indices):
            if _is_own(tables, shared, i):
                follows = out[row] = steps.tableau[max(i, index), min(i, index)]
                row += 1
                for column in range(size.amplitudes):
                    out[column] -= follows * work.lever[i, column]
    rows[0] = 0.0
    _fill_rows(tables, work, shared, rows)


@inlined
def _fill_rows(tables: Tables, work: Workspace, shared: Integers, rows: LaneArray) -> None:
    """All but the objective, and the count of the data."""
    box, steps, count = work.amplitudes, work.steps.tableau, len(shared)
    rows[1] = -tables.stokes_count * count_data(work.included, len(tables.signed))
    triangle = view(rows, 2 + 3 * count)
    for position in range(count):
        index = shared[position]
        owner, variance, power = tables.owner[index], splat(0.0), splat(0.0)
        for column in range(owner * tables.stokes_count, (owner + 1) * tables.stokes_count):
            variance -= box.tableau[column, column]
            power += box.solution[column] * box.solution[column]
        rows[2 + position] = steps[len(tables.owner), index]
        rows[2 + count + position] = where(power > 0.0, variance / power, 0.0) * steps[index, index]
        rows[2 + 2 * count + position] = work.included[owner]
        for other in range(position + 1):
            triangle[position * (position + 1) // 2 + other] = steps[index, shared[other]]
