"""Loops over a batch of pixels. Results come out as the rows of one float64 array."""

from typing import Any

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.bounded import MOST_ITERATIONS, ROUNDING, SHORTENING, TOLERANCE
from lildask.solver.compiled import steps
from lildask.solver.compiled.lanes import (
    LANES,
    bits,
    get_lane,
    kernel,
    lane_array,
    lowest_bit,
    set_lane,
    splat,
    sqrt,
    where,
)
from lildask.solver.compiled.workspace import (
    WORKSPACE_ARRAYS,
    Workspace,
    carve,
    load_tile,
    store_tile,
)
from lildask.solver.observations import ABSURD, Observations
from lildask.solver.tables import Booleans, Integers, Tables

#: What follows the amplitudes and the indices in the rows of a `bounded.Minimum`.
CHI2, OBJECTIVE, ITERATIONS, CONVERGED = range(4)
_PROMISE = 4


@kernel
def minimise(
    tables: Tables,
    observed: Observations,
    included: Booleans,
    pixels: Integers,
    result: Floats,
    memory: Floats,
    stride: int,
) -> None:
    """Search `pixels`, from the indices in `result`.

    A lane takes the next pixel as soon as its own has converged, so none waits for a slow one.
    """
    work = carve(memory, stride)
    best = lane_array(memory[WORKSPACE_ARRAYS], 0)
    step = lane_array(memory[WORKSPACE_ARRAYS + 1], 0)
    pixel_in = memory[WORKSPACE_ARRAYS + 2]
    first_index = len(tables.signed) * tables.stokes_count
    taken, busy, finished = 0, 0, (1 << LANES) - 1
    while True:
        while finished:
            lane = lowest_bit(finished)
            finished &= finished - 1
            if busy >> lane & 1:
                pixel = int(pixel_in[lane])
                for row in range(len(result)):
                    result[row, pixel] = get_lane(best, row, lane)
                busy ^= 1 << lane
            if taken < len(pixels):
                pixel = pixel_in[lane] = pixels[taken]
                taken, busy = taken + 1, busy | 1 << lane
                for row in range(len(observed.data)):
                    set_lane(work.data, row, lane, observed.data[row, pixel])
                    set_lane(work.weight, row, lane, observed.weight[row, pixel])
                for row in range(len(observed.cross)):
                    set_lane(work.cross, row, lane, observed.cross[row, pixel])
                for row in range(len(included)):
                    set_lane(work.included, row, lane, included[row, pixel])
                for index in range(len(tables.owner)):
                    set_lane(work.indices, index, lane, result[first_index + index, pixel])
                set_lane(best, first_index + len(tables.owner) + ITERATIONS, lane, 0.0)
        if not busy:
            return
        finished = _iterate(tables, work, best, step) & busy


@kernel
def _iterate(tables: Tables, work: Workspace, best: Any, step: Any) -> int:
    """One iteration of `bounded.minimise` in every lane. Returns the lanes that are finished."""
    first_index = len(tables.signed) * tables.stokes_count
    tail = first_index + len(tables.owner)
    steps.expand(tables, work)
    chi2 = steps.solve_amplitudes(tables, work)
    steps.fill_index_tableau(tables, work)
    promise = steps.step_indices(tables, work)
    objective = chi2 + steps.prior_terms(tables, work)

    better = (best[tail + ITERATIONS] < 1.0) | (objective < best[tail + OBJECTIVE])
    for column in range(first_index):
        best[column] = where(better, work.amplitudes.solution[column], best[column])
    for index in range(len(tables.owner)):
        at = best[first_index + index] = where(
            better, work.indices[index], best[first_index + index]
        )
        move = step[index] = where(better, work.steps.solution[index], SHORTENING * step[index])
        lower, upper = tables.lower[index], tables.upper[index]
        inside = where(move >= upper - at, upper, at + move)
        work.indices[index] = where(move <= lower - at, lower, inside)
    best[tail + CHI2] = where(better, chi2, best[tail + CHI2])
    lowest = best[tail + OBJECTIVE] = where(better, objective, best[tail + OBJECTIVE])
    promise = best[tail + _PROMISE] = where(better, promise, SHORTENING * best[tail + _PROMISE])
    best[tail + ITERATIONS] += 1.0

    power = splat(0.0)
    for row in range(tables.row_span[-1, 1]):
        power += work.data[row] * work.data[row]
    goes_on = promise > TOLERANCE * where(lowest < 1.0, lowest, 1.0) + ROUNDING * power
    best[tail + CONVERGED] = where(goes_on, 0.0, 1.0)
    return bits(~goes_on | (best[tail + ITERATIONS] >= MOST_ITERATIONS))


