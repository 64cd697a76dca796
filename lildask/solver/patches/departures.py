"""Indices that depart from their patch's as far as each cell's own data ask.

Every index has a value in each cell, under a Gaussian prior about the value of its patch. That in
turn has such a prior about the value of its *region*, which is a search of its own. The prior is
wide in the combination of each law's indices that the data measure best, and narrow in the others.
It is far wider than a sky varies: what a prior smooths away stays in the CMB as a bias, whereas
the noise that it lets through can be subtracted.

A *node* is a cell, a patch or a region. Matrices are shaped (index, index, node), and a temperature
is taken as −1/T, in which its law is straighter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.patches.cells import Cells, Sharing
from lildask.solver.patches.descent import Found, real_share
from lildask.solver.patches.pixels import Outcome, Pixels, SharedSolution
from lildask.solver.patches.system import square_root
from lildask.solver.reference.bounded import MOST_ITERATIONS, SLOW_FROM
from lildask.solver.reference.patches import Sums
from lildask.solver.reference.tableau import add_up, solve_within_bounds, sweep_in
from lildask.solver.solve import SKIPPED
from lildask.solver.tables import Booleans, Integers

#: The prior's σ, as shares of an index's range. A law of several indices has the first in its
#: best-measured direction, and the second in the others. A law's only index has the third.
WIDE, NARROW, LONE = 0.4, 0.09, 0.12
#: The true indices are taken to scatter by this share of their range, among the cells of a patch
#: and among the patches of a region. Only σ and `dof` depend on it.
SCATTER = 0.06
# A step that promises less than this in χ² is taken on trust.
_TRUSTED = 0.05
# Of the objective: below it, a change is rounding.
_ROUNDING = 1e-12
# A step that fails multiplies its cell's curvature by the first, and one that gains by the second.
_STIFFER, _SOFTER = 4.0, 0.4
# In a slow search, patches and regions move by this share of what they did a round before.
_SETTLING = 0.8


class _Model(NamedTuple):
    """The quadratic model of each node's objective, about its best point so far."""

    point: Floats  # (index, node)
    gradient: Floats
    information: Floats


class _Level(NamedTuple):
    """The cells, the patches or the regions, and what holds each one's point."""

    parent: Integers  # (node,), rising. That of a region is its start.
    prior: Floats  # the inverse of the covariance about the parent's point
    lower: Floats
    upper: Floats

    def added(self, values: Floats) -> Floats:
        """The sum of `values` (..., node) over each parent."""
        return np.add.reduceat(values, _firsts(self.parent), axis=-1)

    def take(self, nodes: Booleans) -> "_Level":
        """Those of some whole regions."""
        parent, *others = (field.compress(nodes, axis=-1) for field in self)
        return _Level(np.unique(parent, return_inverse=True)[1], *others)


def fit_departures(pixels: Pixels, cells: Cells, labels: Integers) -> SharedSolution:
    """The whole fit. `labels` (2, cell) are those of the patches and the regions."""
    sharing, used = pixels.sharing, pixels.cell_of[pixels.regimes != SKIPPED]
    own = np.flatnonzero(np.bincount(used)) if used.size else np.zeros(1, dtype=np.int64)
    search = _Search(cells, own)
    first = search.first_model(pixels)
    levels = _levels(sharing, search.cells, labels[:, own], first[0].information)
    found = search.descend(pixels, levels, *first)
    if sharing.problem.choices.drops_channels:
        fewer = pixels.as_used_by(pixels.solve(found.values))
        found = search.descend(fewer, levels, *search.first_model(fewer))
    solution = pixels.solve(found.values)
    rows, levers = pixels.error_sums(found.values, solution)
    sums = Sums.of(rows[:, own], len(found.values))
    errors = _errors(sharing, search.cells, levels, found.values[:, own], sums)
    spread = [np.zeros((*field.shape[:-1], cells.group.size)) for field in errors]
    for everywhere, field in zip(spread, errors, strict=True):
        everywhere[..., own] = field
    at_bound = (found.values <= cells.lower) | (found.values >= cells.upper)
    outcome = Outcome._make([found.values, *spread, at_bound, found.iterations, found.converged])
    return pixels.finish(solution, levers, outcome)


