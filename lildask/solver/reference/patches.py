"""What a cell's pixels say of its shared indices, in numpy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lildask._typing import Floats
from lildask.solver.observations import ABSURD, Chunk, take_pixels, whiten
from lildask.solver.problem import Choices
from lildask.solver.reference.bounded import TOLERANCE
from lildask.solver.reference.linear_model import along_indices, chi_squared, expand, index_tableau
from lildask.solver.reference.tableau import (
    add_up,
    diagonal,
    normal_equations,
    solve_within_bounds,
    sweep_in,
)
from lildask.solver.tables import Booleans, Integers, Tables

_BATCH = 8192
#: Of its range. An index this near a bound is on it, but for its rounding to float32.
BOUND_MARGIN = 1e-6


class Sums(NamedTuple):
    """Over each cell, with all that a pixel has to itself adjusting to the shared indices."""

    objective: Floats  # (cell,): χ², the thresholds paid, and the priors of unshared indices
    spare: Floats  # (cell,): data less amplitudes
    gradient: Floats  # (shared, cell): downhill, of half the objective
    noise: Floats  # (shared, cell): how much of the information the amplitudes' noise feigns
    users: Floats  # (shared, cell): pixels whose model has the index
    information: Floats  # (shared, shared, cell)

    @classmethod
    def of(cls, rows: Floats, shared: int) -> "Sums":
        """From the rows that an engine adds up, which end with a lower triangle."""
        first, second = np.indices((shared, shared))
        high, low = np.maximum(first, second), np.minimum(first, second)
        triangle = rows[2 + 3 * shared + high * (high + 1) // 2 + low]
        gradient, noise, users = rows[2 : 2 + 3 * shared].reshape(3, shared, -1)
        return cls(rows[0], rows[1], gradient, noise, users, triangle)


def row_count(shared: int) -> int:
    return 2 + 3 * shared + shared * (shared + 1) // 2


class Point(NamedTuple):
    """Where the model is expanded. The indices that are not shared are the chunk's `fixed`."""

    shared: Integers  # (shared,): positions among the indices, rising
    thresholds: Floats  # (component,): what it must pay to be in a pixel's model
    values: Floats  # (shared, cell)
    cell_of: Integers  # (pixel,)
    # With no rows, each pixel takes the candidate that pays best.
    included: NDArray[np.float32]  # (component, pixel)
    # With rows, the sums are those of the errors: of the Fisher matrix at these amplitudes.
    amplitudes: NDArray[np.float32]  # (column, pixel)


def adder(tables: Tables, choices: Choices) -> Callable[..., None]:
    """`add_pixels` in one regime."""
    return partial(add_pixels, tables, choices)


def add_pixels(
    tables: Tables,
    choices: Choices,
    chunk: Chunk,
    point: Point,
    pixels: Integers,
    totals: Floats,
    levers: Any,
) -> None:
    """Add `pixels` to `totals` (cell, row).

    For the errors, also fill `levers` (shared × value, pixel): how far each amplitude, and then
    each index that the pixel fits itself, moves with each shared index.
    """
    for first in range(0, pixels.size, _BATCH):
        own = pixels[first : first + _BATCH]
        part = Chunk(*take_pixels(own, *chunk))
        observed = whiten(part)
        count = (observed.weight > 0).sum(axis=0)
        indices, usable = _indices(tables, point, part.fixed, own)
        columns = expand(tables, observed, indices)
        if not len(point.included):
            usable &= count >= choices.least_data
            rows = _best_candidate(tables, choices, point, columns, indices)
        else:
            included = point.included[:, own] > 0
            usable = included.sum(axis=0) > 0
            if len(point.amplitudes):
                amplitudes = point.amplitudes[:, own].astype(float)
                rows, levers[:, own] = _for_errors(tables, point, columns, included, amplitudes)
            else:
                rows = _for_step(tables, point, columns, included, indices)
        rows[1] += count
        usable &= rows[0] < ABSURD
        np.add.at(totals, point.cell_of[own[usable]], rows.T[usable])


