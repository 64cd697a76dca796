"""The `bounded` method: linearise, step the indices within their bounds, solve the amplitudes.

The search starts again at two signs of a better minimum. A component at zero gives its indices no
gradient, but one of its probes may match the residual: it is *revived* there. And χ² may be
improbably high: the indices then *jump*. Within very wide bounds a wrong minimum can give no sign,
so there every pixel jumps.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from lildask._typing import Floats
from lildask.solver.observations import Observations, take_pixels
from lildask.solver.reference.linear_model import evaluate_curves, expand, linearise, residuals
from lildask.solver.reference.tableau import add_up, contract, solve_within_bounds
from lildask.solver.tables import Booleans, Integers, Tables

MOST_ITERATIONS = 100
#: A search ends when a step promises less than this in χ²: the paper's figure, or 0.03 σ.
TOLERANCE = 1e-3
#: Where a slow search stops depends on rounding, so from this iteration it aims for `STRICTER`.
SLOW_FROM = 10
STRICTER = 1e-2
#: Of the data's own sum of squares. Below it, χ² is rounding.
ROUNDING = 1e-20
SHORTENING = 0.4
#: A step that leaves more than this share of χ² is checked for overshoot.
SLOW = 0.5
#: It overshot if χ² curved more along it than the linear model says, by this share.
LEAST_OVERSHOOT = 0.5
#: The most by which a shared index's step is damped for it.
MOST_OVERSHOOT = 10.0
#: A new minimum must be this much lower in χ², or it is the old one, found again.
LEAST_GAIN = 2e-3
#: After any one start.
MOST_REVIVALS = 3
# A jump is made where a right model's χ² would be as high with less than this chance: first one
# for each free index alone, then those of all together.
_CHANCE_ALONE = 0.05
_CHANCES_TOGETHER = (0.03, 0.02, 0.01, 0.005, 0.002, 1e-3, 1e-4, 1e-4, 1e-6, 1e-6, 1e-6, 1e-6)
# While no ratio of two channels changes by more than e to this power, a spectrum is nearly linear
# in its index, so that any two minima of χ² are nearly as deep.
_NARROW = 1.5
# Beyond this power, the indices of one law can make two spectra that differ by nearly a CMB.
_WIDE = 8.0
_SURE_JUMPS_TOGETHER = 8
_JUMPS_AT_ONCE = 4096


class Minimum(NamedTuple):
    """The end of a search. `objective` is `chi2` plus the priors' terms."""

    amplitudes: Floats  # (column, pixel)
    indices: Floats  # (index, pixel)
    chi2: Floats
    objective: Floats
    iterations: Floats
    converged: Floats  # 1 or 0


def descend(tables: Tables, observed: Observations, included: Booleans, start: Floats) -> Minimum:
    """Go downhill from the indices `start` to the nearest minimum."""
    found = Minimum(
        np.zeros((len(included) * tables.stokes_count, start.shape[1])),
        start.copy(),
        *np.zeros((4, start.shape[1])),
    )
    # These have one entry for each pixel that is still searching.
    pixels = np.arange(start.shape[1])
    best = trial = start
    step = gradient = np.zeros_like(best)
    lowest = promise = np.full(best.shape[1], np.inf)
    rounding = ROUNDING * add_up(observed.data**2)

    for iteration in range(1, MOST_ITERATIONS + 1):
        fit = linearise(tables, observed, included, trial)
        objective = fit.chi2 + prior_terms(tables, trial)
        tableau = with_priors(tables, fit.index_tableau, trial)
        new_gradient = tableau[-1, :-1].copy()
        slow = objective > SLOW * lowest
        tableau[:-1, :-1] += missed_curvature(tableau, step * slow, gradient - new_gradient)
        new_step, new_promise = step_indices(tables, tableau, trial)

        better = (objective < lowest) | (iteration == 1)
        kept = np.flatnonzero(better)
        for field, values in zip(found, (fit.amplitudes, trial, fit.chi2, objective), strict=False):
            put(field, pixels[kept], values.take(kept, axis=-1))
        best, lowest = np.where(better, trial, best), np.where(better, objective, lowest)
        gradient = np.where(better, new_gradient, gradient)
        step = np.where(better, new_step, SHORTENING * step)
        promise = np.where(better, new_promise, SHORTENING * promise)

        tolerance = TOLERANCE * np.minimum(lowest, 1)
        goes_on = promise > tolerance * (STRICTER if iteration >= SLOW_FROM else 1) + rounding
        found.iterations[pixels] = iteration
        found.converged[pixels] = ~(promise > tolerance + rounding)
        if not goes_on.any():
            break
        if not goes_on.all():
            going = np.flatnonzero(goes_on)
            observed = observed.take(going)
            pixels, included, best, step = take_pixels(going, pixels, included, best, step)
            gradient, lowest = take_pixels(going, gradient, lowest)
            promise, rounding = take_pixels(going, promise, rounding)
        trial = take_step(tables, best, step)
    return found


