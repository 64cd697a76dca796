"""The twin of `reference.bounded`: a search in every lane."""

from typing import Any

import numpy as np

from lildask._typing import Floats
from lildask.solver.compiled.lanes import (
    bits,
    get_lane,
    inlined,
    is_single,
    kernel,
    lowest_bit,
    mask_of,
    set_lane,
    splat,
    view,
    where,
)
from lildask.solver.compiled.linear_model import linearise
from lildask.solver.compiled.tableau import solve_within_bounds
from lildask.solver.compiled.transfer import ALL_LANES, Queue, admit, data_power, deliver, home_of
from lildask.solver.compiled.workspace import (
    CHI2,
    CONVERGED,
    ITERATIONS,
    OBJECTIVE,
    Workspace,
    sizes_of,
)
from lildask.solver.reference.bounded import (
    LEAST_GAIN,
    LEAST_OVERSHOOT,
    MOST_ITERATIONS,
    MOST_REVIVALS,
    ROUNDING,
    SHORTENING,
    SLOW,
    SLOW_FROM,
    STRICTER,
    TOLERANCE,
)
from lildask.solver.reference.paper import Guide
from lildask.solver.tables import Tables

# In single precision, a promise may be off by this share, and by this times the data's power more.
_MARGIN, _MARGIN_BY_POWER = 0.02, 3e-6
_SINGLE_ROUNDING = 1e-12


@kernel
def minimise(tables: Tables, guide: Guide, work: Workspace, queue: Queue, limits: Floats) -> None:
    """Fill the minima of the pixels that `queue` wants. `limits` are those of the jumps."""
    size = sizes_of(tables)
    tail, limits = view(work.best, size.tail), limits[: len(tables.jumps)]
    first_limit = limits[0] if len(limits) else np.inf
    zero: Any = np.int64(0)  # for a literal 0, numba would compile each step a second time
    tile, waiting, busy, restarted, again = zero - 1, zero, zero, zero, zero
    while True:
        admitted, tile, waiting = admit(queue, size, work, ALL_LANES & ~busy, tile, waiting)
        busy |= admitted
        if not busy:
            return
        finished = _iterate(tables, work, mask_of(admitted | again)) & busy
        in_doubt = finished & (
            restarted | bits(tail[OBJECTIVE] > first_limit) | _revivable(tables, work)
        )
        deliver(queue, size, work, finished & ~in_doubt)
        again = _start_again(tables, work, queue, limits, in_doubt, restarted) if in_doubt else 0
        busy, restarted = busy & ~finished | again, restarted & ~finished | again


@inlined
def _iterate(tables: Tables, work: Workspace, fresh: Any) -> int:
    """One iteration in every lane, the first in those that are `fresh`. Returns those finished."""
    size, best = sizes_of(tables), work.best
    indices, tail = view(best, size.amplitudes), view(best, size.tail)
    lowest = where(fresh, np.inf, tail[OBJECTIVE])

    chi2 = linearise(tables, work)
    objective = chi2 + _add_priors(tables, work)
    overshot, excess = _find_overshoot(tables, work)
    overshot = overshot & (objective > SLOW * lowest)
    better = fresh | (objective < lowest)
    _keep_if(better, tables, work)
    _probe(better, tables, work)
    if bits(overshot):
        _add_missed_curvature(tables, work, overshot, excess)
    promise = step_indices(tables, work)

    for i in range(size.indices):
        at = indices[i] = where(better, work.indices[i], indices[i])
        step = work.step[i] = where(better, work.steps.solution[i], SHORTENING * work.step[i])
        work.indices[i] = take_step(tables, i, at, step)
    tail[CHI2] = where(better, chi2, tail[CHI2])
    lowest = tail[OBJECTIVE] = where(better, objective, lowest)
    promise = work.history[0] = where(better, promise, SHORTENING * work.history[0])
    tail[ITERATIONS] = where(fresh, 1.0, tail[ITERATIONS] + 1.0)

    tolerance = TOLERANCE * where(lowest < 1.0, lowest, 1.0)
    power = data_power(size, work)
    margin, noise = splat(0.0), ROUNDING * power
    if is_single(power):  # it stops, unconverged, where rounding might decide whether to go on
        margin, noise = _MARGIN + _MARGIN_BY_POWER * power, _SINGLE_ROUNDING * power
    aim = tolerance * where(tail[ITERATIONS] >= SLOW_FROM, STRICTER, 1.0)
    goes_on = promise > aim * (1 + margin) + noise
    tail[CONVERGED] = where(promise > tolerance * (1 - margin) + noise, 0.0, 1.0)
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
def _find_overshoot(tables: Tables, work: Workspace) -> tuple[Any, Any]:
    """Where the last step overshot, and by how much. ``work.steps.column`` is the missed pull."""
    size, box, total, excess = sizes_of(tables), work.steps, splat(0.0), splat(0.0)
    gradient = view(work.best, size.tail - size.indices)
    for i in range(size.indices):
        expected = splat(0.0)
        for j in range(size.indices):
            expected += box.tableau[max(i, j), min(i, j)] * work.step[j]
        missed = box.column[i] = gradient[i] - box.tableau[size.indices, i] - expected
        total += work.step[i] * expected
        excess += work.step[i] * missed
    return excess > LEAST_OVERSHOOT * abs(total), excess


@inlined
def _add_missed_curvature(tables: Tables, work: Workspace, overshot: Any, excess: Any) -> None:
    box, inverse = work.steps, 1.0 / excess
    for i in range(len(tables.owner)):
        for j in range(i + 1):
            box.tableau[i, j] += where(overshot, box.column[i] * box.column[j] * inverse, 0.0)


