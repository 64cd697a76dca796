"""Marginalised errors from the Fisher matrix JᵀN⁻¹J: section 3.1 of Khatri (2015)."""

from typing import NamedTuple

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.bounded import Minimum, sum_patches
from lildask.solver.linear_model import along_indices, expand, index_tableau
from lildask.solver.observations import Observations
from lildask.solver.tableau import add_up, diagonal, normal_equations, sweep_in
from lildask.solver.tables import Booleans, Tables


class Curvature(NamedTuple):
    """A pixel's Fisher matrix, with the amplitudes' block inverted.

    In this form the pixels of a patch combine by adding their `information`.
    """

    variance: Floats  # (column, pixel), at fixed indices; NaN if left out, infinite if singular
    lever: Floats  # (index, column, pixel): how far an amplitude moves with an index
    information: Floats  # (index, index, pixel)


class Errors(NamedTuple):
    """Standard deviations: NaN if not in the fit, infinite if the data cannot tell."""

    amplitudes: Floats  # (column, pixel)
    indices: Floats  # (index, pixel)


def curvature(
    tables: Tables, observed: Observations, included: Booleans, minimum: Minimum
) -> Curvature:
    """The Fisher matrix of the `included` components, also of those with zero amplitude."""
    tableau = normal_equations(expand(tables, observed, minimum.indices))
    wanted = included.repeat(tables.stokes_count, axis=0)
    entered = sweep_in(tableau, wanted)
    variance = np.where(
        entered, -diagonal(tableau)[: len(wanted)], np.where(wanted, np.inf, np.nan)
    )
    lever = along_indices(tables, tableau[:, : len(wanted)], minimum.amplitudes)
    return Curvature(variance, lever, index_tableau(tables, tableau, minimum.amplitudes)[:-1, :-1])


def marginalise(fisher: Curvature, free: Booleans, prior: Floats, patch: int = 1) -> Errors:
    """Errors with the `free` (index, pixel) unknown, given `prior` information on each."""
    information = sum_patches(fisher.information, patch).copy()
    each = np.arange(len(prior))
    information[each, each] += prior[:, None]
    entered = sweep_in(information, free[:, ::patch])
    covariance = np.where(entered & entered[:, None], -information, 0).repeat(patch, axis=2)
    variance = fisher.variance.copy()
    for lever, row in zip(fisher.lever, covariance, strict=True):
        variance += lever * add_up(fisher.lever * row[:, None])
    index_variance = np.where(entered.repeat(patch, axis=1), covariance[each, each], np.nan)
    return Errors(np.sqrt(variance), np.sqrt(index_variance))
