"""The twin of `reference.paper`: its search in every lane."""

from typing import Any

import numpy as np

from lildask._typing import Floats
from lildask.solver.compiled.lanes import (
    LANES,
    bits,
    get_lane,
    inlined,
    kernel,
    mask_of,
    set_lane,
    splat,
    view,
    where,
)
from lildask.solver.compiled.linear_model import fill_columns, fill_residuals, fill_tableau
from lildask.solver.compiled.tableau import sweep
from lildask.solver.compiled.transfer import ALL_LANES, Queue, admit, deliver
from lildask.solver.compiled.workspace import (
    CHI2,
    CONVERGED,
    ITERATIONS,
    OBJECTIVE,
    LaneArray,
    Workspace,
    sizes_of,
)
from lildask.solver.reference.bounded import MOST_ITERATIONS
from lildask.solver.reference.paper import FAINT_LINE, REST, SHRINK, SMALL_CHANGE, SMALL_CHI2, Guide
from lildask.solver.reference.tableau import SINGULAR
from lildask.solver.tables import Tables


@kernel
def minimise(tables: Tables, guide: Guide, work: Workspace, queue: Queue, limits: Floats) -> None:
    """Fill the minima of the pixels that `queue` wants. This method makes no jumps."""
    size = sizes_of(tables)
    for tile in range(len(queue.wanted)):
        if queue.wanted[tile]:
            _guess_indices(tables, guide, work, view(queue.records, (tile, 0)))
    tile, waiting, busy = -1, 0, 0
    while True:
        admitted, tile, waiting = admit(queue, size, work, ALL_LANES & ~busy, tile, waiting)
        busy |= admitted
        if not busy:
            return
        finished = _iterate(tables, guide, work, mask_of(admitted)) & busy
        deliver(queue, size, work, finished)
        busy &= ~finished


@inlined
def _fill_excess(guide: Guide, channels: int, record: LaneArray, excess: LaneArray) -> None:
    """Step 0: the data in K_CMB, less the least of the CMB channels. 0 where they are missing."""
    data, weight, cmb = record, view(record, channels), splat(np.inf)
    for position in range(len(guide.cmb_channels)):
        reading = data[guide.cmb_channels[position]] / weight[guide.cmb_channels[position]]
        cmb = where(reading < cmb, reading, cmb)
    cmb = where(cmb < np.inf, cmb, 0.0)
    for channel in range(channels):
        excess[channel] = where(weight[channel] > 0.0, data[channel] / weight[channel] - cmb, 0.0)


@inlined
def _guess_indices(tables: Tables, guide: Guide, work: Workspace, record: LaneArray) -> None:
    size, excess = sizes_of(tables), work.residuals
    indices = view(record, size.record - size.indices)
    _fill_excess(guide, size.channels, record, excess)
    for i in range(size.indices):
        if tables.is_free[i]:
            indices[i] = (tables.lower[i] + tables.upper[i]) / 2
    for colour in range(len(guide.colours)):
        i = guide.colours[colour, 0]
        for lane in range(LANES):
            first = get_lane(excess, guide.colours[colour, 1], lane)
            second = get_lane(excess, guide.colours[colour, 2], lane)
            if first * second > 0:
                value = _interpolate(guide.colour_curves, colour, np.log(first / second))
                set_lane(indices, i, lane, min(max(value, tables.lower[i]), tables.upper[i]))


@inlined
def _interpolate(curves: Floats, colour: int, at: float) -> float:
    low, high = 0, curves.shape[2] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curves[colour, 0, middle] <= at else (low, middle)
    share = (at - curves[colour, 0, low]) / (curves[colour, 0, high] - curves[colour, 0, low])
    rise = curves[colour, 1, high] - curves[colour, 1, low]
    return curves[colour, 1, low] + min(max(share, 0.0), 1.0) * rise


@inlined
def _guess_amplitudes(tables: Tables, guide: Guide, work: Workspace, fresh: Any) -> None:
    size, excess, amplitudes = sizes_of(tables), work.residuals, work.amplitudes.solution
    _fill_excess(guide, size.channels, work.data, excess)
    for k in range(size.components):
        response, reading = splat(0.0), splat(0.0)
        for channel in range(size.channels):
            own = abs(work.columns[k, channel])
            reading = where(own > response, excess[channel] * work.weight[channel], reading)
            response = where(own > response, own, response)
        guess = where(response > 0.0, where(reading > 1.0, reading, 1.0) / response, 0.0)
        amplitudes[k] = where(fresh, guess, amplitudes[k])
        work.resting[k] = where(fresh, 0.0, work.resting[k])


