"""The fit of patches whose pixels are at hand: a descent, and others if it ends badly."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.physics.model_spec import component
from lildask.solver.observations import Chunk
from lildask.solver.patches.cells import Cells, Sharing, lay_out
from lildask.solver.patches.departures import fit_departures
from lildask.solver.patches.descent import Descent, Found, real_share, with_diagonal
from lildask.solver.patches.pixels import Outcome, Pixels, SharedSolution
from lildask.solver.patches.system import System
from lildask.solver.problem import build_problem
from lildask.solver.reference.bounded import TOLERANCE, halton
from lildask.solver.reference.patches import Sums
from lildask.solver.solve import SKIPPED
from lildask.solver.tables import Booleans, Integers

# Until then the shared indices are far off, and pixels search for their own from scratch.
_COLD_ROUNDS = 2
# A patch is searched again if its χ² is this many standard deviations too high.
_SUSPECT = 3.0
# It then starts at these shares of the range of each index in turn.
_OTHER_STARTS = (0.1, 0.9)
# If it is this many too high, its n indices also start at n² points all over their ranges.
_VERY_SUSPECT = 4.5
# A patch that gains and is still suspect is searched again, so many times in all.
_MOST_GAINS = 3
_LEAST_BATCH = 2**16
# A further search is given up if this many times its promise would not beat the first,
_HOPE = 3.0
# or if its next point has come this near the first one's end, as a share of where it began.
_SAME_BASIN = 0.15
_LEAST_GAIN = 0.1


class _Try(NamedTuple):
    """A further search of some patches."""

    cells: Integers
    start: Floats  # (shared, cell)


def begin(sharing: Sharing, cells: Cells, values: Floats) -> Descent:
    return Descent.starting(cells, values, TOLERANCE if sharing.own.size else 0.0)


def search(pixels: Pixels, cells: Cells) -> Found:
    """Descend from the model's start, and again from elsewhere in the patches that fit badly."""
    sharing = pixels.sharing
    first = found = descend(pixels, begin(sharing, cells, cells.start))
    for partition in np.unique(sharing.partitions):
        found = _search_elsewhere(pixels, cells, found, sharing.partitions == partition)
    if not sharing.partitions.any():  # with one partition, those searches held no index
        return found
    moved = cells.over_groups(found.values != first.values) > 0
    found = _either(
        moved, descend(pixels, begin(sharing, cells, found.values).keeping(moved)), first
    )
    return _search_by_cell(pixels, cells, found)


def descend(
    pixels: Pixels, descent: Descent, goes_on: Callable[[Descent], Booleans] | None = None
) -> Found:
    values, start, rounds = descent.found.values.copy(), None, 0
    while descent.active.size:
        wanted = np.zeros(values.shape[1], dtype=bool)
        wanted[descent.active], values[:, descent.active] = True, descent.trial
        pixels = pixels.only(wanted)
        if 4 * np.count_nonzero(pixels.regimes != SKIPPED) < pixels.regimes.size:
            left = np.append(0, np.flatnonzero(pixels.regimes[1:] != SKIPPED) + 1)  # never none
            pixels, start = pixels.take(left), None if start is None else start[:, left]
        rows, start = pixels.step_sums(values, start if rounds >= _COLD_ROUNDS else None)
        descent, rounds = (
            descent.advanced(Sums.of(rows[:, descent.active], len(values))),
            rounds + 1,
        )
        if goes_on and descent.active.size:
            descent = descent.keeping(goes_on(descent))
    return descent.found


def _search_by_cell(pixels: Pixels, cells: Cells, found: Found) -> Found:
    """Leave a minimum that takes the indices of several partitions to leave.

    Each cell that fits badly finds its own best values, as if it shared none. The patches start
    again from the means of their cells' values, weighted by what each knows.
    """
    is_suspect = _excess(found.objective, found.spare) > _VERY_SUSPECT
    if not is_suspect.any():
        return found
    sharing, own = pixels.sharing, np.flatnonzero(is_suspect)
    values, weights = found.values.copy(), found.information.copy()
    unshared = cells._replace(group=np.arange(is_suspect.size))
    few, alone = _copies(pixels, unshared, [_Try(own, values[:, own])])
    best = descend(few, begin(sharing, alone, values[:, own]))
    best = _search_elsewhere(few, alone, best, np.ones(len(values), dtype=bool))
    values[:, own], weights[:, own] = best.values, best.information
    weights = np.maximum(weights, 1e-30)
    start = cells.over_patches(weights * values) / cells.over_patches(weights)
    descent = begin(sharing, cells, start.clip(cells.lower, cells.upper))
    wanted = cells.over_groups(is_suspect) > 0
    to_beat = cells.over_groups(found.objective) - _LEAST_GAIN
    other = _descend_in_hope(pixels, descent, found.values, to_beat, wanted)
    return _either(wanted & (cells.over_groups(other.objective) < to_beat), other, found)


