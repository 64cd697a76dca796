"""From each band's solution to the fit's σ and χ²."""

from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array
from lildask.flags import Flag
from lildask.separation.multiscale.coverage import Cells
from lildask.separation.multiscale.cutting import Doubt
from lildask.separation.multiscale.plan import Needlet
from lildask.solver.multiscale.weights import Solution
from lildask.sphere.pixels import nside_of_map


class Budget(NamedTuple):
    """The errors in each cell. A pixel's variance is `leftover`, plus `gains` times its noise's."""

    gains: Array  # (component, channel, cell)
    leftover: Array  # (component, cell)
    chi2: Array  # (cell,)
    dof: Array

    def part(self, cells: slice) -> "Budget":
        return Budget(*(values[..., cells].copy() for values in self))


def band_budget(
    bands: list[Needlet], position: int, cells: Cells, solutions: list[Solution]
) -> Budget:
    """One band's terms, for its own channels. `solutions` are its own and its neighbours'."""
    band, first = bands[position], max(position - 1, 0)
    nside, own = nside_of_map(cells.kept), solutions[position - first]
    tents = band.grid.nodes.at_pixels(nside).astype(np.float32)
    # Where two bands overlap, the noise is weighted by a blend of both.
    blend = np.zeros(own.weights.shape)
    for k, solution in enumerate(solutions, start=first):
        _, mine, theirs = np.intersect1d(band.channels, bands[k].channels, return_indices=True)
        weights = _spread(bands[k].grid.nodes.at_nodes(band.grid.nodes), solution.weights)
        levels = np.exp((own.belief.noises[0] + solution.belief.noises[0])[band.channels] / 2)
        blend[..., mine] += weights[..., theirs] * (levels * band.overlaps[k - position + 1])[mine]
    weight = band.modes / sum(each.modes for each in bands)
    terms = (
        _spread(tents, own.weights) * _spread(tents, blend),
        # Foregrounds fall off exponentially, not linearly, between a bright patch and a faint one.
        np.exp(_spread(tents, np.log(np.maximum(own.leftover * band.share, 1e-300)))),
        _spread(tents, own.chi2 * weight),
        _spread(tents, own.dof * weight),
    )
    return Budget(*(np.moveaxis(values, 0, -1).astype(np.float32, order="C") for values in terms))


def _spread(tents: Any, values: Array) -> Array:
    return (tents @ values.reshape(len(values), -1).astype(tents.dtype)).reshape(
        -1, *values.shape[1:]
    )


def total_budget(bands: list[Needlet], channels: int, budgets: list[Budget]) -> Budget:
    gains, *others = zip(*budgets, strict=True)
    total = np.zeros((len(gains[0]), channels, gains[0].shape[-1]), np.float32)
    for band, own in zip(bands, gains, strict=True):
        total[:, band.channels] += own
    return Budget(np.maximum(total, 0), *(np.sum(values, axis=0) for values in others))


def band_variances(
    bands: list[Needlet], component: int, noise_only: bool, cells: Cells, budgets: list[Budget]
) -> Array:
    """Shaped (band, cell), and NaN where nothing was fitted."""
    variance = cells.variance / np.maximum(cells.present, 1e-30)
    rows = [
        np.einsum("cp,cp->p", budget.gains[component], variance[band.channels])
        + (0 if noise_only else budget.leftover[component])
        for band, budget in zip(bands, budgets, strict=True)
    ]
    return np.where(cells.kept > 0, np.maximum(rows, 0), np.nan).astype(np.float32)


def sigma_map(
    component: int, noise_only: bool, budget: Budget, variance: Array, flags: Array, doubt: Doubt
) -> Array:
    """One chunk. The noise follows the `variance` of each block, which is finer than the cells."""
    by_cell = variance.reshape(len(variance), len(budget.chi2), -1)
    total = np.einsum("cp,cpb->pb", budget.gains[component], by_cell)
    if not noise_only:
        total += budget.leftover[component, :, None]
    sigma = in_pixels(np.sqrt(total.ravel()), flags)
    if not noise_only:
        sigma[doubt.pixels] = np.hypot(sigma[doubt.pixels], doubt.sigma[component])
    return sigma


def statistic_map(name: str, budget: Budget, flags: Array) -> Array:
    return in_pixels(getattr(budget, name), flags)


def in_pixels(values: Array, flags: Array) -> Array:
    """A copy of coarser `values` in the pixels of `flags`, with NaN where nothing was fitted."""
    result = values.repeat(flags.size // values.size)
    result[flags & np.uint8(Flag.NOT_FITTED) > 0] = np.nan
    return result