@kernel
def _load(work: Workspace, observed: Observations, included: Any, indices: Any, first: int) -> None:
    load_tile(work.data, observed.data, first)
    load_tile(work.weight, observed.weight, first)
    load_tile(work.cross, observed.cross, first)
    load_tile(work.included, included, first)
    load_tile(work.indices, indices, first)


@kernel
def _append_index_tableau(work: Workspace, size: int, rows: Any, offset: int) -> None:
    for i in range(size):
        for j in range(size):
            rows[offset + i * size + j] = work.steps.tableau[max(i, j), min(i, j)]


@kernel
def linearise(
    tables: Tables,
    observed: Observations,
    included: Booleans,
    indices: Floats,
    result: Floats,
    memory: Floats,
    stride: int,
) -> None:
    """The rows of a `linear_model.Linearised`."""
    work = carve(memory, stride)
    rows = lane_array(memory[WORKSPACE_ARRAYS], 0)
    column_count = len(tables.signed) * tables.stokes_count
    for first in range(0, result.shape[1], LANES):
        _load(work, observed, included, indices, first)
        steps.expand(tables, work)
        rows[column_count] = steps.solve_amplitudes(tables, work)
        for column in range(column_count):
            rows[column] = work.amplitudes.solution[column]
        steps.fill_index_tableau(tables, work)
        _append_index_tableau(work, len(indices) + 1, rows, column_count + 1)
        store_tile(result, first, rows)


@kernel
def fisher(
    tables: Tables,
    observed: Observations,
    included: Booleans,
    indices: Floats,
    amplitudes: Floats,
    prior: Floats,
    alone: bool,
    result: Floats,
    memory: Floats,
    stride: int,
) -> None:
    """The rows of a `fisher.Errors` if each pixel stands `alone`, or else of a `Curvature`."""
    work = carve(memory, stride)
    rows = lane_array(memory[WORKSPACE_ARRAYS], 0)
    lever = lane_array(memory[WORKSPACE_ARRAYS + 1], 0)
    lever_count = len(amplitudes) * len(indices)
    for first in range(0, result.shape[1], LANES):
        _load(work, observed, included, indices, first)
        load_tile(work.amplitudes.solution, amplitudes, first)
        steps.expand(tables, work)
        steps.invert_amplitudes(tables, work, rows, lever)
        if alone:
            steps.marginalise(tables, work, prior, rows, lever)
            for row in range(len(result)):
                rows[row] = sqrt(rows[row])
        else:
            for row in range(lever_count):
                rows[len(amplitudes) + row] = lever[row]
            _append_index_tableau(work, len(indices), rows, len(amplitudes) + lever_count)
        store_tile(result, first, rows)


@kernel
def whiten(signal: Any, variance: Any, pixels: Integers, data: Floats, weight: Floats) -> None:
    """`observations.whiten` of some `pixels`, for noise without correlations."""
    for row in range(len(data)):
        values, weights = data[row], weight[row]
        for position in range(len(pixels)):
            values[position] = signal[row, np.uint64(pixels[position])]
            weights[position] = variance[row, np.uint64(pixels[position])]
        for position in range(len(pixels)):
            value, noise = values[position], weights[position]
            valid = (abs(value) < ABSURD) & (noise > 0) & (noise < ABSURD)
            scale = 1 / np.sqrt(noise)
            values[position] = value * scale if valid else 0.0
            weights[position] = scale if valid else 0.0


@kernel
def scatter(target: Any, pixels: Integers, source: Floats) -> None:
    """``target[:, pixels] = source``, to float32."""
    for row in range(len(source)):
        for position in range(len(pixels)):
            target[row, np.uint64(pixels[position])] = source[row, position]