def _excess(objective: Floats, spare: Floats) -> Floats:
    """By how many standard deviations a χ² is too high."""
    return np.where(spare > 0, (objective - spare) / np.sqrt(2 * spare), 0)


def _either(chosen: Booleans, first: Found, second: Found) -> Found:
    return Found(*(np.where(chosen, *pair) for pair in zip(first, second, strict=True)))


def _search_elsewhere(pixels: Pixels, cells: Cells, found: Found, moving: Booleans) -> Found:
    """With the other indices held, each patch of the `moving` ones is a search of its own.

    A high χ² may be a local minimum. And where a component is zero throughout a patch, its
    indices have no gradient at all.
    """
    patch = cells.patch[moving][0]
    alone = cells._replace(
        patch=np.broadcast_to(patch, cells.patch.shape),
        group=patch,
        lower=np.where(moving[:, None], cells.lower, found.values),
        upper=np.where(moving[:, None], cells.upper, found.values),
    )
    eligible = alone.over_groups(found.spare) > 0
    for _ in range(_MOST_GAINS):
        if not (tries := list(_tries(alone, found, moving, eligible))):
            break
        found, eligible = _best_of(pixels, alone, found, tries)
    return found


def _tries(cells: Cells, found: Found, moving: Booleans, eligible: Booleans) -> Iterator[_Try]:
    excess = _excess(cells.over_groups(found.objective), cells.over_groups(found.spare))
    span = cells.upper - cells.lower
    is_blind = cells.over_patches(found.information) <= 0
    for index in np.flatnonzero(moving).tolist():
        own = np.flatnonzero(eligible & ((excess > _SUSPECT) | is_blind[index]))
        for share in _OTHER_STARTS if own.size else ():
            start = found.values[:, own]
            start[index] = cells.lower[index, own] + share * span[index, own]
            yield _Try(own, start)
    own = np.flatnonzero(eligible & (excess > _VERY_SUSPECT))
    if own.size and (count := int(moving.sum())) > 1:
        for shares in halton(count**2, count):
            start = cells.lower[:, own]
            start[moving] += shares[:, None] * span[:, own][moving]
            yield _Try(own, start)


def _best_of(
    pixels: Pixels, cells: Cells, found: Found, tries: Sequence[_Try]
) -> tuple[Found, Booleans]:
    """The best of `found` and the ends of the `tries`, and the cells where that is one of those."""
    to_beat = cells.over_groups(found.objective) - _LEAST_GAIN
    best, lowest = Found._make(field.copy() for field in found), to_beat.copy()
    # A step costs much the same for few patches as for many, so small tries are made together.
    sizes = np.bincount(pixels.cell_of, minlength=cells.group.size)
    loads = np.cumsum([sizes[one.cells].sum() for one in tries]) // max(sizes.sum(), _LEAST_BATCH)
    for load in np.unique(loads):
        batch = list(compress(tries, loads == load))
        other, objective = _try_together(pixels, cells, found.values, to_beat, batch)
        for one, copies in zip(batch, _places(batch), strict=True):
            wins = objective[copies] < lowest[one.cells]
            for field, values in zip((*best, lowest), (*other, objective), strict=True):
                field[..., one.cells[wins]] = values[..., copies[wins]]
    return best, lowest < to_beat


def _places(tries: Sequence[_Try]) -> list[Integers]:
    """Where the copies of each one's cells stand among all."""
    ends = np.cumsum([one.cells.size for one in tries])
    return [np.arange(end - one.cells.size, end) for one, end in zip(tries, ends, strict=True)]


def _copies(pixels: Pixels, cells: Cells, tries: Sequence[_Try]) -> tuple[Pixels, Cells]:
    """The cells of each try and their pixels, side by side, as patches of their own."""
    members, cell_of, groups = [], [], []
    for number, (one, copies) in enumerate(zip(tries, _places(tries), strict=True)):
        place = np.full(cells.group.size, -1)
        place[one.cells] = copies
        members.append(np.flatnonzero((place >= 0)[pixels.cell_of] & (pixels.regimes != SKIPPED)))
        cell_of.append(place[pixels.cell_of[members[-1]]])
        groups.append(cells.group[one.cells] + number * place.size)
    group = np.unique(np.concatenate(groups), return_inverse=True)[1]
    copied = cells.take(np.concatenate([one.cells for one in tries]))
    return (
        replace(pixels.take(np.concatenate(members)), cell_of=np.concatenate(cell_of)),
        copied._replace(patch=np.broadcast_to(group, copied.patch.shape), group=group),
    )


