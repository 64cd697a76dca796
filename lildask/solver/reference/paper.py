"""The `paper` method: section 2 of Khatri (2015) to the letter, one function a step."""

from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.observations import Observations, take_pixels
from lildask.solver.reference.bounded import MOST_ITERATIONS, Minimum, put
from lildask.solver.reference.linear_model import chi_squared, expand
from lildask.solver.reference.tableau import normal_equations, solve_unbounded
from lildask.solver.tables import Booleans, Integers, Tables

SHRINK = 0.1
FAINT_LINE = 0.01
REST = 5
SMALL_CHI2 = 0.1
SMALL_CHANGE = 1e-3
COLOUR_POINTS = 257


class Guide(NamedTuple):
    """What the paper's rules need to know of a model.

    A *colour* is how the ratio of two channels gives one index, without colour corrections.
    """

    cmb_channels: Integers
    colours: Integers  # (colour, 3): the index and the two channels
    colour_curves: Floats  # (colour, 2, point): the rising log of the ratio, and the index there
    can_rest: Booleans  # (component,): the spectral lines


def minimise(
    guide: Guide, tables: Tables, observed: Observations, included: Booleans, start: Floats
) -> Minimum:
    """Steps 0 to 4. The result is the iterate of least χ²."""
    count = start.shape[1]
    best = Minimum(
        np.zeros(included.shape), start.copy(), *np.full((2, count), np.inf), *np.zeros((2, count))
    )
    pixels = np.arange(count)
    rest = np.zeros(included.shape, dtype=int)
    history = np.full((3, count), np.nan)

    excess = excess_over_cmb(guide, observed)
    indices = guess_indices(guide, tables, excess, start)
    columns = expand(tables, observed, indices)
    amplitudes = guess_amplitudes(columns[: len(included)], excess * observed.weight)
    for iteration in range(MOST_ITERATIONS + 1):
        tableau = normal_equations(columns)
        # Step 3, which the first time round is step 0′.
        solved = solve_amplitudes(tableau, included & (rest == 0))
        amplitudes = keep_positive(guide, tables, solved, amplitudes)
        amplitudes, rest = rest_faint_lines(guide, columns, amplitudes, rest)
        chi2 = chi_squared(columns, amplitudes)
        _keep_if_best(best, pixels, amplitudes, indices, chi2)

        history = np.concatenate([history[1:], chi2[None]])
        done = should_exit(history)
        best.iterations[pixels], best.converged[pixels] = iteration, done
        if done.all() or iteration == MOST_ITERATIONS:
            break
        indices = step_indices(tables, tableau, included & (rest == 0), amplitudes, indices)
        if done.any():
            going = np.flatnonzero(~done)
            observed = observed.take(going)
            pixels, included, indices = take_pixels(going, pixels, included, indices)
            amplitudes, rest, history = take_pixels(going, amplitudes, rest, history)
        columns = expand(tables, observed, indices)
    return best._replace(objective=best.chi2.copy())


def excess_over_cmb(guide: Guide, observed: Observations) -> Floats:
    """Step 0: the data in K_CMB, less the least of the CMB channels. 0 where they are missing."""
    valid = observed.weight > 0
    data = np.divide(observed.data, observed.weight, out=np.full(valid.shape, np.inf), where=valid)
    cmb = data[guide.cmb_channels].min(axis=0, initial=np.inf)
    return np.where(valid, data - np.where(np.isfinite(cmb), cmb, 0), 0)


def guess_indices(guide: Guide, tables: Tables, excess: Floats, start: Floats) -> Floats:
    """Step 0: an index from the ratio of two channels, or mid-bounds if that is not positive."""
    middle = (tables.lower + tables.upper)[:, None] / 2
    indices = np.where(tables.is_free[:, None], middle, start)
    for (index, first, second), curve in zip(guide.colours, guide.colour_curves, strict=True):
        usable = excess[first] * excess[second] > 0
        ratio = excess[first, usable] / excess[second, usable]
        indices[index, usable] = np.interp(np.log(ratio), *curve)
    return np.clip(indices, tables.lower[:, None], tables.upper[:, None])


def guess_amplitudes(responses: Floats, excess: Floats) -> Floats:
    """Step 0: each amplitude from the channel that sees it best, and no less than the noise.

    The guess matters only if step 0′ goes negative, and it must then be positive to shrink.
    """
    channel = np.abs(responses).argmax(axis=1)
    response = np.take_along_axis(np.abs(responses), channel[:, None], axis=1)[:, 0]
    reading = np.maximum(np.take_along_axis(excess, channel, axis=0), 1)
    return np.divide(reading, response, out=np.zeros_like(reading), where=response > 0)


def solve_amplitudes(tableau: Floats, included: Booleans) -> Floats:
    """Step 3: linear least squares for the amplitudes, with the indices fixed."""
    return solve_unbounded(tableau, included)


def step_indices(
    tables: Tables, tableau: Floats, included: Booleans, amplitudes: Floats, indices: Floats
) -> Floats:
    """Step 2: solve for all parameters, but update only the indices, clipped to their bounds."""
    scale = amplitudes[tables.owner]
    moving = included[tables.owner] & tables.is_free[:, None] & (scale != 0)
    solution = solve_unbounded(tableau, np.concatenate([included, moving]))[len(included) :]
    step = np.divide(solution, scale, out=np.zeros_like(scale), where=moving)
    return np.clip(indices + step, tables.lower[:, None], tables.upper[:, None])


def keep_positive(guide: Guide, tables: Tables, solved: Floats, previous: Floats) -> Floats:
    """Section 2.1 (iii): an amplitude that would go negative becomes a tenth of what it was."""
    shrinks = ~(tables.signed | guide.can_rest)[:, None] & (solved < 0)
    return np.where(shrinks, SHRINK * previous, solved)


def rest_faint_lines(
    guide: Guide, columns: Floats, amplitudes: Floats, rest: Integers
) -> tuple[Floats, Integers]:
    """Section 2.1 (iii): a line below 1% of the noise in every channel rests for 5 iterations."""
    in_noise_units = amplitudes * columns[: len(amplitudes)].max(axis=1)
    starts = guide.can_rest[:, None] & (rest == 0) & (in_noise_units < FAINT_LINE)
    return np.where(starts, 0, amplitudes), np.where(starts, REST, np.maximum(rest - 1, 0))


def should_exit(history: Floats) -> Booleans:
    """Step 4, on the last three values of χ²: it is small, or has twice hardly changed."""
    settled = (np.abs(np.diff(history, axis=0)) < SMALL_CHANGE).all(axis=0)
    return (history[-1] < SMALL_CHI2) | settled


def _keep_if_best(
    best: Minimum, pixels: Integers, amplitudes: Floats, indices: Floats, chi2: Floats
) -> None:
    better = np.flatnonzero(chi2 < best.chi2[pixels])
    for field, values in zip(best, (amplitudes, indices, chi2), strict=False):
        put(field, pixels[better], values.take(better, axis=-1))
