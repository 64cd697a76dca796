"""The twin of `solver.bounded`: a search in every lane."""

from typing import Any

import numpy as np

from lildask.solver.bounded import (
    MOST_ITERATIONS,
    MOST_OVERSHOOT,
    ROUNDING,
    SHORTENING,
    SLOW,
    TOLERANCE,
)
from lildask.solver.compiled.lanes import (
    LANES,
    bits,
    get_lane,
    inlined,
    kernel,
    lowest_bit,
    set_lane,
    splat,
    view,
    where,
)
from lildask.solver.compiled.linear_model import linearise
from lildask.solver.compiled.tableau import solve_within_bounds
from lildask.solver.compiled.workspace import (
    CHI2,
    CONVERGED,
    ITERATIONS,
    OBJECTIVE,
    PROMISE,
    LaneArray,
    Workspace,
    sizes_of,
)
from lildask.solver.tables import Integers, Tables


@kernel
def minimise(
    tables: Tables,
    work: Workspace,
    records: LaneArray,
    minima: LaneArray,
    wanted: Integers,
    pixel_in: Integers,
) -> None:
    """Fill `minima` (tile, row) from `records` (tile, row), in the lanes set in each of `wanted`.

    A lane takes the next pixel as soon as its own has converged, so none waits for a slow one.
    """
    size = sizes_of(tables)
    tail = view(work.best, size.amplitudes + size.indices)
    tile, waiting, busy, idle = -1, 0, 0, (1 << LANES) - 1
    while True:
        while idle:
            while not waiting and tile + 1 < len(wanted):
                tile += 1
                waiting = wanted[tile]
            if not waiting:
                break
            lane, source = lowest_bit(idle), lowest_bit(waiting)
            idle, waiting, busy = idle & (idle - 1), waiting & (waiting - 1), busy | 1 << lane
            pixel_in[lane] = tile * LANES + source
            _copy_lane(work.data, lane, view(records, (tile, 0)), source, size.record)
            set_lane(tail, ITERATIONS, lane, 0.0)
        if not busy:
            return
        finished = _iterate(tables, work) & busy
        idle, busy = idle | finished, busy & ~finished
        while finished:
            lane = lowest_bit(finished)
            finished &= finished - 1
            home = view(minima, (pixel_in[lane] // LANES, 0))
            _copy_lane(home, pixel_in[lane] % LANES, work.best, lane, size.minimum - 1)


@inlined
def _copy_lane(target: LaneArray, to: int, source: LaneArray, lane: int, count: int) -> None:
    for row in range(0, count - 1, 2):
        set_lane(target, row, to, get_lane(source, row, lane))
        set_lane(target, row + 1, to, get_lane(source, row + 1, lane))
    set_lane(target, count - 1, to, get_lane(source, count - 1, lane))


@inlined
def _iterate(tables: Tables, work: Workspace) -> int:
    """One iteration in every lane. Returns the lanes that are finished."""
    size, best = sizes_of(tables), work.best
    indices, tail = view(best, size.amplitudes), view(best, size.amplitudes + size.indices)
    fresh = tail[ITERATIONS] < 1.0
    lowest = where(fresh, np.inf, tail[OBJECTIVE])

    chi2 = linearise(tables, work)
    objective = chi2 + _add_priors(tables, work)
    factor = where(objective > SLOW * lowest, _overshoot(work, size.indices), 1.0)
    promise = _step_indices(tables, work, factor)

    better = fresh | (objective < lowest)
    for column in range(size.amplitudes):
        best[column] = where(better, work.amplitudes.solution[column], best[column])
    for i in range(size.indices):
        work.gradient[i] = where(better, work.unswept[size.indices, i], work.gradient[i])
        at = indices[i] = where(better, work.indices[i], indices[i])
        step = work.step[i] = where(better, work.steps.solution[i], SHORTENING * work.step[i])
        lower, upper = tables.lower[i], tables.upper[i]
        work.indices[i] = where(
            step <= lower - at, lower, where(step >= upper - at, upper, at + step)
        )
    tail[CHI2] = where(better, chi2, tail[CHI2])
    lowest = tail[OBJECTIVE] = where(better, objective, lowest)
    promise = tail[PROMISE] = where(better, promise, SHORTENING * tail[PROMISE])
    tail[ITERATIONS] += 1.0

    power = splat(0.0)
    for row in range(size.rows):
        power += work.data[row] * work.data[row]
    goes_on = promise > TOLERANCE * where(lowest < 1.0, lowest, 1.0) + ROUNDING * power
    tail[CONVERGED] = where(goes_on, 0.0, 1.0)
    return bits(~goes_on | (tail[ITERATIONS] >= MOST_ITERATIONS))


@inlined
def _add_priors(tables: Tables, work: Workspace) -> Any:
    """Add the Gaussian priors to the indices' tableau. Returns their terms of the objective."""
    tableau, count, total = work.steps.tableau, len(tables.owner), splat(0.0)
    for i in range(count):
        weight = tables.prior_weight[i]
        if weight > 0:
            offset = tables.prior_mean[i] - work.indices[i]
            tableau[i, i] += weight
            tableau[count, i] += weight * offset
            total += weight * offset * offset
    return total


@inlined
def _overshoot(work: Workspace, count: int) -> Any:
    tableau, expected, found = work.steps.tableau, splat(0.0), splat(0.0)
    for i in range(count):
        push = tableau[i, i] * work.step[i]
        for j in range(i):
            push += 2.0 * tableau[i, j] * work.step[j]
        expected += work.step[i] * push
        found += work.step[i] * (work.gradient[i] - tableau[count, i])
    ratio = found / expected
    return where(ratio > MOST_OVERSHOOT, MOST_OVERSHOOT, where(ratio > 1.0, ratio, 1.0))


@inlined
def _step_indices(tables: Tables, work: Workspace, overshoot: Any) -> Any:
    """Step 2: fill ``work.steps.solution``, and return the fall in χ² that it promises."""
    box, unswept, count = work.steps, work.unswept, len(tables.owner)
    for i in range(count):
        box.lower[i] = tables.lower[i] - work.indices[i] if tables.is_free[i] else splat(0.0)
        box.upper[i] = tables.upper[i] - work.indices[i] if tables.is_free[i] else splat(0.0)
        unswept[count, i] = box.tableau[count, i]
        for j in range(i + 1):
            unswept[i, j] = box.tableau[i, j] = overshoot * box.tableau[i, j]
    solve_within_bounds(box, count)
    promise = splat(0.0)
    for i in range(count):
        slope = 2.0 * unswept[count, i] - unswept[i, i] * box.solution[i]
        for j in range(i):
            slope -= 2.0 * unswept[i, j] * box.solution[j]
        promise += box.solution[i] * slope
    return promise