def _try_together(
    pixels: Pixels, cells: Cells, values: Floats, to_beat: Floats, tries: Sequence[_Try]
) -> tuple[Found, Floats]:
    """What the tries find, side by side, and the objective of each cell's patch there."""
    pixels, cells = _copies(pixels, cells, tries)
    originals = np.concatenate([one.cells for one in tries])
    descent = begin(pixels.sharing, cells, np.hstack([one.start for one in tries]))
    everywhere = np.ones(originals.size, dtype=bool)
    other = _descend_in_hope(pixels, descent, values[:, originals], to_beat[originals], everywhere)
    return other, cells.over_groups(other.objective)


def _descend_in_hope(
    pixels: Pixels, descent: Descent, values: Floats, to_beat: Floats, wanted: Booleans
) -> Found:
    """Each `wanted` group gives up once it is unlikely to beat the minimum at `values`."""
    cells = descent.cells
    span = np.maximum(cells.upper - cells.lower, 1e-300)
    began = cells.over_groups(((descent.trial - values) / span) ** 2)

    def goes_on(state: Descent) -> Booleans:
        own, walk = state.active, state.walk
        distance = state.cells.over_groups(((state.trial - values[:, own]) / span[:, own]) ** 2)
        has_hope = walk.lowest - _HOPE * walk.promise < to_beat[own]
        return (walk.lowest < to_beat[own]) | has_hope & (distance > _SAME_BASIN**2 * began[own])

    return descend(pixels, descent.keeping(wanted), goes_on)


def fit_patches(
    sharing: Sharing, chunk: Chunk, labels: Integers, keep: Booleans | None
) -> SharedSolution:
    """The whole fit. `labels` are shaped (partition, pixel)."""
    with np.errstate(all="ignore"):
        pixels, survey = Pixels.surveyed(sharing, chunk, labels, keep)
        cells = lay_out(sharing, survey)
        pixels = pixels.in_regimes(cells.regime)
        if sharing.departs:
            return fit_departures(pixels, cells, survey.labels[1:])
        found = search(pixels, cells)
        if sharing.problem.choices.drops_channels:
            fewer = pixels.as_used_by(pixels.solve(found.values))
            found = descend(fewer, begin(sharing, cells, found.values))
        solution = pixels.solve(found.values)
        rows, levers = pixels.error_sums(found.values, solution)
        return pixels.finish(solution, levers, outcome_of(sharing, cells, found, rows))


def warm_up() -> None:
    """Fit four pixels that share an index, which compiles the sums for every model."""
    bands = [Band.at_frequency(str(frequency), frequency) for frequency in (30, 90, 150)]
    power_law = component("sky", "power_law", reference="30 GHz", beta={"min": -1, "max": 1})
    problem = build_problem(Model([power_law]), bands, shared=["sky_beta"])
    sharing = Sharing(problem, np.zeros(1, dtype=np.int64), np.zeros((0, 1), dtype=bool))
    ones = np.ones((3, 4), dtype=np.float32)
    fit_patches(sharing, Chunk(ones, ones, ones[:0], ones[:0]), np.zeros((1, 4), np.int64), None)


def outcome_of(sharing: Sharing, cells: Cells, found: Found, error_rows: Floats) -> Outcome:
    """The errors of the shared indices, marginalised over each other and all else."""
    sums = Sums.of(error_rows, len(found.values))
    # The optimum scatters with all the information, but is held only by the part that is real.
    share = real_share(cells, sums)
    users = np.maximum(cells.over_patches(sums.users), 1)
    scale = share / np.sqrt(sharing.redundancy_of(users))
    matrix = with_diagonal(sums.information, scale, cells.share * cells.prior_information)
    system = System(cells.patch)
    covariance = system.covariance(matrix)
    from_data = 1 - np.diagonal(covariance).T * cells.prior_weight
    cost = from_data / users
    at_bound = (found.values <= cells.lower) | (found.values >= cells.upper)
    modes = system.modes(covariance)
    # The index follows one pixel's worth of the noise, which then counts as real.
    real = share + (1 - share) / users
    return Outcome(
        found.values, modes, real, cost, from_data, at_bound, found.iterations, found.converged
    )
