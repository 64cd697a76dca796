"""Errors from the Fisher matrix JᵀN⁻¹J. docs/methods/per-pixel.md derives their rule."""

from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.observations import Observations
from lildask.solver.problem import Choices
from lildask.solver.reference import bounded
from lildask.solver.reference.bounded import Minimum
from lildask.solver.reference.linear_model import along_indices, expand, index_tableau, linearise
from lildask.solver.reference.tableau import add_up, diagonal, normal_equations, sweep_in
from lildask.solver.tables import Booleans, Tables


class Curvature(NamedTuple):
    """A pixel's Fisher matrix, with the amplitudes' block inverted."""

    variance: Floats  # (column, pixel), at fixed indices; NaN if left out, infinite if singular
    block: Floats  # (column, column, pixel): the whole covariance at fixed indices
    lever: Floats  # (index, column, pixel): how far an amplitude moves with an index
    information: Floats  # (index, index, pixel)


class Errors(NamedTuple):
    """Standard deviations: NaN if not in the fit, infinite if the data cannot tell."""

    amplitudes: Floats  # (column, pixel)
    indices: Floats  # (index, pixel)
    covariance: Floats  # see `solve.Solution`; with no rows if it is not kept


def scatter(
    tables: Tables, choices: Choices, observed: Observations, included: Booleans, minimum: Minimum
) -> Errors:
    """The rms distance of the truth from `minimum`, with the indices anywhere in their bounds.

    For an amplitude that is its variance about the indices' posterior mean, plus the square of
    how far it moves between there and the minimum.
    """
    at_minimum = linearise(tables, observed, included, minimum.indices).index_tableau
    tableau = bounded.pulled(
        bounded.with_priors(tables, at_minimum, minimum.indices),
        (tables.flat_weight - tables.prior_weight)[:, None],
        bounded.step_to(tables, minimum.indices, tables.middle),
    )
    step, _ = bounded.step_indices(tables, tableau, minimum.indices)
    mean = bounded.take_step(tables, minimum.indices, step)
    amplitudes = linearise(tables, observed, included, mean).amplitudes
    matrix = curvature(tables, observed, included, amplitudes, mean, choices.clipped)
    free = np.broadcast_to(tables.is_free[:, None], mean.shape)
    about_mean = marginalise(matrix, free, tables.flat_weight, choices.keeps_covariance)
    shift = np.vstack([amplitudes - minimum.amplitudes, mean - minimum.indices])
    high, low = np.tril_indices(len(shift) if choices.keeps_covariance else 0)
    return Errors(
        np.hypot(about_mean.amplitudes, shift[: len(amplitudes)]),
        marginalise(matrix, free, tables.prior_information, False).indices,
        about_mean.covariance + shift[high] * shift[low],
    )


def plain(
    tables: Tables, choices: Choices, observed: Observations, included: Booleans, minimum: Minimum
) -> Errors:
    """Section 2.1 (i) of the paper: an index on its bound, or a singular one, leaves the matrix."""
    free = tables.is_free[:, None] & ~bounded.on_bound(tables, minimum.indices)
    unclipped = np.zeros(len(included), dtype=bool)
    matrix = curvature(tables, observed, included, *minimum[:2], unclipped)
    return marginalise(matrix, free, np.zeros(len(free)), choices.keeps_covariance)


def curvature(
    tables: Tables,
    observed: Observations,
    included: Booleans,
    amplitudes: Floats,
    indices: Floats,
    clipped: Booleans,
) -> Curvature:
    """The Fisher matrix of the `included` components, also of those with zero amplitude.

    The amplitudes marked in `clipped` (component,) scatter less where they are near zero.
    """
    tableau = normal_equations(expand(tables, observed, indices))
    wanted = included.repeat(tables.stokes_count, axis=0)
    entered = sweep_in(tableau, wanted)
    # Only their own block: what this says of the indices would depend on the reference frequency.
    block, unclipped = tableau[: len(wanted), : len(wanted)], -diagonal(tableau)
    for k in np.flatnonzero(clipped):
        column = block[k].copy()
        lost = share_lost_at_zero(amplitudes[k] ** 2 / unclipped[k])
        block -= np.where(entered[k], lost / column[k], 0) * column[:, None] * column
    variance = np.where(
        entered, -diagonal(tableau)[: len(wanted)], np.where(wanted, np.inf, np.nan)
    )
    lever = along_indices(tables, tableau[:, : len(wanted)], amplitudes)
    return Curvature(variance, -block, lever, index_tableau(tables, tableau, amplitudes)[:-1, :-1])


def share_lost_at_zero(squared_ratio: Floats) -> Floats:
    """How much of its variance an amplitude loses by staying positive, given (amplitude / σ)².

    For a truth t, in σ, max(t + noise, 0) has a mean square error that is less than 1 by
    Φ(−t) (1 − t²) + t φ(t), which is a half at t = 0. This follows that to 0.1, for the unbiased
    t² = (amplitude / σ)² − 1.
    """
    return 2.0 / (4.0 + squared_ratio * squared_ratio)


def marginalise(fisher: Curvature, free: Booleans, prior: Floats, keeps_covariance: bool) -> Errors:
    """Errors with the `free` (index, pixel) unknown, given `prior` information on each."""
    information = fisher.information.copy()
    each = np.arange(len(prior))
    information[each, each] += prior[:, None]
    entered = sweep_in(information, free)
    covariance = np.where(entered & entered[:, None], -information, 0)
    variance = fisher.variance.copy()
    for lever, row in zip(fisher.lever, covariance, strict=True):
        variance += lever * add_up(fisher.lever * row[:, None])
    index_variance = np.where(entered, covariance[each, each], np.nan)
    pairs = _all_pairs(fisher, covariance) if keeps_covariance else variance[:0]
    return Errors(np.sqrt(variance), np.sqrt(index_variance), pairs)


def _all_pairs(fisher: Curvature, of_indices: Floats) -> Floats:
    """The lower triangle of the covariance of the amplitudes and then the indices."""
    columns, size = len(fisher.block), len(fisher.block) + len(of_indices)
    whole = np.zeros((size, size, fisher.block.shape[-1]))
    whole[:columns, :columns], whole[columns:, columns:] = fisher.block, of_indices
    for index, row in enumerate(of_indices):
        # An amplitude moves against its lever, to make up for the index.
        cross = whole[columns + index, :columns] = -add_up(fisher.lever * row[:, None])
        whole[:columns, :columns] -= cross[:, None] * fisher.lever[index]
    return whole[np.tril_indices(size)]
