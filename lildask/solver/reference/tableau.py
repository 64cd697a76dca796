"""Small least-squares problems, one a pixel, solved with the sweep operator.

A tableau (size, size, pixel) holds the normal matrix, with the right-hand side as its last row
and column. Sweeping a variable moves it into the fit, and sweeping it again moves it out. For
the variables in the fit, the last row then holds the solution and their block minus the
covariance. For the rest it holds the downhill gradient, and their block the curvature that is
left when the others have adjusted.

Everything is elementwise along the pixel axis, so no pixel's rounding depends on its neighbours.
"""

import numpy as np

from lildask._typing import Floats
from lildask.solver.tables import Booleans

#: A variable with less than this share of its curvature left is a combination of the others.
SINGULAR = 1e-12
#: After these passes a pixel changes one variable a pass, the first: that cannot cycle.
GREEDY_PASSES = 3
MOST_PASSES = 200
# For less than this share of the pixels, it is quicker to take them out and put them back.
_FEW = 0.08


def contract(subscripts: str, first: Floats, second: Floats) -> Floats:
    """`numpy.einsum`, summing in the same order however many pixels `second` has."""
    if second.shape[-1] > 1:
        return np.einsum(subscripts, first, second)
    has_pixels = subscripts.partition(",")[0].endswith("p")
    return contract(subscripts, first.repeat(1 + has_pixels, -1), second.repeat(2, -1))[..., :1]


def add_up(terms: Floats) -> Floats:
    """Sum over the first axis in order, which `numpy.sum` does not promise for a lone pixel."""
    total = np.zeros(terms.shape[1:])
    for term in terms:
        total += term
    return total


def normal_equations(columns: Floats) -> Floats:
    """The tableau of columns (column, row, pixel), of which the last is the data."""
    tableau = np.empty((len(columns), len(columns), columns.shape[2]))
    for i, column in enumerate(columns):
        tableau[i, : i + 1] = tableau[: i + 1, i] = contract("rp,jrp->jp", column, columns[: i + 1])
    return tableau


def diagonal(tableau: Floats) -> Floats:
    return np.diagonal(tableau).T.copy()


def sweep(tableau: Floats, variable: int, where: Booleans) -> None:
    """Move `variable` into the fit, or out of it, in the pixels `where`."""
    pixels = np.flatnonzero(where)
    if pixels.size < where.size * _FEW:
        if pixels.size:
            part = tableau.take(pixels, axis=2)
            sweep(part, variable, where[pixels])
            tableau[:, :, pixels] = part
        return
    column = tableau[variable].copy()
    pivot = column[variable]
    inverse = where / np.where(where, pivot, 1)
    for row, factor in zip(tableau, column * inverse, strict=True):
        row -= factor * column
    own = pivot * ~where - inverse
    column *= np.abs(inverse) + ~where
    column[variable] = own
    tableau[variable] = tableau[:, variable] = column


def sweep_in(tableau: Floats, wanted: Booleans) -> Booleans:
    """Move the `wanted` (variable, pixel) into the fit. Returns those that were not singular."""
    floor = SINGULAR * diagonal(tableau)
    entered = np.empty(wanted.shape, dtype=bool)
    for variable, where in enumerate(wanted):
        entered[variable] = where & (tableau[variable, variable] > floor[variable])
        sweep(tableau, variable, entered[variable])
    return entered


def solve_unbounded(tableau: Floats, wanted: Booleans) -> Floats:
    """Least squares for the `wanted` (variable, pixel), by elimination. The rest are 0."""
    floor, rows = SINGULAR * diagonal(tableau), []
    block = tableau[: len(wanted), [*range(len(wanted)), -1]]
    for k, where in enumerate(wanted):
        usable = where & (block[k, k] > floor[k])
        rows.append(block[k, k + 1 :] * (usable / np.where(usable, block[k, k], 1)))
        for i in range(k + 1, len(wanted)):
            block[i, i:] -= block[k, i] * rows[k][i - k - 1 :]
    solution = np.zeros(wanted.shape)
    for k, row in reversed(list(enumerate(rows))):
        solution[k] = row[-1] - add_up(row[:-1] * solution[k + 1 :])
    return solution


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
            sweep(tableau, k, flips)
            if (left := np.flatnonzero(flips & leaves)).size:
                bound = np.where(value[left] < lower[k, left], lower[k, left], upper[k, left])
                if (shift := bound - held[k, left]).any():
                    moved = tableau[-1].take(left, 1) - tableau[k].take(left, 1) * shift
                    tableau[-1][:, left] = tableau[:, -1][:, left] = moved
                held[k, left] = bound
            in_fit[k] ^= flips
            changed |= flips
        if not changed.any():
            break
    return held + in_fit * tableau[-1, : len(lower)]
