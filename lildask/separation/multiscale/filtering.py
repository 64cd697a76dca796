"""The linear part of the fit, as tasks: maps into bands, and weighted bands back into maps."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lildask._typing import Array, Floats
from lildask.compute.graph import Graph, Key
from lildask.separation.multiscale.plan import Needlet, Plan
from lildask.sphere import harmonics, needlet_grids
from lildask.sphere.beams import fill_holes
from lildask.sphere.needlet_grids import GaussGrid, PixelGrid
from lildask.sphere.sources import Cuts

#: For each part of a band's grid, one task for each of the band's channels.
Parts = list[list[Key]]


@dataclass(frozen=True)
class Filter:
    """Adds the tasks to `graph`: one for each transform, and one for each part between them."""

    graph: Graph
    plan: Plan

    def wholes(self, chunks: list[Key]) -> list[Key]:
        """The whole map of each channel in use, from chunks that hold a list of channels."""
        rows = [[self.graph.pick(channel, key) for key in chunks] for channel in self.plan.channels]
        return [self.graph.add("join-map", _joined, row) for row in rows]

    def split(self, maps: list[Key], cuts: list[Key]) -> list[Parts]:
        """Each band of the whole `maps`, with their holes and their `cuts` filled."""
        add, plan, spectra, wholes = self.graph.add, self.plan, {}, {}
        for channel, whole, own in zip(plan.channels, maps, cuts, strict=True):
            wholes[channel] = add("fill-holes", _filled, whole, own)
            analyse = partial(needlet_grids.analyse_sky, lmax=plan.reach(channel))
            spectra[channel] = add("analyse-channel", analyse, wholes[channel])
        found = []
        for band in plan.bands:
            made = []
            for channel in band.channels:
                window = band.window * plan.gains[channel, : len(band.window)]
                if isinstance(band.grid, PixelGrid):
                    task = partial(_rest, plan.nside, window), spectra[channel], wholes[channel]
                    made.append(add("make-band", *task))
                else:
                    made.append(
                        add("make-band", partial(_band, band.grid, window), spectra[channel])
                    )
            cutters = [partial(band.grid.cut, part) for part in band.grid.parts()]
            found.append([[add("cut-band", cut, whole) for whole in made] for cut in cutters])
        return found

    def moments(self, band: Needlet, parts: Parts) -> list[Key]:
        return [
            self.graph.add("pool-band", partial(band.grid.moments, part), maps)
            for part, maps in zip(band.grid.parts(), parts, strict=True)
        ]

    def join(self, bands: list[Parts], weights: list[Key], count: int) -> list[Key]:
        """`count` whole maps, from each band's `weights` (node, map, channel)."""
        add, terms = self.graph.add, []
        for band, parts, own in zip(self.plan.bands, bands, weights, strict=True):
            combined = [
                add("weigh-band", partial(band.grid.combine, part), own, maps)
                for part, maps in zip(band.grid.parts(), parts, strict=True)
            ]
            rows = [[self.graph.pick(row, key) for key in combined] for row in range(count)]
            terms.append([add("analyse-band", partial(_gathered, band.grid), row) for row in rows])
        windows = [band.window for band in self.plan.bands if isinstance(band.grid, GaussGrid)]
        synthesise = partial(_synthesise, self.plan.nside, windows)
        return [add("sum-bands", synthesise, list(own)) for own in zip(*terms, strict=True)]


def _joined(chunks: list[Array]) -> Array:
    return np.concatenate(chunks, dtype=np.float32)


def _filled(values: Array, cuts: Cuts) -> Array:
    if cuts.pixels.size:
        values = values.copy()
        values[cuts.pixels] = np.nan
    return np.zeros_like(values) if np.isnan(values).all() else fill_holes(values)


def _band(grid: GaussGrid, window: Floats, alm: Array) -> Array:
    return grid.synthesise(needlet_grids.resized(alm, window))


def _rest(nside: int, window: Floats, alm: Array, values: Array) -> Array:
    """What no transform holds is scaled as the last multipole is, so that nothing rings."""
    last = np.float32(window[-1])
    return (
        last * values
        + harmonics.synthesise(needlet_grids.resized(alm, window - last)[None], nside)[0]
    )


def _gathered(grid: GaussGrid | PixelGrid, parts: list[Array]) -> Array:
    values = np.concatenate(parts)
    return grid.analyse(values) if isinstance(grid, GaussGrid) else values


def _synthesise(nside: int, windows: list[Floats], terms: list[Array]) -> Any:
    """`terms` are the a_ℓm of each of `windows`, and then the rest as a map, if there is one."""
    total = np.zeros(len(windows[-1]) * (len(windows[-1]) + 1) // 2, np.complex64)
    for window, alm in zip(windows, terms, strict=False):
        needlet_grids.add_filtered(total, alm, window)
    return sum(terms[len(windows) :], harmonics.synthesise(total[None], nside)[0])
