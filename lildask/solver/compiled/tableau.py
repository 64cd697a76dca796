"""The twin of `reference.tableau`, on lanes."""

from typing import Any

from lildask.solver.compiled.lanes import bits, inlined, splat, view, where
from lildask.solver.compiled.workspace import Box
from lildask.solver.reference.tableau import GREEDY_PASSES, MOST_PASSES, SINGULAR


@inlined
def sweep(box: Box, size: int, variable: int, flips: Any) -> None:
    """Move `variable` into the fit, or out of it, in the lanes `flips`."""
    tableau, column = box.tableau, box.column
    pivot = tableau[variable, variable]
    inverse = where(flips, 1.0 / pivot, 0.0)
    scale = where(flips, abs(inverse), 1.0)
    for i in range(variable):
        entry = column[i] = tableau[variable, i]
        tableau[variable, i] = entry * scale
        factor, row = entry * inverse, view(tableau, (i, 0))
        for j in range(i + 1):
            row[j] -= factor * column[j]
    tableau[variable, variable] = where(flips, -inverse, pivot)
    for i in range(variable + 1, size):
        entry = column[i] = tableau[i, variable]
        tableau[i, variable] = entry * scale
        factor, row = entry * inverse, view(tableau, (i, 0))
        for j in range(variable):
            row[j] -= factor * column[j]
        # The corner would hold χ², which is taken from the residuals instead.
        for j in range(variable + 1, min(i + 1, size - 1)):
            row[j] -= factor * column[j]


@inlined
def sweep_in(box: Box, size: int, count: int) -> None:
    """Move the variables marked in ``box.in_fit`` into the fit, and unmark the singular ones."""
    for k in range(count):
        box.floor[k] = SINGULAR * box.tableau[k, k]
    for k in range(count):
        enters = (box.in_fit[k] > 0.0) & (box.tableau[k, k] > box.floor[k])
        box.in_fit[k] = where(enters, 1.0, 0.0)
        if bits(enters):
            sweep(box, size, k, enters)


@inlined
def solve_within_signs(box: Box, size: int, signed: Any, included: Any, stokes_count: int) -> None:
    """`solve_within_bounds` where each bound is 0 or infinite, which needs fewer operations.

    ``box.in_fit`` is 1 in the fit, −1 outside, and 0 for a variable that is left out for good.
    """
    tableau, state, last = box.tableau, box.in_fit, size - 1
    count = len(signed) * stokes_count
    for k in range(count):
        box.floor[k] = SINGULAR * tableau[k, k]
        state[k] = -included[k >> (stokes_count - 1)]
    for passes in range(MOST_PASSES):
        changed = splat(0.0) > 0.0
        for k in range(count):
            pull = splat(1.0) if signed[k >> (stokes_count - 1)] else tableau[last, k]
            flips = pull * state[k] < 0.0
            if not bits(flips):
                continue
            flips = flips & ((state[k] > 0.0) | (tableau[k, k] > box.floor[k]))
            if passes >= GREEDY_PASSES:
                flips = flips & ~changed
            changed = changed | flips
            state[k] = where(flips, -state[k], state[k])
            sweep(box, size, k, flips)
        if not bits(changed):
            break
    for k in range(count):
        box.solution[k] = where(state[k] > 0.0, tableau[last, k], 0.0)


@inlined
def _solve_pair(box: Box) -> None:
    """The usual case, in closed form: clip the first, solve the second, solve the first again."""
    first, mixed, second = box.tableau[0, 0], box.tableau[1, 0], box.tableau[1, 1]
    pulls = box.tableau[2, 0], box.tableau[2, 1]
    determinant = first * second - mixed * mixed
    together = (pulls[0] * second - pulls[1] * mixed) / determinant
    alone = where(first > 0.0, 1.0 / first, 0.0), where(second > 0.0, 1.0 / second, 0.0)
    guess = where(determinant > SINGULAR * first * second, together, pulls[0] * alone[0])
    box.solution[1] = _clip(box, 1, (pulls[1] - mixed * _clip(box, 0, guess)) * alone[1])
    box.solution[0] = _clip(box, 0, (pulls[0] - mixed * box.solution[1]) * alone[0])


@inlined
def _clip(box: Box, variable: int, value: Any) -> Any:
    lower, upper = box.lower[variable], box.upper[variable]
    return where(value < lower, lower, where(value > upper, upper, value))


@inlined
def solve_within_bounds(box: Box, count: int) -> None:
    """Fill ``box.solution`` for `count` variables, within ``box.lower`` and ``box.upper``.

    The tableau is left in no particular state.
    """
    tableau, held = box.tableau, box.solution
    if count == 2:
        _solve_pair(box)
        return
    for k in range(count):
        box.floor[k] = SINGULAR * tableau[k, k]
        box.in_fit[k] = held[k] = 0.0
    for passes in range(MOST_PASSES):
        changed = splat(0.0) > 0.0
        for k in range(count):
            pull, lower, upper, at = tableau[count, k], box.lower[k], box.upper[k], held[k]
            value, in_fit = at + pull, box.in_fit[k] > 0.0
            # Outside the fit, only the sign of the pull counts, and only away from a bound.
            room = where(pull > 0.0, upper - at, lower - at) * pull
            room = where(tableau[k, k] > box.floor[k], room, 0.0)
            beyond = where(pull > 0.0, value - upper, lower - value)
            flips = where(in_fit, beyond, room) > 0.0
            if passes >= GREEDY_PASSES:
                flips = flips & ~changed
            if not bits(flips):
                continue
            changed = changed | flips
            target = held[k] = where(flips & in_fit, where(pull > 0.0, upper, lower), at)
            box.in_fit[k] = where(flips, 1.0 - box.in_fit[k], box.in_fit[k])
            sweep(box, count + 1, k, flips)
            for i in range(count):
                tableau[count, i] -= tableau[max(i, k), min(i, k)] * (target - at)
        if not bits(changed):
            break
    for k in range(count):
        held[k] += where(box.in_fit[k] > 0.0, tableau[count, k], 0.0)
