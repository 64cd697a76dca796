"""The whole fit of some pixels: each method's search, model selection (LIL-MS, section 4 of
Khatri 2015), and the rows of the result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.solver.observations import ABSURD, Chunk, Observations, take_pixels, whiten
from lildask.solver.problem import Problem
from lildask.solver.reference import bounded, fisher, paper
from lildask.solver.reference.bounded import Minimum
from lildask.solver.reference.fisher import Errors
from lildask.solver.reference.tableau import add_up
from lildask.solver.tables import Booleans, Integers, Tables


@dataclass(frozen=True)
class Bounded:
    """The `bounded` method."""

    problem: Problem
    tables: Tables

    #: Pixels at a time: enough to hide the cost of a call, few enough to stay in cache.
    batch = 8192

    def search(
        self, observed: Observations, included: Booleans, start: Floats, limits: Floats
    ) -> Minimum:
        """The minimum of every pixel. `limits` are those of `bounded.minimise`."""
        return bounded.minimise(self.tables, observed, included, start, limits)

    def revise(
        self, observed: Observations, included: Booleans, minimum: Minimum, pixels: Integers
    ) -> Minimum:
        """A copy of `minimum`, with `pixels` searched again from where they are."""
        revised = Minimum(*(array.copy() for array in minimum))
        if pixels.size:
            own = observed.take(pixels), included.take(pixels, axis=1)
            found = self.search(*own, minimum.indices.take(pixels, axis=1), np.empty(0))
            for array, values in zip(revised, found, strict=True):
                bounded.put(array, pixels, values)
        return revised

    def errors(self, observed: Observations, included: Booleans, minimum: Minimum) -> Errors:
        return fisher.scatter(self.tables, self.problem.choices, observed, included, minimum)


class Paper(Bounded):
    """The `paper` method."""

    # After a few iterations only a fifth of the pixels are still searching.
    batch = 16384

    def search(
        self, observed: Observations, included: Booleans, start: Floats, limits: Floats
    ) -> Minimum:
        return paper.minimise(self.problem.guide, self.tables, observed, included, start)

    def errors(self, observed: Observations, included: Booleans, minimum: Minimum) -> Errors:
        return fisher.plain(self.tables, self.problem.choices, observed, included, minimum)


_METHODS = {"bounded": Bounded, "paper": Paper}


def fit_pixels(
    problem: Problem, tables: Tables, chunk: Chunk, members: Integers, rows: Array
) -> None:
    """Fit the pixels `members` of a chunk into the columns of `rows`, those of a `Solution`."""
    method = _METHODS[problem.method](problem, tables)
    for first in range(0, members.size, method.batch):
        pixels = members[first : first + method.batch]
        rows[:, pixels] = _fit_batch(method, Chunk(*take_pixels(pixels, *chunk)), len(rows))


def _fit_batch(method: Bounded, chunk: Chunk, row_count: int) -> Floats:
    problem, tables = method.problem, method.tables
    observed = whiten(chunk)
    data_count = (observed.weight > 0).sum(axis=0)
    whole = data_count == len(observed.data)
    start = np.repeat(tables.start[:, None], len(whole), axis=1)
    given = np.full(start.shape, np.nan)
    given[~tables.is_free | (len(chunk.fixed) == len(start))] = chunk.fixed
    within = (given >= tables.lower[:, None]) & (given <= tables.upper[:, None])
    usable = (data_count >= problem.choices.least_data) & within[~tables.is_free].all(axis=0)
    if not usable.any():
        rows = np.full((row_count, usable.size), np.nan)
        rows[-2], rows[-1] = 0, Flag.NOT_FITTED + Flag.CHANNEL_MISSING * ~whole
        return rows
    if not usable.all():
        observed = observed.keeping(np.tile(usable, (tables.term_count.shape[1], 1)))
    start = np.where(within, given, start)
    return summarise(method, select(method, observed, start), usable, whole)


class Selection(NamedTuple):
    """The chosen model of each pixel, fitted to the `observed` data that it uses."""

    observed: Observations
    included: Booleans  # (component, pixel)
    minimum: Minimum
    delta_chi2: Floats  # (optional component, pixel); empty without selection


def select(method: Bounded, observed: Observations, start: Floats) -> Selection:
    """Fit every candidate model in every pixel, and keep the one that pays best."""
    problem, count = method.problem, start.shape[1]
    minima: list[Minimum] = []
    choices = problem.choices
    for candidate, position, limits in zip(
        choices.candidates, choices.parents, choices.jump_limits, strict=True
    ):
        included = _everywhere(candidate, count)
        if position < 0:
            minima.append(method.search(observed, included, start, limits))
            continue
        # Where the larger model made no use of what this one lacks, their minima are the same.
        parent = minima[position]
        differs = np.flatnonzero(present(problem, parent)[~candidate].any(axis=0))
        minima.append(method.revise(observed, included, parent, differs))
    selection = _choose(method, observed, minima)
    if not problem.choices.drops_channels:
        return selection
    observed, dropped = _drop_channels(problem, observed, selection.included)
    minimum = method.revise(
        observed, selection.included, selection.minimum, np.flatnonzero(dropped)
    )
    _merge_effort(minimum, [selection.minimum])
    return selection._replace(observed=observed, minimum=minimum)


def present(problem: Problem, minimum: Minimum) -> Booleans:
    """Where each component has an amplitude other than zero."""
    by_stokes = (len(problem.choices.optional), problem.tables.stokes_count, -1)
    return (minimum.amplitudes != 0).reshape(by_stokes).any(axis=1)


def _choose(method: Bounded, observed: Observations, minima: list[Minimum]) -> Selection:
    """The candidate of least χ² plus thresholds. A tie goes to the larger model: Δχ² ≥ 2.7."""
    problem = method.problem
    objectives = [minimum.objective for minimum in minima]
    penalties = problem.choices.penalties
    # The last candidate is the smallest, and most pixels end with it.
    chosen = Minimum(*(array.copy() for array in minima[-1]))
    included = _everywhere(problem.choices.candidates[-1], len(chosen.chi2))
    least = objectives[-1] + penalties[-1]
    for position in reversed(range(len(minima) - 1)):
        score = objectives[position] + penalties[position]
        wins = np.flatnonzero(score <= least)
        least[wins] = score[wins]
        included[:, wins] = problem.choices.candidates[position, :, None]
        for array, values in zip(chosen, minima[position], strict=True):
            array[..., wins] = values[..., wins]
    _merge_effort(chosen, minima)
    # An optional component that ends at zero is left out, whatever the threshold.
    included &= present(problem, chosen) | ~problem.choices.optional[:, None]
    return Selection(observed, included, chosen, _delta_chi2(method, objectives))


def _merge_effort(kept: Minimum, others: list[Minimum]) -> None:
    """A choice is only as sound as every search behind it."""
    for other in others:
        np.maximum(kept.iterations, other.iterations, out=kept.iterations)
        np.minimum(kept.converged, other.converged, out=kept.converged)


def _delta_chi2(method: Bounded, objectives: list[Floats]) -> Floats:
    choices = method.problem.choices
    components = choices.selected
    deltas = np.empty((len(components), len(objectives[0])))
    for delta, has in zip(deltas, choices.candidates.T[components], strict=True):
        without, with_it = (
            np.minimum.reduce([objectives[c] for c in np.flatnonzero(side)]) for side in (~has, has)
        )
        np.subtract(without, with_it, out=delta)
    # Any fall below the least is only the search's tolerance.
    return np.maximum(deltas, choices.least_delta[:, None])


def _drop_channels(
    problem: Problem, observed: Observations, included: Booleans
) -> tuple[Observations, Booleans]:
    """Leave out the channels that serve only absent components, where the rest suffice."""
    dropped = problem.choices.needed_with.T @ ~included
    left = (observed.keeping(~dropped).weight > 0).sum(axis=0)
    dropped &= left >= (problem.tables.stokes_count + problem.choices.loose_indices) @ included
    return observed.keeping(~dropped), dropped.sum(axis=0) > 0


def _everywhere(candidate: Booleans, count: int) -> Booleans:
    return np.repeat(candidate[:, None], count, axis=1)


def summarise(method: Bounded, selection: Selection, usable: Booleans, whole: Booleans) -> Floats:
    """The rows of `solve.Solution`. `whole` marks the pixels that lack no channel."""
    problem, tables = method.problem, method.tables
    observed, included, minimum, delta_chi2 = selection
    errors = method.errors(observed, included, minimum)
    fitted = usable & ~np.isinf(errors.amplitudes).any(axis=0) & (minimum.chi2 < ABSURD)

    # An index costs the share of it that the data decide, and not its prior.
    by_prior = np.nan_to_num(tables.prior_weight[:, None] * errors.indices**2)
    costs = (1 - by_prior) * included[tables.owner] * tables.is_free[:, None]
    unknowns = included.sum(axis=0) * tables.stokes_count + add_up(costs)
    dof = (observed.weight > 0).sum(axis=0) - unknowns

    indices, index_errors = np.where(
        included[tables.owner], [minimum.indices, errors.indices], np.nan
    )
    values = [minimum.amplitudes, indices, errors.amplitudes, index_errors, delta_chi2]
    values.append(errors.covariance)
    flags = (
        Flag.INDEX_AT_BOUND * bounded.on_bound(tables, indices).any(axis=0)
        + Flag.COMPONENT_ABSENT * ~present(problem, minimum).all(axis=0)
        + Flag.NOT_CONVERGED * (minimum.converged == 0)
    )
    return np.vstack(
        [
            np.where(fitted, np.vstack([*values, minimum.chi2, dof]), np.nan),
            minimum.iterations * fitted,
            np.where(fitted, flags, Flag.NOT_FITTED) + Flag.CHANNEL_MISSING * ~whole,
        ]
    )
