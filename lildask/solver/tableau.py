"""Small least-squares problems, one a pixel, solved with the sweep operator.

A tableau (size, size, pixel) holds the normal matrix, with the right-hand side as its last row
and column. Sweeping a variable moves it into the fit, and sweeping it again moves it out. For
the variables in the fit, the last row then holds the solution and their block minus the
covariance. For the rest it holds the downhill gradient, and their block the curvature that is
left when the others have adjusted.

Everything is elementwise along the pixel axis, so no pixel's rounding depends on its neighbours.
"""

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.tables import Booleans

#: A variable with less than this share of its curvature left is a combination of the others.
SINGULAR = 1e-12
#: After these passes a pixel changes one variable a pass, the first: that cannot cycle.
GREEDY_PASSES = 3
MOST_PASSES = 200


def add_up(terms: Floats) -> Floats:
    """Sum over the first axis in order, which `numpy.sum` does not promise for a lone pixel."""
    total = np.zeros(terms.shape[1:])
    for term in terms:
        total += term
    return total


def normal_equations(columns: Floats) -> Floats:
    """The tableau of columns (column, row, pixel), of which the last is the data."""
    by_row = columns.swapaxes(0, 1)
    tableau = np.empty((len(columns), len(columns), columns.shape[2]))
    for i, column in enumerate(columns):
        tableau[i, : i + 1] = tableau[: i + 1, i] = add_up(column[:, None] * by_row[:, : i + 1])
    return tableau


def diagonal(tableau: Floats) -> Floats:
    return np.diagonal(tableau).T.copy()


def sweep(tableau: Floats, variable: int, where: Booleans) -> None:
    """Move `variable` into the fit, or out of it, in the pixels `where`."""
    if not where.any():
        return
    column = tableau[variable].copy()
    inverse = np.divide(1.0, column[variable], out=np.zeros(where.shape), where=where)
    scaled = column * inverse
    for row, factor in zip(tableau, scaled, strict=True):
        row -= factor * column
    swept = np.where(where, column * np.abs(inverse), column)
    swept[variable] = np.where(where, -inverse, column[variable])
    tableau[variable] = tableau[:, variable] = swept


def sweep_in(tableau: Floats, wanted: Booleans) -> Booleans:
    """Move the `wanted` (variable, pixel) into the fit. Returns those that were not singular."""
    floor = SINGULAR * diagonal(tableau)
    entered = np.empty(wanted.shape, dtype=bool)
    for variable, where in enumerate(wanted):
        entered[variable] = where & (tableau[variable, variable] > floor[variable])
        sweep(tableau, variable, entered[variable])
    return entered


def solve_within_bounds(tableau: Floats, lower: Floats, upper: Floats) -> Floats:
    """The exact least squares of the first variables within bounds that enclose zero.

    A variable outside the fit enters if its gradient points into its bounds. One in the fit that
    has crossed a bound leaves, and is held there. The tableau is left swept.
    """
    floor = SINGULAR * diagonal(tableau)
    in_fit = np.zeros(lower.shape, dtype=bool)
    held = np.zeros(lower.shape)
    for passes in range(MOST_PASSES):
        changed = np.zeros(lower.shape[1], dtype=bool)
        for k in range(len(lower)):
            pull = tableau[-1, k]
            value = held[k] + pull
            leaves = in_fit[k] & ((value < lower[k]) | (value > upper[k]))
            has_room = ((pull > 0) & (held[k] < upper[k])) | ((pull < 0) & (held[k] > lower[k]))
            flips = leaves | (~in_fit[k] & has_room & (tableau[k, k] > floor[k]))
            if passes >= GREEDY_PASSES:
                flips &= ~changed
            if not flips.any():
                continue
            target = np.where(flips & leaves, np.clip(value, lower[k], upper[k]), held[k])
            sweep(tableau, k, flips)
            shift = target - held[k]
            if shift.any():
                tableau[-1] = tableau[:, -1] = tableau[-1] - tableau[k] * shift
            held[k] = target
            in_fit[k] ^= flips
            changed |= flips
        if not changed.any():
            break
    return np.clip(held + np.where(in_fit, tableau[-1, : len(lower)], 0), lower, upper)