def _indices(
    tables: Tables, point: Point, others: Any, pixels: Integers
) -> tuple[Floats, Booleans]:
    indices = np.empty((len(tables.owner), pixels.size))
    rest = np.delete(np.arange(len(indices)), point.shared)
    lower, upper = tables.lower[rest, None], tables.upper[rest, None]
    indices[rest] = np.where(np.isnan(others), tables.start[rest, None], others.clip(lower, upper))
    indices[point.shared] = point.values[:, point.cell_of[pixels]]
    return indices, ((others >= lower) & (others <= upper)).all(axis=0)


def _best_candidate(
    tables: Tables, choices: Choices, point: Point, columns: Floats, indices: Floats
) -> Floats:
    best = np.full((row_count(len(point.shared)), indices.shape[1]), np.inf)
    for candidate in choices.candidates:
        included = np.repeat(candidate[:, None], indices.shape[1], axis=1)
        rows = _for_step(tables, point, columns, included, indices)
        best = np.where(rows[0] < best[0], rows, best)
    return best


def _own(tables: Tables, shared: Integers) -> Booleans:
    own = tables.is_free.copy()
    own[shared] = False
    return own


def _for_step(
    tables: Tables, point: Point, columns: Floats, included: Booleans, indices: Floats
) -> Floats:
    shared, tableau = point.shared, normal_equations(columns)
    upper = np.where(included, np.inf, 0.0).repeat(tables.stokes_count, axis=0)
    lower = np.where(tables.signed.repeat(tables.stokes_count)[:, None], -upper, 0.0)
    amplitudes = solve_within_bounds(tableau, lower, upper)
    objective, steps = chi_squared(columns, amplitudes), index_tableau(tables, tableau, amplitudes)
    objective += add_up(point.thresholds[:, None] * included)
    moves = np.zeros(indices.shape, dtype=bool)
    for i in np.flatnonzero(_own(tables, shared)):
        offset, weight = tables.prior_mean[i] - indices[i], tables.prior_weight[i]
        steps[i, i] += weight
        steps[i, -1] = steps[-1, i] = steps[-1, i] + weight * offset
        objective += weight * offset**2
        # One that its next step would take to a bound stays there as the shared ones move.
        margin = BOUND_MARGIN * (tables.upper[i] - tables.lower[i])
        target = indices[i] + steps[-1, i] / steps[i, i]
        moves[i] = (target > tables.lower[i] + margin) & (target < tables.upper[i] - margin)
    gradient = steps[-1, :-1].copy()
    left = add_up(sweep_in(steps, moves) * gradient * steps[-1, :-1])
    objective -= np.minimum(left, TOLERANCE)  # what the pixel's own search did not wait for
    return _rows(tables, shared, objective, included, tableau, amplitudes, steps)


def _for_errors(
    tables: Tables, point: Point, columns: Floats, included: Booleans, amplitudes: Floats
) -> tuple[Floats, Floats]:
    tableau, own = normal_equations(columns), np.flatnonzero(_own(tables, point.shared))
    sweep_in(tableau, included.repeat(tables.stokes_count, axis=0))
    lever = along_indices(tables, tableau[:, : len(amplitudes)], amplitudes)
    steps = index_tableau(tables, tableau, amplitudes)
    steps[own, own] += tables.prior_information[own, None]
    sweep_in(steps, np.repeat(_own(tables, point.shared)[:, None], steps.shape[2], axis=1))
    levers = []
    for index in point.shared:
        follows = steps[own, index]
        levers += [lever[index] - add_up(follows[:, None] * lever[own]), follows]
    objective = np.zeros(steps.shape[2])
    rows = _rows(tables, point.shared, objective, included, tableau, amplitudes, steps)
    return rows, np.concatenate(levers)


def _rows(
    tables: Tables,
    shared: Integers,
    objective: Floats,
    included: Booleans,
    tableau: Floats,
    amplitudes: Floats,
    steps: Floats,
) -> Floats:
    by_component = (len(included), tables.stokes_count, -1)
    variance = -diagonal(tableau)[: len(amplitudes)].reshape(by_component).sum(axis=1)
    power = (amplitudes**2).reshape(by_component).sum(axis=1)
    owner = tables.owner[shared]
    noise = np.where(power > 0, variance / power, 0)[owner] * steps[shared, shared]
    high, low = np.tril_indices(len(shared))
    spare = -tables.stokes_count * included.sum(axis=0)
    triangle = steps[shared[high], shared[low]]
    return np.vstack([objective, spare, steps[-1, shared], noise, included[owner], triangle])
