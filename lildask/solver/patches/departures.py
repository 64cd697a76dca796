"""Indices that depart from their patch's centre as far as each cell's own data ask.

Every index has a value in each cell, under a Gaussian prior about a centre that its patch shares.
The prior is wide in the combination of each law's indices that the data measure best, and narrow
in the others. It is far wider than any sky varies: what a prior smooths away stays in the CMB as
a bias, whereas the noise that it lets through can be subtracted.

Here a group of cells is a patch. Matrices are shaped (index, index, cell), and a temperature is
taken as −1/T, in which its law is straighter.
"""

from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.patches.cells import Cells, Sharing
from lildask.solver.patches.descent import Found, real_share
from lildask.solver.patches.pixels import Outcome, Pixels
from lildask.solver.patches.system import square_root
from lildask.solver.reference.bounded import MOST_ITERATIONS
from lildask.solver.reference.patches import Sums
from lildask.solver.reference.tableau import add_up, diagonal, solve_within_bounds, sweep_in
from lildask.solver.solve import SKIPPED
from lildask.solver.tables import Booleans, Integers

#: The prior's σ, as shares of an index's range. A law of several indices has the first in its
#: best-measured direction, and the second in the others. A law's only index has the third.
WIDE, NARROW, LONE = 0.4, 0.09, 0.12
#: The true indices are taken to scatter about the centre by this share of their range. Only σ and
#: `dof` depend on it.
SCATTER = 0.06
# A centre is drawn to the model's start as by a Gaussian whose σ is this share of the range.
_CENTRE = 0.5
# A step that promises less than this in χ² is taken on trust.
_TRUSTED = 0.05
# Of the objective: below it, a change is rounding.
_ROUNDING = 1e-12
# A step that fails multiplies its cell's curvature by the first, and one that gains by the second.
_STIFFER, _SOFTER = 4.0, 0.4
# A centre swings if it is pulled back by more than this share of its last step.
_SWING = 0.3


class _Model(NamedTuple):
    """The quadratic model of each cell's objective, about its best point so far."""

    point: Floats  # (index, cell)
    objective: Floats  # (cell,)
    gradient: Floats
    information: Floats
    damping: Floats  # (cell,)


class _Ties(NamedTuple):
    """What holds each cell's point."""

    patch: Integers  # (cell,)
    precision: Floats  # of the prior about the centre
    start: Floats
    lower: Floats
    upper: Floats


class _Centre(NamedTuple):
    """Of each cell's patch."""

    point: Floats  # (index, cell)
    step: Floats  # the last one
    stride: Floats  # (cell,): the share of a step that is taken, halved whenever it swings back


def descend(pixels: Pixels, cells: Cells, start: Floats) -> tuple[Found, Floats]:
    """The best values from `start`, and the precision of their prior."""
    count = cells.group.size
    own = np.flatnonzero(np.bincount(pixels.cell_of[pixels.regimes != SKIPPED], minlength=count))
    found = Found.starting(start.copy())
    found.converged[:] = True
    precision = np.eye(len(start))[..., None] * np.ones(count)
    if not own.size:
        return found, precision
    live = cells.take(own)
    model = _model_at(pixels, cells, own, _straight(live, start[:, own]), found)
    lower, upper = _straight(live, live.lower), _straight(live, live.upper)
    precision[..., own] = _precision(pixels.sharing, live.group, model.information, upper - lower)
    ties = _Ties(live.group, precision[..., own], _straight(live, live.start), lower, upper)
    middle = _over(ties.patch, model.point) / _over(ties.patch, np.ones(own.size))
    centre = _Centre(middle, 0 * middle, np.ones(own.size))
    for _ in range(MOST_ITERATIONS):
        centre = _next_centre(model, ties, centre)
        trial, promise = _step(model, ties, centre.point)
        is_due = promise > _TRUSTED * np.minimum(model.objective, 1) + _ROUNDING * model.objective
        found.values[:, own] = _values(cells, own, np.where(is_due, model.point, trial))
        found.converged[own] = ~is_due
        due = np.flatnonzero(is_due)
        if not due.size:
            break
        tried = _model_at(pixels, cells, own[due], trial[:, due], found)
        _keep_gains(model, tried, due, ties.precision[..., due], centre.point[:, due])
        # A patch ends as a whole, and by itself, so that its neighbours in a chunk have no say.
        going = np.flatnonzero(_over(ties.patch, is_due))
        if going.size < own.size:
            model, ties, centre = (_take(fields, going) for fields in (model, ties, centre))
            own = own[going]
    return found, precision


