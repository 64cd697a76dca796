"""From each needlet's solution to the fit's σ and χ²."""

from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.separation.multiscale.coverage import Cells
from lildask.separation.multiscale.dipoles import Trusted
from lildask.separation.multiscale.scales import Needlet
from lildask.solver.multiscale.weights import Solution
from lildask.sphere.pixels import nside_of_map
from lildask.sphere.sources import Cuts


class Budget(NamedTuple):
    """The errors in each cell. A pixel's variance is `leftover`, plus `gains` times its noise's."""

    gains: Array  # (component, channel, cell)
    source: Array  # (component, channel, cell): the response to a source that peaks at 1 there
    leftover: Array  # (component, cell)
    chi2: Array  # (cell,)
    dof: Array

    def part(self, cells: slice) -> "Budget":
        return Budget(*(values[..., cells].copy() for values in self))


class Lost(NamedTuple):
    """The pixels that lost a channel to a source. A channel that was not cut there has zeros."""

    pixels: Array
    peak: Floats  # (channel, pixel): the source's height
    scatter: Floats  # (channel, pixel): of the sky around it

    @classmethod
    def of(cls, count: int, channels: list[int], cuts: list[Cuts]) -> "Lost":
        """From the `cuts` of `channels`, among `count` in all."""
        pixels = np.unique(np.concatenate([own.pixels for own in cuts]))
        peak, scatter = np.zeros((2, count, pixels.size))
        for channel, own in zip(channels, cuts, strict=True):
            places = np.searchsorted(pixels, own.pixels)
            peak[channel, places], scatter[channel, places] = own.peak, own.scatter
        return cls(pixels, peak, scatter)

    def within(self, first: int, count: int) -> "Lost":
        own = slice(*np.searchsorted(self.pixels, [first, first + count]))
        return Lost(self.pixels[own] - first, self.peak[:, own], self.scatter[:, own])

    def variance(self, weights: Floats, is_cmb: bool) -> Floats:
        """What the cuts add to the error of a map that has these `weights` (channel, pixel).

        A cut channel is a guess from around the hole, which misses by the sky's scatter there. The
        least scatter is common to all the cut channels, as the CMB is. Any other component also
        lacks its part of the source.
        """
        weights = np.where(self.scatter > 0, weights, 0)
        common = np.where(self.scatter > 0, self.scatter, np.inf).min(axis=0)
        own = np.maximum(self.scatter**2 - common**2, 0) + (0 if is_cmb else self.peak**2)
        return (weights.sum(axis=0) * common) ** 2 + (weights**2 * own).sum(axis=0)


def needlet_budget(
    needlets: list[Needlet], position: int, cells: Cells, solutions: list[Solution]
) -> Budget:
    """One needlet's terms, for its own channels. `solutions` are its own and its neighbours'."""
    needlet, first = needlets[position], max(position - 1, 0)
    nside, own = nside_of_map(cells.kept), solutions[position - first]
    nodes, channels = needlet.grid.nodes, needlet.channels
    tents = nodes.at_pixels(nside).astype(np.float32)
    # Where two needlets overlap, the noise is weighted by a blend of both.
    blend = np.zeros(own.weights.shape)
    for k, solution in enumerate(solutions, start=first):
        _, mine, theirs = np.intersect1d(channels, needlets[k].channels, return_indices=True)
        weights = spread(needlets[k].grid.nodes.at_nodes(nodes), solution.weights)
        levels = np.exp((own.excess + solution.excess)[channels] / 2)
        overlaps = levels * needlet.overlaps[k - position + 1]
        blend[..., mine] += weights[..., theirs] * overlaps[mine]
    share = needlet.modes / sum(each.modes for each in needlets)
    weights = spread(tents, own.weights)
    terms = (
        weights * spread(tents, blend),
        weights * needlet.source.astype(np.float32),
        # Foregrounds fall off exponentially, not linearly, between a bright node and a faint one.
        np.exp(spread(tents, np.log(np.maximum(own.leftover * needlet.share, 1e-300)))),
        spread(tents, own.chi2 * share),
        spread(tents, own.dof * share),
    )
    return Budget(*(np.moveaxis(values, 0, -1).astype(np.float32, order="C") for values in terms))


