"""The search over the patches' values: Gauss-Newton steps within the bounds.

It asks for sums, and is handed them, so the pixels may be anywhere.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.patches.cells import Cells
from lildask.solver.patches.system import System
from lildask.solver.reference.bounded import (
    MOST_ITERATIONS,
    MOST_OVERSHOOT,
    SHORTENING,
    SLOW,
    TOLERANCE,
)
from lildask.solver.reference.patches import Sums
from lildask.solver.tables import Booleans, Integers

# A short step that promises less than this in χ² is taken on trust, and ends the search.
_TRUSTED = 0.02
# Of the objective: below it, a change is rounding.
_ROUNDING = 1e-12
# Of the information of the bounds, and of the data: it keeps an index without data solvable.
_RIDGES = 1e-4, 1e-11
# The least share of the Gauss-Newton curvature that a step counts on.
_LEAST_SIGNAL = 0.25
# σ is the Fisher matrix's for as long as that is within this factor of the scatter.
_FISHER_SUFFICES = 1.1
# A value's own step tells its curvature if the others' changed that by less than this share.
_UNDISTURBED = 0.5
# Indices leave their bounds again only in the first passes over a step, so that these end.
_RELEASING_PASSES, _MOST_PASSES = 3, 8


class Found(NamedTuple):
    """The best point so far."""

    values: Floats  # (shared, cell)
    objective: Floats  # (cell,): with its share of the priors
    spare: Floats  # (cell,)
    information: Floats  # (shared, cell): the diagonal
    iterations: Floats  # (cell,)
    converged: Booleans  # (cell,)

    @classmethod
    def starting(cls, values: Floats) -> "Found":
        unknown, none = np.full(values.shape[1], np.inf), np.zeros(values.shape[1])
        return cls(values, unknown, none, np.zeros_like(values), none.copy(), none > 0)


class _Walk(NamedTuple):
    """The state of the cells that are still searching. The last two are those of their groups."""

    best: Floats
    step: Floats
    gradient: Floats
    lowest: Floats
    promise: Floats


@dataclass(frozen=True)
class Descent:
    """A search, between two rounds of sums. It wants those of the cells `active`, at `trial`."""

    found: Found
    active: Integers
    trial: Floats  # (shared, active cell)
    cells: Cells
    system: System | None
    walk: _Walk
    #: The error of a cell's objective, over the root of its spare data.
    slack: float

    @classmethod
    def starting(cls, cells: Cells, values: Floats, slack: float) -> "Descent":
        count = values.shape[1]
        unknown, still = np.full(count, np.inf), np.zeros_like(values)
        walk = _Walk(values, still, still, unknown, unknown)
        return cls(Found.starting(values), np.arange(count), values, cells, None, walk, slack)

    def advanced(self, sums: Sums) -> "Descent":
        """The next state, given the sums that this one wants. It leaves this one as it is."""
        cells, walk, trial = self.cells, self.walk, self.trial
        system = self.system or System(cells.patch)
        pull = cells.share * cells.prior_weight * (cells.prior_mean - trial)
        own_objective = sums.objective + (pull * (cells.prior_mean - trial)).sum(axis=0)
        objective = cells.over_groups(own_objective)
        slope = np.where(cells.reciprocal, trial**2, 1)
        gradient = (sums.gradient + pull) * slope
        matrix = _curvature(cells, sums) * (slope[:, None] * slope)
        if (is_slow := objective > SLOW * walk.lowest).any():
            scale = np.where(is_slow, np.sqrt(_overshoot(cells, matrix, walk, gradient)), 1)
            matrix *= scale[:, None] * scale
        step, promise = _step(cells, system, matrix, gradient, trial)

        better = ~(objective >= walk.lowest)
        if self.slack:  # then the gradient is surer than the objective
            error = self.slack * np.sqrt(cells.over_groups(sums.spare))
            better |= (objective < walk.lowest + error) & (promise < walk.promise)
        shortened = walk._replace(step=SHORTENING * walk.step, promise=SHORTENING * walk.promise)
        walk = _Walk(*_where(better, (trial, step, gradient, objective, promise), shortened))
        trial = _moved(cells, walk.best, walk.step)

        unit = np.minimum(walk.lowest, 1)
        trusted = better & _is_trusted(cells, matrix, step, promise, unit)
        ends = trusted | ~(walk.promise > TOLERANCE * unit + _ROUNDING * walk.lowest)
        found = Found._make(field.copy() for field in self.found)
        latest = own_objective, sums.spare, _diagonal(sums.information)
        for field, values in zip(found[1:], latest, strict=False):
            field[..., self.active[better]] = values[..., better]
        found.values[:, self.active] = np.where(trusted, trial, walk.best)
        found.iterations[self.active] += 1
        found.converged[self.active] = ends
        goes_on = ~ends & (found.iterations[self.active] < MOST_ITERATIONS)
        return replace(self, found=found, trial=trial, system=system, walk=walk).keeping(goes_on)

    def keeping(self, wanted: Booleans) -> "Descent":
        """This search, ended but for the `wanted` among its active cells: whole groups."""
        if wanted.all():
            return self
        kept = np.flatnonzero(wanted)
        walk = _Walk(*(field.take(kept, axis=-1) for field in self.walk))
        active, trial, cells = self.active[kept], self.trial[:, kept], self.cells.take(kept)
        return Descent(self.found, active, trial, cells, None, walk, self.slack)


def signal_share(cells: Cells, sums: Sums) -> Floats:
    """How much of each patch's information on an index is real.

    The information goes with the square of an amplitude, to which its noise adds as well.
    """
    total = cells.over_patches(_diagonal(sums.information))
    return 1 - cells.over_patches(sums.noise) / np.maximum(total, 1e-300)


def real_share(cells: Cells, sums: Sums) -> Floats:
    """`signal_share`, as the errors count it."""
    return (_FISHER_SUFFICES * signal_share(cells, sums)).clip(0, 1)


def with_diagonal(information: Floats, scale: Floats, added: Floats) -> Floats:
    """`information` of indices that are measured `scale` times as well, with `added` priors."""
    matrix, each = information * (scale[:, None] * scale), np.arange(len(scale))
    matrix[each, each] = np.maximum(matrix[each, each], 0) * (1 + _RIDGES[1]) + added
    return matrix


def _curvature(cells: Cells, sums: Sums) -> Floats:
    scale = np.sqrt(signal_share(cells, sums).clip(_LEAST_SIGNAL, 1))
    added = cells.share * (cells.prior_weight + _RIDGES[0] * cells.prior_information)
    return with_diagonal(sums.information, scale, added)


def _overshoot(cells: Cells, matrix: Floats, walk: _Walk, gradient: Floats) -> Floats:
    """How much more the objective curved along the last step than `matrix` says.

    Each value of an index has its own figure, unless the others' steps drowned its own.
    """
    terms = walk.step * _times(matrix, walk.step), walk.step * (walk.gradient - gradient)
    own, common = tuple(map(cells.over_patches, terms)), tuple(map(cells.over_groups, terms))
    alone = cells.over_patches(_diagonal(matrix) * walk.step**2)
    expected, found = _where(np.abs(own[0] - alone) < _UNDISTURBED * alone, own, common)
    return np.where(found > expected, np.minimum(found / expected, MOST_OVERSHOOT), 1)


def _is_trusted(cells: Cells, matrix: Floats, step: Floats, promise: Floats, unit: Floats) -> Any:
    """Where the step is too short to need checking: as a whole, or in each of its values."""
    lengths = _diagonal(matrix) * step**2
    as_a_whole = (cells.over_groups(lengths) < 1) & (promise < _TRUSTED * unit)
    return as_a_whole | (cells.over_groups(cells.over_patches(lengths) > _TRUSTED / 4 * unit) == 0)


def _step(
    cells: Cells, system: System, matrix: Floats, gradient: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """The best step of the quadratic model within the bounds, and the fall that it promises."""
    below, above = _room(cells, values)
    pull = cells.over_patches(gradient)
    held, step = np.where(pull > 0, above, below) == 0, np.zeros_like(values)
    for passes in range(_MOST_PASSES):
        step *= held
        free = with_diagonal(matrix, 1.0 - held, held)
        step += system.solve(free, (gradient - _times(matrix, step)) * ~held)
        changes = (step < below) | (step > above)
        if passes < _RELEASING_PASSES and held.any():
            left = cells.over_patches(gradient - _times(matrix, step))
            changes |= held & (np.where(left > 0, above, below) != step)
        step = step.clip(below, above)
        if not changes.any() and passes < _RELEASING_PASSES:
            return step, _promise(cells, matrix, gradient, step)
        if not changes.any():
            break
        held ^= changes
    # Where the bounds were not settled, a step down the gradient may do better.
    plain = (pull / (len(pull) * cells.over_patches(_diagonal(matrix)))).clip(below, above)
    promises = [_promise(cells, matrix, gradient, option) for option in (step, plain)]
    return np.where(promises[0] >= promises[1], step, plain), np.maximum(*promises)


def _promise(cells: Cells, matrix: Floats, gradient: Floats, step: Floats) -> Floats:
    return cells.over_groups(step * (2 * gradient - _times(matrix, step)))


def _room(cells: Cells, values: Floats) -> list[Floats]:
    """The steps to the bounds. A temperature's are in −1/T, in which its law is straighter."""
    return [
        np.where(cells.reciprocal, 1 / values - 1 / bound, bound - values)
        for bound in (cells.lower, cells.upper)
    ]


def _moved(cells: Cells, values: Floats, step: Floats) -> Floats:
    """`values` plus `step`, landing exactly on a bound that the step reaches."""
    below, above = _room(cells, values)
    inside = np.where(cells.reciprocal, values / (1 - step * values), values + step)
    return np.where(step <= below, cells.lower, np.where(step >= above, cells.upper, inside))


def _times(matrix: Floats, vector: Floats) -> Floats:
    return (matrix * vector).sum(axis=1)


def _diagonal(matrix: Floats) -> Floats:
    return np.diagonal(matrix).T


def _where(chosen: Booleans, first: tuple[Floats, ...], second: tuple[Floats, ...]) -> list[Floats]:
    return [np.where(chosen, one, other) for one, other in zip(first, second, strict=True)]
