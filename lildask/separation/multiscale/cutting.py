"""Bright compact sources are cut out and filled like holes: a needlet would spread them far."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.separation.multiscale.coverage import Cells
from lildask.separation.multiscale.plan import Plan
from lildask.solver.multiscale.columns import Columns
from lildask.sphere import sources
from lildask.sphere.pixels import nside_of_map, pixel_size
from lildask.sphere.sources import Cuts


class Doubt(NamedTuple):
    """The pixels that lost a channel to a source, and what that adds to each component's σ."""

    pixels: Array
    sigma: Floats  # (component, pixel)

    def within(self, first: int, count: int) -> "Doubt":
        own = slice(*np.searchsorted(self.pixels, [first, first + count]))
        return Doubt(self.pixels[own] - first, self.sigma[:, own])


@dataclass(frozen=True)
class Cutter:
    """For one channel, whose beam has this `width` in arcminutes."""

    width: float

    def find(self, values: Array) -> list[Array]:
        return [sources.find_sources(values, width) for width in self._widths(values)]

    def cut(self, values: Array, found: list[list[Array]]) -> Cuts:
        """`found` is what every channel finds, since a source is in them all."""
        peaks = [np.unique(np.concatenate(kind)) for kind in zip(*found, strict=True)]
        return sources.cut_sources(values, list(zip(peaks, self._widths(values), strict=True)))

    def _widths(self, values: Array) -> list[float]:
        spike = sources.SPIKE * pixel_size(nside_of_map(values))
        return [spike, max(self.width, spike)]


def with_cuts(nside: int, channels: list[int], cells: Cells, cuts: list[Cuts]) -> Cells:
    """`cells`, with the cuts of `channels` among their gaps."""
    gaps, size = cells.gaps.copy(), 12 * nside**2 // len(cells.kept)
    for channel, own in zip(channels, cuts, strict=True):
        for level in range(len(gaps)):
            parents, counts = np.unique(own.pixels // 4**level, return_counts=True)
            np.add.at(gaps[level, channel], parents * 4**level // size, counts**2 / 4**level / size)
    return cells._replace(gaps=gaps)


def doubt_of(plan: Plan, columns: Columns, cuts: list[Cuts]) -> Doubt:
    """The CMB there is a guess from around it, and any foreground may be short of the source."""
    pixels = np.unique(np.concatenate([own.pixels for own in cuts]))
    sigma = np.full((len(columns.components), pixels.size), np.inf)
    cmb = np.zeros(pixels.size)
    responses = np.abs([c.response(columns.bands) for c in columns.components])
    beam = max(plan.beam["fwhm_arcmin"], pixel_size(plan.nside))
    for channel, own in zip(plan.channels, cuts, strict=True):
        at, sharpening = np.searchsorted(pixels, own.pixels), (plan.widths[channel] / beam) ** 2
        with np.errstate(divide="ignore"):
            most = own.peak * max(sharpening, 1) / responses[:, channel, None]
        sigma[:, at] = np.minimum(sigma[:, at], most)
        if channel in plan.bands[-1].channels:
            cmb[at] = np.where(cmb[at] > 0, np.minimum(cmb[at], own.scatter), own.scatter)
    if columns.cmb is not None:
        sigma[columns.cmb] = cmb
    return Doubt(pixels, np.where(np.isfinite(sigma), sigma, 0))