@inlined
def _iterate(tables: Tables, guide: Guide, work: Workspace, fresh: Any) -> int:
    """Steps 3, 4 and 2 in every lane, after step 0 in the `fresh`. Returns those finished."""
    size, box, best = sizes_of(tables), work.amplitudes, work.best
    tail = view(best, size.tail)
    fill_columns(tables, work)
    fill_tableau(tables, work)
    if bits(fresh):
        _guess_amplitudes(tables, guide, work, fresh)
    for column in range(size.columns):
        box.floor[column], box.in_fit[column] = SINGULAR * box.tableau[column, column], 0.0
    _sweep_active(tables, work)
    _take_amplitudes(tables, guide, work)
    chi2 = fill_residuals(tables, work)

    lowest = where(fresh, np.inf, tail[CHI2])
    better = chi2 < lowest
    for k in range(size.amplitudes):
        best[k] = where(better, box.solution[k], best[k])
    for i in range(size.indices):
        best[size.amplitudes + i] = where(
            better | fresh, work.indices[i], best[size.amplitudes + i]
        )
    tail[CHI2] = tail[OBJECTIVE] = where(better, chi2, lowest)
    tail[ITERATIONS] = where(fresh, 0.0, tail[ITERATIONS] + 1.0)
    change = where(fresh, np.inf, abs(chi2 - work.history[0]))
    done = (chi2 < SMALL_CHI2) | (change < SMALL_CHANGE) & (work.history[1] < SMALL_CHANGE)
    work.history[0], work.history[1], tail[CONVERGED] = chi2, change, where(done, 1.0, 0.0)

    _sweep_active(tables, work)
    _step_indices(tables, work)
    return bits(done | (tail[ITERATIONS] >= MOST_ITERATIONS))


@inlined
def _sweep_active(tables: Tables, work: Workspace) -> None:
    """Have in the fit just the components that are included and not resting."""
    size, box = sizes_of(tables), work.amplitudes
    for k in range(size.components):
        active = (work.included[k] > 0.0) & (work.resting[k] < 1.0)
        is_in = box.in_fit[k] > 0.0
        flips = is_in & ~active | ~is_in & active & (box.tableau[k, k] > box.floor[k])
        if bits(flips):
            box.in_fit[k] = where(flips, 1.0 - box.in_fit[k], box.in_fit[k])
            sweep(box, size.columns + 1, k, flips)


@inlined
def _take_amplitudes(tables: Tables, guide: Guide, work: Workspace) -> None:
    """Section 2.1 (iii): an amplitude shrinks rather than go negative, and a faint line rests."""
    size, box = sizes_of(tables), work.amplitudes
    for k in range(size.components):
        solved = where(box.in_fit[k] > 0.0, box.tableau[size.columns, k], 0.0)
        if guide.can_rest[k]:
            peak = work.columns[k, 0]
            for channel in range(1, size.channels):
                peak = where(work.columns[k, channel] > peak, work.columns[k, channel], peak)
            rests = work.resting[k] > 0.0
            starts = ~rests & (solved * peak < FAINT_LINE)
            work.resting[k] = where(starts, REST, where(rests, work.resting[k] - 1.0, 0.0))
            solved = where(starts, 0.0, solved)
        elif not tables.signed[k]:
            solved = where(solved < 0.0, SHRINK * box.solution[k], solved)
        box.solution[k] = solved


@inlined
def _step_indices(tables: Tables, work: Workspace) -> None:
    """Step 2: solve for all parameters, but update only the indices, clipped to their bounds."""
    size, box = sizes_of(tables), work.amplitudes
    for i in range(size.indices):
        if tables.is_free[i]:
            k, column = tables.owner[i], tables.slope_curve[i]
            moves = (work.included[k] > 0.0) & (abs(box.solution[k]) > 0.0)
            moves = moves & (box.tableau[column, column] > box.floor[column])
            box.in_fit[column] = where(moves, 1.0, 0.0)
            sweep(box, size.columns + 1, column, moves)
    for i in range(size.indices):
        if not tables.is_free[i]:
            continue
        column, lower, upper = tables.slope_curve[i], tables.lower[i], tables.upper[i]
        step = box.tableau[size.columns, column] / box.solution[tables.owner[i]]
        moved = work.indices[i] + where(box.in_fit[column] > 0.0, step, 0.0)
        work.indices[i] = where(moved < lower, lower, where(moved > upper, upper, moved))