def spread(tents: Any, values: Array) -> Array:
    """`values` (node, ...) at the points that `tents` interpolate to."""
    rows = values.reshape(len(values), values[0].size).astype(tents.dtype)
    return (tents @ rows).reshape(tents.shape[0], *values.shape[1:])


def dipole_variances(count: int, cmb: int | None, trusted: Trusted | None = None) -> Floats:
    """Of each of `count` components. Only the CMB's dipole is more than a convention."""
    return np.where(np.arange(count) == cmb, trusted.variance if trusted else 0.0, 0.0)


def total_budget(
    needlets: list[Needlet], channels: int, budgets: list[Budget], dipoles: Floats
) -> Budget:
    components, _, cells = budgets[0].gains.shape
    gains, source = np.zeros((2, components, channels, cells), np.float32)
    for needlet, own in zip(needlets, budgets, strict=True):
        gains[:, needlet.channels] += own.gains
        source[:, needlet.channels] += own.source
    leftover, chi2, dof = (np.sum(own, axis=0) for own in list(zip(*budgets, strict=True))[2:])
    leftover += dipoles[:, None].astype(np.float32)
    return Budget(np.maximum(gains, 0), source, leftover, chi2, dof)


def needlet_variances(
    needlets: list[Needlet],
    component: int,
    noise_only: bool,
    cells: Cells,
    budgets: list[Budget],
    dipoles: Floats,
) -> Array:
    """A row of cells for each needlet and then the dipole, with NaN where nothing was fitted.

    For Q and U it is their mean.
    """
    variance = cells.variance / np.maximum(cells.present, 1e-30)
    rows = [
        np.einsum("cp,cp->p", budget.gains[component], variance[needlet.channels])
        + (0 if noise_only else budget.leftover[component])
        for needlet, budget in zip(needlets, budgets, strict=True)
    ]
    rows.append(np.full(len(cells.kept), 0 if noise_only else dipoles[component]))
    return np.where(cells.kept > 0, np.maximum(rows, 0), np.nan).astype(np.float32)


def noise_sigma(component: int, budget: Budget, variance: Array, flags: Array) -> Array:
    """One chunk. The noise follows the `variance` of each block, which is finer than the cells."""
    total = _noise(component, budget, variance)
    return in_pixels(np.sqrt(total.reshape(len(total), -1)), flags)


def whole_sigma(
    component: int, is_cmb: bool, budget: Budget, variance: Array, flags: Array, lost: Lost
) -> Array:
    """`noise_sigma`, with the foregrounds that are left and the sources that were cut."""
    total = _noise(component, budget, variance) + budget.leftover[component, :, None]
    sigma = in_pixels(np.sqrt(total.reshape(len(total), -1)), flags)
    weights = budget.source[component][:, lost.pixels * len(budget.chi2) // flags.size]
    sigma[..., lost.pixels] = np.hypot(
        sigma[..., lost.pixels], lost.variance(weights, is_cmb) ** 0.5
    )
    return sigma


def _noise(component: int, budget: Budget, variance: Array) -> Array:
    by_cell = variance.reshape(*variance.shape[:2], len(budget.chi2), -1)
    return np.einsum("cp,scpb->spb", budget.gains[component], by_cell)


def statistic_map(name: str, budget: Budget, flags: Array) -> Array:
    return in_pixels(getattr(budget, name)[None], flags)


def in_pixels(values: Array, flags: Array) -> Array:
    """A copy of coarser `values` (stokes, pixel) in the pixels of `flags`, as a fit holds it.

    It has NaN where nothing was fitted, and no first axis if that has one row.
    """
    result = values.repeat(flags.size // values.shape[-1], axis=-1)
    result[:, flags & np.uint8(Flag.NOT_FITTED) > 0] = np.nan
    return result[0] if len(result) == 1 else result