def widths(count: int) -> tuple[float, float]:
    """The least and greatest σ of the prior of a law of `count` free indices, in their ranges."""
    return (LONE, LONE) if count == 1 else (NARROW, WIDE)


def _levels(sharing: Sharing, cells: Cells, labels: Integers, information: Floats) -> list[_Level]:
    """Each region finds its own best-measured directions, from its cells' `information`."""
    lower, upper = _straight(cells, cells.lower), _straight(cells, cells.upper)
    patch, region = (np.unique(row, return_inverse=True)[1] for row in labels)
    total = np.add.reduceat(_scaled(information, upper - lower), _firsts(region), axis=-1)
    in_ranges, levels = _prior_in_ranges(sharing, np.nan_to_num(total)), []
    for parent in (patch, region[_firsts(patch)]):
        prior = _scaled(in_ranges.take(region, axis=-1), 1 / (upper - lower))
        levels.append(_Level(parent, prior, lower, upper))
        firsts = _firsts(parent)
        lower, upper = np.minimum.reduceat(lower, firsts, 1), np.maximum.reduceat(upper, firsts, 1)
        region = region[firsts]
    # The Gaussian that is as wide as a flat prior between the bounds.
    weak = _plus_diagonal(np.zeros_like(in_ranges), 12 / (upper - lower) ** 2)
    return [*levels, _Level(region, weak, lower, upper)]


def _prior_in_ranges(sharing: Sharing, information: Floats) -> Floats:
    prior, owners = np.zeros_like(information), sharing.problem.tables.owner[sharing.indices]
    for owner in np.unique(owners):
        law = slice(np.searchsorted(owners, owner), np.searchsorted(owners, owner, "right"))
        best = np.linalg.eigh(information[law, law].T)[1][..., -1].T
        narrow, wide = widths(len(best))
        along = best[:, None] * best
        prior[law, law] = along / wide**2 + (np.eye(len(best))[..., None] - along) / narrow**2
    return prior


class _Search:
    """Damped Gauss-Newton steps of the cells `own`, which are those that have pixels to fit."""

    def __init__(self, cells: Cells, own: Integers) -> None:
        self.cells, self.own, self.found = cells.take(own), own, Found.starting(cells.start.copy())

    def first_model(self, pixels: Pixels) -> tuple[_Model, Floats]:
        """Of all the cells, at the values that were found last."""
        start = _straight(self.cells, self.found.values[:, self.own])
        return self._model_at(pixels, np.arange(self.own.size), start)

    def descend(
        self, pixels: Pixels, levels: Sequence[_Level], model: _Model, objective: Floats
    ) -> Found:
        some, damping = np.arange(self.own.size), np.ones(self.own.size)
        patch = levels[0].parent
        regions = _firsts(levels[1].parent[patch])
        # Of the patches, the regions, and the model's start, which draws those.
        centres = [model.point[:, _firsts(patch)], model.point[:, regions]]
        centres.append(_straight(self.cells, self.cells.start[:, regions]))
        for turn in range(MOST_ITERATIONS):
            damped = model._replace(information=damping * model.information)
            _move_centres(damped, levels, centres, _SETTLING ** max(turn - SLOW_FROM, 0))
            cells, patches, _ = levels
            centre = centres[0][:, cells.parent]
            trial, promise = _step(damped, cells, centre)
            is_due = promise > _TRUSTED * np.minimum(objective, 1) + _ROUNDING * objective
            if (due := np.flatnonzero(is_due)).size:
                tried, reached = self._model_at(pixels, some[due], trial[:, due])
                prior, about = cells.prior[..., due], centre[:, due]
                before = objective[due] + _quadratic(prior, model.point[:, due] - about)
                gains = reached + _quadratic(prior, tried.point - about) < before
                for field, values in zip((*model, objective), (*tried, reached), strict=True):
                    field[..., due[gains]] = values[..., gains]
                damping[due] = np.maximum(damping[due] * np.where(gains, _SOFTER, _STIFFER), 1)
            self._place(some, np.where(is_due, model.point, trial))
            self.found.converged[self.own[some]] = ~is_due
            if not due.size:
                break
            # A region ends as a whole, and by itself, so that others in its chunk have no say.
            going = np.bincount(patches.parent[cells.parent], is_due) > 0
            kept = going[patches.parent][cells.parent], going[patches.parent], going
            levels = [level.take(nodes) for level, nodes in zip(levels, kept, strict=True)]
            centres = [centres[0][:, kept[1]], centres[1][:, going], centres[2][:, going]]
            some, objective, damping = some[kept[0]], objective[kept[0]], damping[kept[0]]
            model = _Model._make(field.compress(kept[0], axis=-1) for field in model)
        return self.found

    def _model_at(self, pixels: Pixels, some: Integers, point: Floats) -> tuple[_Model, Floats]:
        """The model and the objective of `some` of the cells. It is one of their iterations."""
        at, chosen = self._place(some, point), self.own[some]
        wanted = np.zeros(self.found.iterations.size, dtype=bool)
        wanted[chosen] = True
        self.found.iterations[chosen] += 1
        sums = Sums.of(pixels.only(wanted).step_sums(self.found.values)[0][:, chosen], len(at))
        weight, offset = self.cells.prior_weight[:, some], self.cells.prior_mean[:, some] - at
        slope = _slope(self.cells, at)
        gradient = (sums.gradient + weight * offset) * slope
        information = _scaled(_plus_diagonal(sums.information, weight), slope)
        return _Model(point, gradient, information), sums.objective + add_up(weight * offset**2)

    def _place(self, some: Integers, point: Floats) -> Floats:
        """Give `some` of the cells the values at `point`, which land exactly on a bound."""
        cells, lower, upper = self.cells, self.cells.lower[:, some], self.cells.upper[:, some]
        inside = np.where(point >= _straight(cells, upper), upper, _straight(cells, point))
        values = np.where(point <= _straight(cells, lower), lower, inside)
        self.found.values[:, self.own[some]] = values
        return values