@inlined
def _keep_if(better: Any, tables: Tables, work: Workspace) -> None:
    """Make the amplitudes and the indices' tableau those of the minimum."""
    size, best = sizes_of(tables), work.best
    for column in range(size.amplitudes):
        best[column] = where(better, work.amplitudes.solution[column], best[column])
    row = size.amplitudes + size.indices
    for i in range(size.indices + 1):
        for j in range(min(i + 1, size.indices)):
            best[row] = where(better, work.steps.tableau[i, j], best[row])
            row += 1


@inlined
def step_indices(tables: Tables, work: Workspace) -> Any:
    """Step 2: fill ``work.steps.solution``, and return the fall in χ² that it promises."""
    box, unswept, count = work.steps, work.unswept, len(tables.owner)
    for i in range(count):
        box.lower[i] = step_to(tables, i, work.indices[i], tables.lower[i])
        box.upper[i] = step_to(tables, i, work.indices[i], tables.upper[i])
        unswept[count, i] = box.tableau[count, i]
        for j in range(i + 1):
            unswept[i, j] = box.tableau[i, j]
    solve_within_bounds(box, count)
    promise = splat(0.0)
    for i in range(count):
        slope = 2.0 * unswept[count, i] - unswept[i, i] * box.solution[i]
        for j in range(i):
            slope -= 2.0 * unswept[i, j] * box.solution[j]
        promise += box.solution[i] * slope
    return promise


@inlined
def step_to(tables: Tables, index: int, at: Any, target: float) -> Any:
    if not tables.is_free[index]:
        return splat(0.0)
    return (target - at) * (at * (1 / target)) if tables.reciprocal[index] else target - at


@inlined
def take_step(tables: Tables, index: int, at: Any, step: Any) -> Any:
    if not tables.is_free[index]:
        return at
    lower, upper = tables.lower[index], tables.upper[index]
    moved = at + step * (at / (at - step)) if tables.reciprocal[index] else at + step
    moved = where(step >= step_to(tables, index, at, upper), upper, moved)
    return where(step <= step_to(tables, index, at, lower), lower, moved)


@inlined
def _probe(better: Any, tables: Tables, work: Workspace) -> None:
    """``work.probe``: for a component at zero, the probe that the residual pulls on most, or −1."""
    for k in range(len(tables.signed)):
        if tables.first_probe[k] == tables.first_probe[k + 1]:
            continue
        dead = (work.included[k] > 0.0) & (work.amplitudes.solution[k] <= 0.0)
        chosen, strongest = splat(-1.0), where(dead, 0.0, np.inf)
        if bits(dead):
            for probe in range(tables.first_probe[k], tables.first_probe[k + 1]):
                pull = splat(0.0)
                for row in range(tables.row_span[k, 0], tables.row_span[k, 1]):
                    pull += tables.probes[probe, row] * work.residuals[row]
                chosen = where(pull > strongest, probe, chosen)
                strongest = where(pull > strongest, pull, strongest)
        work.probe[k] = where(better, chosen, work.probe[k])


@inlined
def _revivable(tables: Tables, work: Workspace) -> int:
    lanes = 0
    for k in range(len(tables.signed)):
        if tables.first_probe[k] < tables.first_probe[k + 1]:
            lanes |= bits(work.probe[k] >= 0.0)
    return lanes


@inlined
def _start_again(
    tables: Tables, work: Workspace, queue: Queue, limits: Floats, lanes: int, restarted: int
) -> int:
    """Deliver those of `lanes` that gained. Returns those that were given a new start."""
    size, again = sizes_of(tables), 0
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        home, place = home_of(queue, lane)
        objective = get_lane(work.best, size.tail + OBJECTIVE, lane)
        if restarted >> lane & 1:
            gained = objective < get_lane(home, size.tail + OBJECTIVE, place) - LEAST_GAIN
        else:
            gained, queue.jumps_made[lane], queue.revivals_made[lane] = True, 0, 0
        deliver(queue, size, work, gained << lane)
        may_revive = gained and objective > LEAST_GAIN and queue.revivals_made[lane] < MOST_REVIVALS
        if may_revive and _revive(tables, work, lane):
            queue.revivals_made[lane] += 1
            again |= 1 << lane
        elif _jump(tables, work, queue, limits, lane):
            queue.jumps_made[lane], queue.revivals_made[lane] = queue.jumps_made[lane] + 1, 0
            again |= 1 << lane
    return again


@inlined
def _revive(tables: Tables, work: Workspace, lane: int) -> bool:
    revived, indices = False, view(work.best, sizes_of(tables).amplitudes)
    for i in range(len(tables.owner)):
        k, value = tables.owner[i], get_lane(indices, i, lane)
        probe = int(get_lane(work.probe, k, lane))
        if tables.is_free[i] and tables.first_probe[k] <= probe < tables.first_probe[k + 1]:
            revived, value = True, tables.probe_indices[probe, i]
        set_lane(work.indices, i, lane, value)
    return revived


@inlined
def _jump(tables: Tables, work: Workspace, queue: Queue, limits: Floats, lane: int) -> bool:
    size, jump = sizes_of(tables), queue.jumps_made[lane]
    home, place = home_of(queue, lane)
    if jump >= len(limits) or not get_lane(home, size.tail + OBJECTIVE, place) > limits[jump]:
        return False
    for i in range(size.indices):
        width = tables.upper[i] - tables.lower[i]
        moved = get_lane(home, size.amplitudes + i, place) + tables.jumps[jump, i] * width
        set_lane(work.indices, i, lane, moved - width if moved > tables.upper[i] else moved)
    return True
