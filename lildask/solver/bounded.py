"""The `bounded` method: linearise, step the indices within their bounds, solve the amplitudes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.linear_model import Linearised
from lildask.solver.observations import Observations, take_pixels
from lildask.solver.tableau import add_up, solve_within_bounds
from lildask.solver.tables import Booleans, Integers, Tables

MOST_ITERATIONS = 100
#: A search ends when a step promises less than this in χ²: the paper's figure, or 0.03 σ.
TOLERANCE = 1e-3
#: Of the data's own sum of squares. Below it, χ² is rounding.
ROUNDING = 1e-20
SHORTENING = 0.4
#: A step that leaves more than this share of χ² is checked for overshoot.
SLOW = 0.5
MOST_OVERSHOOT = 10.0


class Minimum(NamedTuple):
    """The end of a search. `objective` is `chi2` plus the priors' terms."""

    amplitudes: Floats  # (column, pixel)
    indices: Floats  # (index, pixel)
    chi2: Floats
    objective: Floats
    iterations: Floats
    converged: Floats  # 1 or 0


Lineariser = Callable[[Tables, Observations, Booleans, Floats], Linearised]


def minimise(
    linearise: Lineariser,
    tables: Tables,
    observed: Observations,
    included: Booleans,
    start: Floats,
    patch: int = 1,
) -> Minimum:
    """Minimise the summed χ² of each run of `patch` pixels, which share their free indices."""
    found = Minimum(
        np.zeros((len(included) * tables.stokes_count, start.shape[1])),
        start.copy(),
        *np.zeros((4, start.shape[1])),
    )
    # These have one entry for each pixel that is still searching, and the rest for each patch.
    pixels = np.arange(start.shape[1])
    best = trial = start[:, ::patch]
    step = gradient = np.zeros_like(best)
    lowest = promise = np.full(best.shape[1], np.inf)
    rounding = ROUNDING * sum_patches(add_up(observed.data**2), patch)

    for iteration in range(1, MOST_ITERATIONS + 1):
        indices = np.where(tables.is_free[:, None], trial.repeat(patch, axis=1), start)
        fit = linearise(tables, observed, included, indices)
        objective = sum_patches(fit.chi2, patch) + prior_terms(tables, trial)
        tableau = with_priors(tables, sum_patches(fit.index_tableau, patch), trial)
        new_gradient = tableau[-1, :-1].copy()
        slow = objective > SLOW * lowest
        tableau[:-1, :-1] *= overshoot(tableau, step * slow, gradient - new_gradient)
        new_step, new_promise = step_indices(tables, tableau, trial)

        better = (objective < lowest) | (iteration == 1)
        kept = np.flatnonzero(better.repeat(patch))
        for field, values in zip(found, (fit.amplitudes, indices, fit.chi2), strict=False):
            put(field, pixels[kept], values.take(kept, axis=-1))
        best, lowest = np.where(better, trial, best), np.where(better, objective, lowest)
        gradient = np.where(better, new_gradient, gradient)
        step = np.where(better, new_step, SHORTENING * step)
        promise = np.where(better, new_promise, SHORTENING * promise)

        goes_on = promise > TOLERANCE * np.minimum(lowest, 1) + rounding
        found.iterations[pixels], found.converged[pixels] = iteration, ~goes_on.repeat(patch)
        if not goes_on.any():
            break
        if not goes_on.all():
            patches, going = np.flatnonzero(goes_on), np.flatnonzero(goes_on.repeat(patch))
            observed = observed.take(going)
            pixels, included, start = take_pixels(going, pixels, included, start)
            best, step, gradient = take_pixels(patches, best, step, gradient)
            lowest, promise, rounding = take_pixels(patches, lowest, promise, rounding)
        trial = take_step(tables, best, step)

    return found._replace(objective=found.chi2 + prior_terms(tables, found.indices) / patch)


def put(target: Floats, pixels: Integers, values: Floats) -> None:
    """``target[..., pixels] = values``, a row at a time, which numpy does several times faster."""
    for row, row_values in zip(np.atleast_2d(target), np.atleast_2d(values), strict=True):
        row[pixels] = row_values


def with_priors(tables: Tables, tableau: Floats, indices: Floats) -> Floats:
    """The indices' tableau, with the curvature and the pull of the Gaussian priors added."""
    tableau, each = tableau.copy(), np.arange(len(indices))
    weight = tables.prior_weight[:, None]
    tableau[each, each] += weight
    tableau[-1, :-1] += weight * (tables.prior_mean[:, None] - indices)
    tableau[:-1, -1] = tableau[-1, :-1]
    return tableau


def overshoot(tableau: Floats, step: Floats, gradient_change: Floats) -> Floats:
    """How much more χ² curved along the last step than the linear model says, from 1 up.

    Where noise dwarfs a component the linear model is too flat, and full steps would swing
    about the minimum for a hundred iterations.
    """
    expected = add_up(step * add_up(tableau[:-1, :-1] * step[:, None]))
    found = add_up(step * gradient_change)
    return np.where(found > expected, np.minimum(found / expected, MOST_OVERSHOOT), 1)


def step_indices(tables: Tables, tableau: Floats, indices: Floats) -> tuple[Floats, Floats]:
    """Step 2: the best step of the linear model within the bounds, and the fall it promises.

    An index whose amplitude is zero has no gradient, and one on a bound whose gradient points
    outward has no room, so both sit the step out.
    """
    curvature, gradient = tableau[:-1, :-1].copy(), tableau[-1, :-1].copy()
    bounds = tables.lower, tables.upper
    room = [(bound[:, None] - indices) * tables.is_free[:, None] for bound in bounds]
    step = solve_within_bounds(tableau, *room)
    return step, add_up(step * (2 * gradient - add_up(curvature * step[:, None])))


def take_step(tables: Tables, indices: Floats, step: Floats) -> Floats:
    """`indices` plus `step`, landing exactly on a bound that the step reaches."""
    lower, upper = tables.lower[:, None], tables.upper[:, None]
    inside = np.where(step >= upper - indices, upper, indices + step)
    return np.where(step <= lower - indices, lower, inside)


def prior_terms(tables: Tables, indices: Floats) -> Floats:
    return add_up(tables.prior_weight[:, None] * (indices - tables.prior_mean[:, None]) ** 2)


def sum_patches(values: Floats, patch: int) -> Floats:
    """Sum runs of `patch` pixels."""
    if patch == 1:
        return values
    runs = (*values.shape[:-1], values.shape[-1] // patch, patch)
    return np.ascontiguousarray(values).reshape(runs).sum(axis=-1)