def _move_centres(
    model: _Model, levels: Sequence[_Level], centres: list[Floats], stride: float
) -> None:
    """Move each region, and then each patch, by `stride` of the way to its best."""
    cells, patches, regions = levels
    of_patches = _of_parents(model, cells, centres[0])
    best, _ = _step(_of_parents(of_patches, patches, centres[1]), regions, centres[2])
    centres[1] += stride * (best - centres[1])
    best, _ = _step(of_patches, patches, centres[1][:, patches.parent])
    centres[0] += stride * (best - centres[0])


def _of_parents(model: _Model, level: _Level, centres: Floats) -> _Model:
    """The model of each parent about its point in `centres`, with its nodes adjusting."""
    pull = _times(level.prior, model.point - centres[:, level.parent])
    gradient = model.gradient - pull
    is_held = np.where(gradient > 0, model.point >= level.upper, model.point <= level.lower)
    follows = _product(level.prior, _inverse(model.information + level.prior, ~is_held))
    information = level.added(level.prior - _product(follows, level.prior))
    return _Model(centres.copy(), level.added(pull + _times(follows, gradient)), information)


def _step(model: _Model, level: _Level, centre: Floats) -> tuple[Floats, Floats]:
    """Each node's best point within its bounds, and the fall that the step there promises."""
    curvature = model.information + level.prior
    gradient = model.gradient - _times(level.prior, model.point - centre)
    below, above = level.lower - model.point, level.upper - model.point
    step = solve_within_bounds(
        _tableau(curvature, gradient), np.minimum(below, 0), np.maximum(above, 0)
    )
    inside = np.where(step >= above, level.upper, model.point + step)
    promise = add_up(step * (2 * gradient - _times(curvature, step)))
    return np.where(step <= below, level.lower, inside), promise