def put(target: Floats, pixels: Integers, values: Floats) -> None:
    """``target[..., pixels] = values``, a row at a time, which numpy does several times faster."""
    for row, row_values in zip(np.atleast_2d(target), np.atleast_2d(values), strict=True):
        row[pixels] = row_values


def with_priors(tables: Tables, tableau: Floats, indices: Floats) -> Floats:
    """The indices' tableau, with the curvature and the pull of the Gaussian priors added."""
    return pulled(tableau, tables.prior_weight[:, None], tables.prior_mean[:, None] - indices)


def pulled(tableau: Floats, weight: Floats, offset: Floats) -> Floats:
    """A copy of the indices' tableau, with each index drawn towards `offset` by `weight`."""
    tableau, each = tableau.copy(), np.arange(len(offset))
    tableau[each, each] += weight
    tableau[-1, :-1] += weight * offset
    tableau[:-1, -1] = tableau[-1, :-1]
    return tableau


def missed_curvature(tableau: Floats, step: Floats, gradient_change: Floats) -> Floats:
    """What the linear model lacked along the last step, if that overshot: a rank-one secant term.

    Where noise dwarfs a component the linear model is too flat, and full steps would swing
    about the minimum for a hundred iterations.
    """
    expected = add_up(tableau[:-1, :-1] * step[:, None])
    missed = gradient_change - expected
    excess = add_up(step * missed)
    overshot = excess > LEAST_OVERSHOOT * np.abs(add_up(step * expected))
    return np.where(overshot, missed[:, None] * missed / excess, 0)


def step_indices(tables: Tables, tableau: Floats, indices: Floats) -> tuple[Floats, Floats]:
    """Step 2: the best step of the linear model within the bounds, and the fall it promises.

    An index whose amplitude is zero has no gradient, and one on a bound whose gradient points
    outward has no room, so both sit the step out.
    """
    curvature, gradient = tableau[:-1, :-1].copy(), tableau[-1, :-1].copy()
    room = [step_to(tables, indices, bound) for bound in (tables.lower, tables.upper)]
    step = solve_within_bounds(tableau, *room)
    return step, add_up(step * (2 * gradient - add_up(curvature * step[:, None])))


def step_to(tables: Tables, indices: Floats, target: Floats) -> Floats:
    """The step that `take_step` needs to reach `target` (index,). It is 0 for an index not free."""
    stretch = np.where(tables.reciprocal[:, None], indices / target[:, None], 1)
    return (target[:, None] - indices) * stretch * tables.is_free[:, None]


def take_step(tables: Tables, indices: Floats, step: Floats) -> Floats:
    """`indices` after `step`, landing exactly on a bound that the step reaches.

    A temperature's step is taken in 1 / T. The valley of χ² between it and the emissivity index
    is straight there, which saves two thirds of the iterations.
    """
    moved = indices + step * np.where(tables.reciprocal[:, None], indices / (indices - step), 1)
    down, up = (step_to(tables, indices, bound) for bound in (tables.lower, tables.upper))
    moved = np.where(step >= up, tables.upper[:, None], moved)
    moved = np.where(step <= down, tables.lower[:, None], moved)
    return np.where(tables.is_free[:, None], moved, indices)


def on_bound(tables: Tables, indices: Floats) -> Booleans:
    """Where a free index sits on a bound."""
    at_edge = (indices <= tables.lower[:, None]) | (indices >= tables.upper[:, None])
    return at_edge & tables.is_free[:, None]


def prior_terms(tables: Tables, indices: Floats) -> Floats:
    return add_up(tables.prior_weight[:, None] * (indices - tables.prior_mean[:, None]) ** 2)


