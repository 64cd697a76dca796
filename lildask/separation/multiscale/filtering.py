"""The transforms of the fit, as tasks: maps into needlets, and weighted needlets back into maps.

Maps are (stokes, pixel). Q and U go through E and B, so their needlets are of spin 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lildask._typing import Array, Floats
from lildask.compute.graph import Graph, Key
from lildask.separation.multiscale import dipoles
from lildask.separation.multiscale.scales import Needlet, Scales
from lildask.sphere import harmonics, needlet_grids
from lildask.sphere.beams import fill_holes
from lildask.sphere.needlet_grids import GaussGrid, PixelGrid
from lildask.sphere.sources import Cuts

#: For each part of a needlet's grid, one task for each of the needlet's channels.
Parts = list[list[Key]]
#: By channel: its whole map with the holes filled, and the a_ℓm of that.
Analysed = dict[int, tuple[Key, Key]]


class AtOnce:
    """Stands in for a `Graph` inside a task. Each step runs at once, and its key is its result."""

    def add(self, name: str, function: Callable[..., Any], *inputs: Any) -> Any:
        return function(*inputs)

    def pick(self, position: int, key: Any) -> Any:
        return key[position]


@dataclass(frozen=True)
class Filter:
    """Adds the tasks to `graph`: one for each transform, and one for each part between them."""

    graph: Graph | AtOnce
    scales: Scales

    def wholes(self, chunks: list[Key]) -> list[Key]:
        """The whole map of each channel in use, from chunks that hold a list of channels."""
        rows = [[self.graph.pick(own, key) for key in chunks] for own in self.scales.channels]
        return [self.graph.add("join-map", _joined, row) for row in rows]

    def analyse(self, maps: list[Key], cuts: list[Key]) -> Analysed:
        """The whole `maps`, with their holes and their `cuts` filled."""
        found = {}
        for channel, whole, own in zip(self.scales.channels, maps, cuts, strict=True):
            filled = self.graph.add("fill-holes", _filled, whole, own)
            analyse = partial(harmonics.analyse, lmax=self.scales.reach(channel), polar=True)
            found[channel] = filled, self.graph.add("analyse-channel", analyse, filled)
        return found

    def coarse_skies(self, analysed: Analysed) -> list[Key]:
        """Each channel's first needlet, as `dipoles.faint_sky` takes it."""
        first = self.scales.needlets[0]
        return [
            self.graph.add("level-sky", partial(dipoles.coarse_sky, self._window(first, own)), alm)
            for own, (_, alm) in analysed.items()
        ]

    def split(self, analysed: Analysed, faint: Key | None) -> list[Parts]:
        """Each needlet of each channel. The first loses its dipole on the `faint` sky, if given."""
        add, found = self.graph.add, []
        for position, needlet in enumerate(self.scales.needlets):
            made, grid = [], needlet.grid
            for channel in needlet.channels:
                window, (whole, alm) = self._window(needlet, channel), analysed[channel]
                if isinstance(grid, PixelGrid):
                    made.append(add("make-needlet", partial(_rest, grid.nside, window), alm, whole))
                elif position == 0 and faint is not None:
                    made.append(add("make-needlet", partial(_levelled, grid, window), alm, faint))
                else:
                    made.append(add("make-needlet", partial(_needlet, grid, window), alm))
            cutters = [partial(grid.cut, part) for part in grid.parts()]
            found.append([[add("cut-needlet", cut, whole) for whole in made] for cut in cutters])
        return found

    def moments(self, needlet: Needlet, parts: Parts) -> list[Key]:
        return [
            self.graph.add("pool-needlet", partial(needlet.grid.moments, part), maps)
            for part, maps in zip(needlet.grid.parts(), parts, strict=True)
        ]

    def join(self, needlets: list[Parts], weights: list[Key], count: int) -> list[Key]:
        """`count` whole maps, from each needlet's `weights` (node, map, channel)."""
        add, terms = self.graph.add, []
        for needlet, parts, own in zip(self.scales.needlets, needlets, weights, strict=True):
            combined = [
                add("weigh-needlet", partial(needlet.grid.combine, part), own, maps)
                for part, maps in zip(needlet.grid.parts(), parts, strict=True)
            ]
            rows = [[self.graph.pick(row, key) for key in combined] for row in range(count)]
            gather = partial(_gathered, needlet.grid)
            terms.append([add("analyse-needlet", gather, row) for row in rows])
        windows = [own.window for own in self.scales.needlets if isinstance(own.grid, GaussGrid)]
        synthesise = partial(_synthesise, self.scales.nside, windows)
        return [add("sum-needlets", synthesise, list(own)) for own in zip(*terms, strict=True)]

    def _window(self, needlet: Needlet, channel: int) -> Floats:
        return needlet.window * self.scales.gains[channel, : len(needlet.window)]


def _joined(chunks: list[Array]) -> Array:
    return np.concatenate(chunks, axis=-1, dtype=np.float32)


def _filled(values: Array, cuts: Cuts) -> Array:
    if cuts.pixels.size:
        values = values.copy()
        values[:, cuts.pixels] = np.nan
    missing = np.isnan(values[0])
    if missing.all():
        return np.zeros_like(values)
    return np.array([fill_holes(own) for own in values]) if missing.any() else values


def _needlet(grid: GaussGrid, window: Floats, alm: Array) -> Array:
    return grid.synthesise(harmonics.filtered(alm, window))


def _levelled(grid: GaussGrid, window: Floats, alm: Array, faint: Floats) -> Array:
    return grid.synthesise(dipoles.without(faint, window, alm))


def _rest(nside: int, window: Floats, alm: Array, values: Array) -> Array:
    """What no transform holds is scaled as the last multipole is, so that nothing rings."""
    last = np.float32(window[-1])
    return last * values + harmonics.synthesise(harmonics.filtered(alm, window - last), nside)


def _gathered(grid: GaussGrid | PixelGrid, parts: list[Array]) -> Array:
    values = np.concatenate(parts, axis=-1)
    return grid.analyse(values) if isinstance(grid, GaussGrid) else values


def _synthesise(nside: int, windows: list[Floats], terms: list[Array]) -> Any:
    """`terms` are the a_ℓm of each of `windows`, and then the rest as a map, if there is one."""
    total = np.zeros_like(terms[len(windows) - 1])
    for window, alm in zip(windows, terms, strict=False):
        needlet_grids.add_filtered(total, alm, window)
    return sum(terms[len(windows) :], harmonics.synthesise(total, nside))