def outcome_of(
    sharing: Sharing, cells: Cells, found: Found, prior: Floats, error_rows: Floats
) -> Outcome:
    """The errors that each patch shares, and then those of each cell's own departure.

    The posterior would count the whole width of the prior, which is too wide on purpose. So these
    are the noise that the fit lets through, and the part of a `SCATTER` that it does not follow.
    """
    sums, patch = Sums.of(error_rows, len(found.values)), cells.group
    slope = np.where(cells.reciprocal, found.values**2, 1)
    span = _straight(cells, cells.upper) - _straight(cells, cells.lower)
    users = np.maximum(sums.users, 1)
    share = real_share(cells, sums)
    real = share + (1 - share) / users
    data = _scaled(sums.information, slope)
    holding = _plus_diagonal(_scaled(data, np.sqrt(real)), cells.prior_weight * slope**2)
    inverse = _inverse(holding + prior)
    follows = _product(prior, inverse)

    noise = _scaled(data, np.sqrt(sharing.redundancy_of(users)))
    noise = _plus_diagonal(noise, cells.prior_weight * slope**2)
    unfollowed = _product(prior * (SCATTER * span) ** 2, prior)
    own = _product(_product(inverse, noise + unfollowed), inverse)

    in_patches = cells._replace(patch=np.broadcast_to(patch, cells.patch.shape))
    patch_users, patch_share = np.maximum(_over(patch, sums.users), 1), real_share(in_patches, sums)
    scale = patch_share / np.sqrt(sharing.redundancy_of(patch_users))
    told = _scaled(_product(follows, holding), scale)
    bounds = cells.prior_information * slope**2 / _over(patch, np.ones(patch.size))
    of_centre = _inverse(_over(patch, _plus_diagonal(told, bounds)))
    moves = follows.swapaxes(0, 1)

    # χ² falls by twice the noise that is followed, and rises by the error that is made.
    common = _product(_product(moves, of_centre), follows)
    taken = diagonal(_product(2 * inverse - own + common, data))
    freedom = diagonal(_product(inverse + common, data)).clip(0, 1)
    order = range(len(slope))
    modes = [_product(square_root(of_centre, order), follows), square_root(own, order)]
    return Outcome(
        found.values,
        np.concatenate(modes) * slope,
        np.repeat([patch_share + (1 - patch_share) / patch_users, real], len(real), axis=0),
        taken / users,
        freedom,
        (found.values <= cells.lower) | (found.values >= cells.upper),
        found.iterations,
        found.converged,
    )


def _take(fields: Any, cells: Integers) -> Any:
    return fields._make(field.take(cells, axis=-1) for field in fields)


def _straight(cells: Cells, values: Floats) -> Floats:
    return np.where(cells.reciprocal[:, :1], -1 / values, values)


def _values(cells: Cells, own: Integers, point: Floats) -> Floats:
    """The inverse of `_straight`, which lands exactly on a bound."""
    lower, upper = cells.lower[:, own], cells.upper[:, own]
    inside = np.where(point >= _straight(cells, upper), upper, _straight(cells, point))
    return np.where(point <= _straight(cells, lower), lower, inside)


def _over(patch: Integers, values: Any) -> Floats:
    """The sum of `values` (..., cell) over each cell's patch. A patch's cells are neighbours."""
    starts = np.flatnonzero(np.diff(patch, prepend=-1))
    totals = np.add.reduceat(values, starts, axis=-1, dtype=float)
    return totals.repeat(np.diff(starts, append=patch.size), axis=-1)


def _model_at(pixels: Pixels, cells: Cells, own: Integers, point: Floats, found: Found) -> _Model:
    """Of the cells `own`. It counts as one of their iterations."""
    values, wanted = found.values.copy(), np.zeros(cells.group.size, dtype=bool)
    at = values[:, own] = _values(cells, own, point)
    wanted[own] = True
    sums = Sums.of(pixels.only(wanted).step_sums(values)[0][:, own], len(values))
    found.iterations[own] += 1
    weight, offset = cells.prior_weight[:, own], cells.prior_mean[:, own] - at
    slope = np.where(cells.reciprocal[:, :1], at**2, 1)
    return _Model(
        point,
        sums.objective + add_up(weight * offset**2),
        (sums.gradient + weight * offset) * slope,
        _scaled(_plus_diagonal(sums.information, weight), slope),
        np.ones(own.size),
    )


