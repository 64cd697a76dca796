"""The twin of `solver.tableau`, on lanes."""

from typing import Any

from lildask.solver.compiled.lanes import bits, kernel, splat, where
from lildask.solver.compiled.workspace import Box
from lildask.solver.tableau import GREEDY_PASSES, MOST_PASSES, SINGULAR


@kernel
def clip(value: Any, lower: Any, upper: Any) -> Any:
    return where(value < lower, lower, where(value > upper, upper, value))


@kernel
def sweep(box: Box, size: int, variable: int) -> None:
    """Flip `variable` in the lanes marked by ``box.column[size]``."""
    tableau, column = box.tableau, box.column
    flips = column[size] > 0.0
    for i in range(size):
        column[i] = tableau[max(i, variable), min(i, variable)]
    inverse = where(flips, 1.0 / column[variable], 0.0)
    for i in range(size):
        if i == variable:
            continue
        factor = column[i] * inverse
        # The corner would hold χ², which is taken from the residuals instead.
        for j in range(min(i + 1, size - 1)):
            if j != variable:
                tableau[i, j] -= factor * column[j]
        swept = where(flips, column[i] * abs(inverse), column[i])
        tableau[max(i, variable), min(i, variable)] = swept
    tableau[variable, variable] = where(flips, -inverse, column[variable])


@kernel
def sweep_in(box: Box, size: int, count: int) -> None:
    """Move the variables marked in ``box.in_fit`` into the fit, and unmark the singular ones."""
    for k in range(count):
        box.floor[k] = SINGULAR * box.tableau[k, k]
    for k in range(count):
        enters = (box.in_fit[k] > 0.0) & (box.tableau[k, k] > box.floor[k])
        box.in_fit[k] = box.column[size] = where(enters, 1.0, 0.0)
        if bits(enters):
            sweep(box, size, k)


@kernel
def solve_within_bounds(box: Box, size: int, count: int) -> None:
    """Fill ``box.solution`` for the first `count` variables."""
    tableau, held, last = box.tableau, box.solution, size - 1
    for k in range(count):
        box.floor[k] = SINGULAR * tableau[k, k]
        box.in_fit[k] = held[k] = 0.0
    for passes in range(MOST_PASSES):
        changed = splat(0.0) > 0.0
        for k in range(count):
            pull, lower, upper = tableau[last, k], box.lower[k], box.upper[k]
            value, in_fit = held[k] + pull, box.in_fit[k] > 0.0
            leaves = in_fit & ((value < lower) | (value > upper))
            has_room = ((pull > 0.0) & (held[k] < upper)) | ((pull < 0.0) & (held[k] > lower))
            flips = leaves | (~in_fit & has_room & (tableau[k, k] > box.floor[k]))
            if passes >= GREEDY_PASSES:
                flips = flips & ~changed
            if not bits(flips):
                continue
            changed = changed | flips
            target = where(flips & leaves, where(value < lower, lower, upper), held[k])
            shift, held[k] = target - held[k], target
            box.in_fit[k] = where(flips, 1.0 - box.in_fit[k], box.in_fit[k])
            box.column[size] = where(flips, 1.0, 0.0)
            sweep(box, size, k)
            if bits(abs(shift) > 0.0):
                for i in range(last):
                    tableau[last, i] -= tableau[max(i, k), min(i, k)] * shift
        if not bits(changed):
            break
    for k in range(count):
        value = held[k] + where(box.in_fit[k] > 0.0, tableau[last, k], 0.0)
        held[k] = clip(value, box.lower[k], box.upper[k])