def minimise(
    tables: Tables, observed: Observations, included: Booleans, start: Floats, limits: Floats
) -> Minimum:
    """The best minimum of each pixel. Jump j is made where the objective is above ``limits[j]``."""
    best = descend(tables, observed, included, start)
    pixels = np.arange(start.shape[1])
    _revive(tables, observed, included, best, pixels)
    limits, made = np.append(limits[: len(tables.jumps)], np.inf), np.zeros_like(pixels)
    while (pixels := pixels[best.objective[pixels] > limits[made[pixels]]]).size:
        # A jump that gains nothing changes nothing, so a few pixels can try several at once.
        ahead = np.arange(np.clip(_JUMPS_AT_ONCE // pixels.size, 1, len(limits)))
        jumps = np.minimum(made[pixels, None] + ahead, len(limits) - 1)
        is_due = best.objective[pixels, None] > limits[jumps]
        tried, jumps = pixels[np.nonzero(is_due)[0]], jumps[is_due]
        start = _after_jumps(tables, best.indices.take(tried, axis=1), jumps)
        gains = _try(tables, observed, included, best, tried, start)
        made[pixels] += is_due.sum(axis=1)
        made[tried[gains]] = jumps[gains] + 1
        _revive(tables, observed, included, best, tried[gains])
    return best


def plan_jumps(tables: Tables) -> Floats:
    """(jump, index): how far each index moves, as a share of its range, which wraps around."""
    count = int(tables.is_free.sum())
    if (_reaches(tables) <= _NARROW).all():
        return np.zeros((0, len(tables.owner)))
    spread = halton(len(_chances(tables)) - count, count)
    jumps = np.zeros((count + len(spread), len(tables.owner)))
    jumps[:, tables.is_free] = np.vstack([np.eye(count) / 2, spread])
    return jumps


def halton(length: int, dimensions: int) -> Floats:
    """(length, dimensions): points that fill the unit cube evenly, and each of its edges too."""
    primes = (n for n in itertools.count(2) if all(n % m for m in range(2, n)))
    bases = np.fromiter(primes, int, dimensions)
    numbers, points = np.arange(1, length + 1)[:, None], np.zeros((length, dimensions))
    for place in range(length.bit_length()):
        points += numbers // bases**place % bases / bases ** (place + 1)
    return points


def jump_limits(tables: Tables, dof: Integers) -> Floats:
    """(model, jump): the objective above which a model with `dof` makes each jump."""
    return special.chdtri(np.maximum(dof, 1)[:, None], _chances(tables))


def _chances(tables: Tables) -> list[float]:
    owners = tables.owner[tables.is_free]
    is_wide = (np.bincount(owners) > 1) & (np.bincount(owners, _reaches(tables)) > _WIDE)
    if is_wide.any():
        return [*[1.0] * (len(owners) + _SURE_JUMPS_TOGETHER), *_CHANCES_TOGETHER]
    return [*[_CHANCE_ALONE] * len(owners), *_CHANCES_TOGETHER]


def _reaches(tables: Tables) -> Floats:
    """For each free index, the most that its bounds change the log of two channels' ratio."""
    reaches = np.zeros(len(tables.owner))
    for index in np.flatnonzero(tables.is_free):
        ends = np.repeat(tables.start[:, None], 2, axis=1)
        ends[index] = tables.lower[index], tables.upper[index]
        owner = tables.owner[index]
        low, high = evaluate_curves(tables, ends)[owner, tables.term_count[owner] > 0].T
        if low.size:
            reaches[index] = np.ptp(np.log(low / high)) if (low * high > 0).all() else np.inf
    return reaches[tables.is_free]


def _after_jumps(tables: Tables, indices: Floats, jumps: Integers) -> Floats:
    width = (tables.upper - tables.lower)[:, None]
    moved = indices + tables.jumps[jumps].T * width
    return np.where(moved > tables.upper[:, None], moved - width, moved)


def _revive(
    tables: Tables, observed: Observations, included: Booleans, best: Minimum, pixels: Integers
) -> None:
    has_probes = np.diff(tables.first_probe) > 0
    for _ in range(MOST_REVIVALS if has_probes.any() else 0):
        dead = (best.amplitudes[:, pixels] == 0) & included[:, pixels] & has_probes[:, None]
        worth = dead.any(axis=0) & (best.objective[pixels] > LEAST_GAIN)
        if not worth.any():
            return
        pixels, dead = pixels[worth], dead[:, worth]
        own, start = observed.take(pixels), best.indices.take(pixels, axis=1)
        amplitudes = best.amplitudes.take(pixels, axis=1)
        left = residuals(expand(tables, own, start), amplitudes) * own.weight
        for component in np.flatnonzero(has_probes):
            probes = slice(*tables.first_probe[component : component + 2])
            pulls = contract("kc,cp->kp", tables.probes[probes], left)
            dead[component] &= pulls.max(axis=0) > 0
            moves = (tables.is_free & (tables.owner == component))[:, None] & dead[component]
            start = np.where(moves, tables.probe_indices[probes][pulls.argmax(axis=0)].T, start)
        revived = np.flatnonzero(dead.any(axis=0))
        pixels, start = take_pixels(revived, pixels, start)
        pixels = pixels[_try(tables, observed, included, best, pixels, start)]


def _try(
    tables: Tables,
    observed: Observations,
    included: Booleans,
    best: Minimum,
    pixels: Integers,
    start: Floats,
) -> Integers:
    """Search `pixels` from `start`, and update `best` with each one's first gain.

    Returns the positions of those gains in `pixels`, which may repeat.
    """
    if not pixels.size:
        return pixels
    found = descend(tables, observed.take(pixels), included.take(pixels, axis=1), start)
    gains = np.flatnonzero(found.objective < best.objective[pixels] - LEAST_GAIN)
    gains = gains[np.unique(pixels[gains], return_index=True)[1]]
    for field, values in zip(best, found, strict=True):
        put(field, pixels[gains], values.take(gains, axis=-1))
    return gains
