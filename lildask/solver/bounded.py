"""The `bounded` method: linearise, step the indices within their bounds, solve the amplitudes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.linear_model import Linearised
from lildask.solver.observations import Observations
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
    pixel_count = start.shape[1]
    amplitudes = np.zeros((len(included) * tables.stokes_count, pixel_count))
    indices, chi2 = start.copy(), np.zeros(pixel_count)

    # The state of the search, one entry a patch.
    best = start[:, ::patch].copy()
    step, gradient, trial = np.zeros_like(best), np.zeros_like(best), best.copy()
    lowest, promise = np.full((2, best.shape[1]), np.inf)
    iterations = np.zeros(best.shape[1])
    rounding = ROUNDING * sum_patches(add_up(observed.data**2), patch)
    searching = np.arange(best.shape[1])

    for _ in range(MOST_ITERATIONS):
        pixels = _pixels_of(searching, patch)
        at = trial[:, searching]
        spread = np.where(tables.is_free[:, None], at.repeat(patch, axis=1), start[:, pixels])
        subset = observed if pixels.size == pixel_count else observed.take(pixels)
        fit = linearise(tables, subset, included[:, pixels], spread)
        objective = sum_patches(fit.chi2, patch) + prior_terms(tables, at)
        tableau = with_priors(tables, sum_patches(fit.index_tableau, patch), at)
        new_gradient = tableau[-1, :-1].copy()
        slow = objective > SLOW * lowest[searching]
        change = gradient[:, searching] - new_gradient
        tableau[:-1, :-1] *= overshoot(tableau, step[:, searching] * slow, change)
        new_step, new_promise = step_indices(tables, tableau, at)

        better = objective < lowest[searching]
        gradient[:, searching[better]] = new_gradient[:, better]
        moved, kept = searching[better], better.repeat(patch)
        best[:, moved], lowest[moved] = at[:, better], objective[better]
        amplitudes[:, pixels[kept]], chi2[pixels[kept]] = fit.amplitudes[:, kept], fit.chi2[kept]
        indices[:, pixels[kept]] = spread[:, kept]
        step[:, searching] = np.where(better, new_step, SHORTENING * step[:, searching])
        promise[searching] = np.where(better, new_promise, SHORTENING * promise[searching])
        iterations[searching] += 1

        enough = TOLERANCE * np.minimum(lowest[searching], 1) + rounding[searching]
        searching = searching[promise[searching] > enough]
        if not searching.size:
            break
        trial = take_step(tables, best, step)

    converged = np.ones(best.shape[1])
    converged[searching] = 0
    objective = chi2 + prior_terms(tables, best).repeat(patch) / patch
    return Minimum(
        amplitudes, indices, chi2, objective, iterations.repeat(patch), converged.repeat(patch)
    )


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


def _pixels_of(patches: Integers, patch: int) -> Integers:
    return (patches[:, None] * patch + np.arange(patch)).ravel()
