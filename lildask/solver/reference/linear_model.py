"""The model at given indices, and its Taylor expansion: equations 1 to 3 of Khatri (2015)."""

from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.observations import Observations
from lildask.solver.reference.tableau import add_up, contract, normal_equations, solve_within_bounds
from lildask.solver.tables import Booleans, Tables


class Linearised(NamedTuple):
    """The best amplitudes at fixed indices, and how χ² answers to the indices from there."""

    amplitudes: Floats  # (column, pixel)
    chi2: Floats  # (pixel,)
    index_tableau: Floats  # (index + 1, index + 1, pixel), with the amplitudes adjusting


def evaluate_curves(tables: Tables, indices: Floats) -> Floats:
    """Each response and derivative at `indices`, shaped (curve, channel, pixel)."""
    scaled = np.divide(1, indices, out=indices.astype(float), where=tables.reciprocal[:, None])
    scaled = tables.scaling[:, :1] * scaled + tables.scaling[:, 1:]
    basis = np.ones((len(tables.recipe), indices.shape[1]))
    for term, (index, one_down, two_down) in enumerate(tables.recipe):
        if two_down >= 0:
            basis[term] = 2 * scaled[index] * basis[one_down] - basis[two_down]
        elif index >= 0:
            basis[term] = scaled[index] * basis[one_down]
    curves = np.zeros((*tables.term_count.shape, indices.shape[1]))
    for curve, counts in enumerate(tables.term_count):
        if (seen := np.flatnonzero(counts)).size:
            channels, length = slice(seen[0], seen[-1] + 1), counts.max()
            terms = basis[tables.first_term[curve] :][:length]
            coefficients = tables.coefficients[curve, channels, :length]
            curves[curve, channels] = contract("ct,tp->cp", coefficients, terms)
    for component, channel in np.argwhere(tables.logarithmic):
        response = np.exp(curves[component, channel], out=curves[component, channel])
        for index in np.flatnonzero(tables.owner == component):
            curves[len(tables.signed) + index, channel] *= response
    return curves


def expand(tables: Tables, observed: Observations, indices: Floats) -> Floats:
    """Step 1: the columns of the linear model, then the data, in units of the noise."""
    curves = evaluate_curves(tables, indices)
    channels, stokes_count = curves.shape[1], tables.stokes_count
    columns = np.zeros((len(curves) * stokes_count + 1, *observed.data.shape))
    for stokes in range(stokes_count):
        rows = slice(stokes * channels, (stokes + 1) * channels)
        np.multiply(curves, observed.weight[rows], out=columns[stokes:-1:stokes_count, rows])
    if stokes_count == 2:
        columns[0:-1:2, channels:] = curves * observed.cross
    columns[-1] = observed.data
    return columns


def residuals(columns: Floats, amplitudes: Floats) -> Floats:
    """The data less the model, in units of the noise."""
    return columns[-1] - contract("krp,kp->rp", columns[: len(amplitudes)], amplitudes)


def chi_squared(columns: Floats, amplitudes: Floats) -> Floats:
    """From the residuals: the tableau's own figure loses its digits on the Galactic plane."""
    left = residuals(columns, amplitudes)
    return contract("rp,rp->p", left, left)


def along_indices(tables: Tables, block: Floats, amplitudes: Floats) -> Floats:
    """Turn a first axis of columns into one of indices: a derivative times its amplitude."""
    stokes = np.arange(tables.stokes_count)
    result = np.empty((len(tables.owner), *block.shape[1:]))
    for index, owner in enumerate(tables.owner):
        derivative = block[(len(tables.signed) + index) * tables.stokes_count + stokes]
        result[index] = add_up(derivative * amplitudes[owner * tables.stokes_count + stokes, None])
    return result


def index_tableau(tables: Tables, tableau: Floats, amplitudes: Floats) -> Floats:
    """The indices' own tableau, from the full one with the amplitudes swept in."""
    half = np.concatenate([along_indices(tables, tableau, amplitudes), tableau[-1:]]).swapaxes(0, 1)
    return np.concatenate([along_indices(tables, half, amplitudes), half[-1:]])


def linearise(
    tables: Tables, observed: Observations, included: Booleans, indices: Floats
) -> Linearised:
    """Steps 1 and 3: expand at `indices`, and solve the amplitudes within their signs."""
    columns = expand(tables, observed, indices)
    tableau = normal_equations(columns)
    upper = np.where(included, np.inf, 0.0).repeat(tables.stokes_count, axis=0)
    lower = np.where(tables.signed.repeat(tables.stokes_count)[:, None], -upper, 0.0)
    amplitudes = solve_within_bounds(tableau, lower, upper)
    return Linearised(
        amplitudes, chi_squared(columns, amplitudes), index_tableau(tables, tableau, amplitudes)
    )