def _precision(sharing: Sharing, patch: Integers, information: Floats, span: Floats) -> Floats:
    """The inverse of the prior's covariance. Each patch finds its own best-measured directions."""
    scale = span[:, None] * span
    _, firsts, place = np.unique(patch, return_index=True, return_inverse=True)
    total = np.nan_to_num(_over(patch, information * scale)[..., firsts]).T
    precision = np.eye(len(span)) * np.full((firsts.size, 1, 1), NARROW**-2)
    owners = sharing.problem.tables.owner[sharing.indices]
    for owner in np.unique(owners):
        law = slice(*np.flatnonzero(owners == owner)[[0, -1]] + [0, 1])
        best = np.linalg.eigh(total[:, law, law]).eigenvectors[..., -1]
        wide = LONE if best.shape[1] == 1 else WIDE
        precision[:, law, law] += (wide**-2 - NARROW**-2) * best[:, None] * best[..., None]
    return precision.T.take(place, axis=-1) / scale


def _next_centre(model: _Model, ties: _Ties, centre: _Centre) -> _Centre:
    """The best centre of each patch, with its cells adjusting."""
    prior = ties.precision
    pull = _times(prior, model.point - centre.point)
    gradient = model.gradient - pull
    is_held = np.where(gradient > 0, model.point >= ties.upper, model.point <= ties.lower)
    follows = _product(prior, _inverse(model.damping * model.information + prior, ~is_held))
    ridge = (_CENTRE * (ties.upper - ties.lower)) ** -2 / _over(
        ties.patch, np.ones(ties.patch.size)
    )
    curvature = _plus_diagonal(prior - _product(follows, prior), ridge)
    _, firsts, place = np.unique(ties.patch, return_index=True, return_inverse=True)
    tableau = _over(
        ties.patch,
        _tableau(curvature, pull + _times(follows, gradient) + ridge * (ties.start - centre.point)),
    )[..., firsts]
    lowest, highest = (
        np.minimum.reduceat(ties.lower, firsts, 1),
        np.maximum.reduceat(ties.upper, firsts, 1),
    )
    now, before = centre.point[:, firsts], centre.step[:, firsts]
    swings = add_up(tableau[-1, :-1] * before) < -_SWING * add_up(
        before * _times(tableau[:-1, :-1], before)
    )
    stride = centre.stride * np.where(swings, 0.5, 1)[place]
    step = solve_within_bounds(tableau, np.minimum(lowest - now, 0), np.maximum(highest - now, 0))
    return _Centre(centre.point + stride * step[:, place], step[:, place], stride)


def _step(model: _Model, ties: _Ties, centre: Floats) -> tuple[Floats, Floats]:
    """Each cell's best point within its bounds, and the fall that the step there promises."""
    curvature = model.damping * model.information + ties.precision
    gradient = model.gradient - _times(ties.precision, model.point - centre)
    below, above = ties.lower - model.point, ties.upper - model.point
    step = solve_within_bounds(_tableau(curvature, gradient), below, above)
    point = np.where(
        step <= below, ties.lower, np.where(step >= above, ties.upper, model.point + step)
    )
    return point, add_up(step * (2 * gradient - _times(curvature, step)))


def _keep_gains(model: _Model, tried: _Model, due: Integers, prior: Floats, centre: Floats) -> None:
    """Move the cells `due` of `model` to where they were `tried`, if that is lower."""

    def total(objective: Floats, point: Floats) -> Floats:
        return objective + add_up((point - centre) * _times(prior, point - centre))

    gains = total(tried.objective, tried.point) < total(model.objective[due], model.point[:, due])
    damping = np.maximum(model.damping[due] * np.where(gains, _SOFTER, _STIFFER), 1)
    for field, values in zip(model, tried, strict=True):
        field[..., due[gains]] = values[..., gains]
    model.damping[due] = damping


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


def _product(first: Floats, second: Floats) -> Floats:
    total = first[:, :1] * second[0]
    for k in range(1, len(second)):
        total += first[:, k, None] * second[k]
    return total