def _errors(
    sharing: Sharing, cells: Cells, levels: Sequence[_Level], values: Floats, sums: Sums
) -> list[Floats]:
    """The `modes`, `real`, `cost` and `freedom` of an `Outcome`. The cells' own modes are first.

    The posterior would count the whole width of the prior, which is too wide on purpose. So these
    are the noise that each level lets through, and the part of a `SCATTER` that it does not follow.
    """
    slope, node = _slope(cells, values), np.arange(values.shape[1])
    data = _scaled(sums.information, slope)
    told = _plus_diagonal(data, cells.prior_weight * slope**2)
    # How far each cell's values follow those of its node at the level in hand.
    follows = _plus_diagonal(np.zeros_like(data), np.ones_like(slope))
    modes, reals, heeded, made = [], [], np.zeros_like(slope), np.zeros_like(slope)
    for level in levels:
        nodes = cells._replace(patch=np.broadcast_to(node, slope.shape))
        users = np.maximum(nodes.over_patches(sums.users), 1)
        share = real_share(nodes, sums)
        # An index follows one pixel's worth of the noise, which then counts as real.
        real, firsts = share + (1 - share) / users, _firsts(node)
        inverse = _inverse(_scaled(told, np.sqrt(real[:, firsts])) + level.prior)
        noise = _scaled(told, np.sqrt(sharing.redundancy_of(users[:, firsts])))
        scatter = SCATTER * (level.upper - level.lower)
        if level is levels[-1]:  # a region may lie anywhere within its bounds
            scatter = ((cells.upper - cells.lower) / slope)[:, firsts] / np.sqrt(12)
        unfollowed = _product(level.prior * scatter**2, level.prior)
        error = _product(_product(inverse, noise + unfollowed), inverse)
        modes.append(_product(square_root(error, range(len(error)))[..., node], follows))
        reals += [real] * len(error)
        felt = _scaled(data, np.sqrt(real))
        heeded += add_up(_product(inverse[..., node], follows) * _product(follows, felt))
        made += add_up(modes[-1] * _product(modes[-1], felt))
        passed = _product(level.prior, _inverse(told + level.prior))
        told, onward = level.added(_product(passed, told)), _product(level.prior, inverse)
        follows, node = _product(onward[..., node], follows), level.parent[node]
    # χ² falls by twice the noise that is followed, and rises by the error that is made.
    cost = (2 * heeded - made) / np.maximum(sums.users, 1)
    return [np.concatenate(modes) * slope, np.array(reals), cost, heeded.clip(0, 1)]


def _firsts(rising: Integers) -> Integers:
    return np.flatnonzero(np.diff(rising, prepend=-1))


def _straight(cells: Cells, values: Floats) -> Floats:
    """A point from the indices' values, or those from it."""
    return np.where(cells.reciprocal[:, :1], -1 / values, values)


def _slope(cells: Cells, values: Floats) -> Floats:
    return np.where(cells.reciprocal[:, :1], values**2, 1)


def _tableau(matrix: Floats, gradient: Floats) -> Floats:
    tableau = np.zeros((len(matrix) + 1, len(matrix) + 1, matrix.shape[-1]))
    tableau[:-1, :-1], tableau[-1, :-1], tableau[:-1, -1] = matrix, gradient, gradient
    return tableau


def _inverse(matrix: Floats, wanted: Booleans | None = None) -> Floats:
    """Of the block of the `wanted` (index, cell), with zeros elsewhere."""
    swept = matrix.copy()
    entered = sweep_in(swept, np.ones(matrix.shape[1:], dtype=bool) if wanted is None else wanted)
    return -swept * (entered & entered[:, None])


def _scaled(matrix: Floats, scale: Floats) -> Floats:
    return matrix * (scale[:, None] * scale)


def _plus_diagonal(matrix: Floats, added: Floats) -> Floats:
    matrix, each = matrix.copy(), np.arange(len(matrix))
    matrix[each, each] += added
    return matrix


def _times(matrix: Floats, vector: Floats) -> Floats:
    return add_up(matrix.swapaxes(0, 1) * vector[:, None])


def _quadratic(matrix: Floats, vector: Floats) -> Floats:
    return add_up(vector * _times(matrix, vector))


def _product(first: Floats, second: Floats) -> Floats:
    total = first[:, :1] * second[0]
    for k in range(1, len(second)):
        total += first[:, k, None] * second[k]
    return total
