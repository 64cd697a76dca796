"""The tasks that find the weights, and those that make maps with them."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

from lildask._typing import Array
from lildask.compute.graph import Graph, Key
from lildask.flags import Flag
from lildask.separation.multiscale import coverage, cutting, errors
from lildask.separation.multiscale.coverage import Cells, Screen, Screened
from lildask.separation.multiscale.filtering import Filter, Parts
from lildask.separation.multiscale.plan import Needlet, Plan
from lildask.solver.multiscale.columns import Columns
from lildask.solver.multiscale.variances import ITERATIONS
from lildask.solver.multiscale.weights import Belief, Solution, first_belief, solve_band
from lildask.sphere.needlet_grids import Moments
from lildask.sphere.sources import Cuts


@dataclass
class Separation:
    """The weights that some maps give. A map is a list of the keys of its chunks."""

    graph: Graph
    plan: Plan
    columns: Columns
    screen: Screen
    screened: list[Key]
    flags: list[Key]
    cells: Key
    cuts: list[Key]  # for each channel in use
    doubts: list[Key]
    bands: list[Parts]
    solutions: list[Key]

    @classmethod
    def of(cls, graph: Graph, plan: Plan, columns: Columns, arrays: list[Any]) -> "Separation":
        """`arrays` are the signal, the variance, the pixels to keep, and any maps of indices."""
        add, inputs = graph.add, [graph.chunks_of(array) for array in arrays]
        screen = Screen(
            cell=(plan.nside // plan.cell_nside) ** 2,
            block=(plan.nside // plan.noise_nside) ** 2,
            least=sum(component.select is None for component in columns.components),
            sharp=plan.bands[-1].channels,
        )
        screened = [add("screen", screen, *chunk) for chunk in zip(*inputs, strict=True)]
        linear, pairs = Filter(graph, plan), zip(screened, inputs[0], strict=True)
        wholes = linear.wholes([add("blank", _blanked, *pair) for pair in pairs])
        cuts, doubts = _cut_sources(graph, plan, columns, wholes, len(screened))
        flags = [add("flag", _flags, *pair) for pair in zip(screened, doubts, strict=True)]
        tallies = [add("pick", attrgetter("cells"), key) for key in screened]
        cells = add("join-cells", partial(_cells, plan.nside, plan.channels), tallies, cuts)
        bands = linear.split(wholes, cuts)
        solutions: list[Key] = []
        for last, band, parts in zip([None, *plan.bands], plan.bands, bands, strict=False):
            solve = partial(_solve, columns, band, last)
            solutions.append(
                add("solve-band", solve, cells, linear.moments(band, parts), *solutions[-1:])
            )
        return cls(
            graph, plan, columns, screen, screened, flags, cells, cuts, doubts, bands, solutions
        )

    def amplitudes(self, bands: list[Parts], flags: list[Key]) -> list[list[Key]]:
        """Each component's map, from these `bands`."""
        add, size = self.graph.add, 12 * self.plan.nside**2 // len(flags)
        weights = [add("pick", _weights, key) for key in self.solutions]
        wholes = Filter(self.graph, self.plan).join(bands, weights, len(self.columns.components))
        return [
            [add("cut-map", partial(_cut, k * size), whole, own) for k, own in enumerate(flags)]
            for whole in wholes
        ]

    def applied(self, signal: list[Key]) -> tuple[list[list[Key]], list[Key]]:
        """`amplitudes` of another `signal`, and the flags that blank it where it lacks a pixel."""
        add, pairs = self.graph.add, list(zip(self.screened, signal, strict=True))
        flags = [add("screen", _flags_of_other, *pair) for pair in pairs]
        linear = Filter(self.graph, self.plan)
        bands = linear.split(linear.wholes([add("blank", _blanked, *p) for p in pairs]), self.cuts)
        return self.amplitudes(bands, flags), flags


@dataclass
class Errors:
    """The tasks that turn a `Separation` into σ maps, band variances and statistics."""

    separation: Separation
    by_band: list[Key]
    by_chunk: list[Key]

    @classmethod
    def of(cls, found: Separation) -> "Errors":
        add, plan = found.graph.add, found.plan
        by_band = [
            add(
                "spread-errors",
                partial(errors.band_budget, plan.bands, k),
                found.cells,
                found.solutions[max(k - 1, 0) : k + 2],
            )
            for k in range(len(plan.bands))
        ]
        total = add(
            "sum-errors", partial(errors.total_budget, plan.bands, len(plan.gains)), by_band
        )
        size = 12 * plan.cell_nside**2 // len(found.flags)
        runs = [slice(k * size, (k + 1) * size) for k in range(len(found.flags))]
        return cls(
            found, by_band, [add("cut-errors", methodcaller("part", run), total) for run in runs]
        )

    def sigma(
        self, component: int, variances: list[Key], flags: list[Key], noise_only: bool
    ) -> list[Key]:
        task = partial(errors.sigma_map, component, noise_only)
        chunks = zip(self.by_chunk, variances, flags, self.separation.doubts, strict=True)
        return [self.separation.graph.add("map-errors", task, *chunk) for chunk in chunks]

    def band_variances(self, component: int, noise_only: bool) -> list[Key]:
        found = self.separation
        task = partial(errors.band_variances, found.plan.bands, component, noise_only)
        return [found.graph.add("band-variances", task, found.cells, self.by_band)]

    def statistics(self) -> dict[str, list[Key]]:
        add, flags = self.separation.graph.add, self.separation.flags
        pairs = list(zip(self.by_chunk, flags, strict=True))
        found = {
            name: [add("map-errors", partial(errors.statistic_map, name), *pair) for pair in pairs]
            for name in ("chi2", "dof")
        }
        return found | {
            "iterations": [add("map-errors", _iterations, k) for k in flags],
            "flags": flags,
        }


def half_variance(screen: Screen, screened: Screened, halves: Array) -> Array:
    """Of the half-sum and the half-difference, in each block."""
    variance = halves.sum(axis=0) / 4
    return screen.pooled(variance, coverage.unpacked(screened) & np.isfinite(variance))[0]


def halved(sign: int, halves: Array, variances: Array) -> Array:
    """The half-sum or the half-difference."""
    return np.where((variances > 0).all(axis=0), (halves[0] + sign * halves[1]) / 2, np.nan)


def _cut_sources(
    graph: Graph, plan: Plan, columns: Columns, wholes: list[Key], chunks: int
) -> tuple[list[Key], list[Key]]:
    """The cuts of each whole map, and the doubt that they leave in each chunk."""
    pairs = [
        (cutting.Cutter(plan.widths[c]), whole)
        for c, whole in zip(plan.channels, wholes, strict=True)
    ]
    found = [graph.add("find-sources", cutter.find, whole) for cutter, whole in pairs]
    cuts = [graph.add("cut-sources", cutter.cut, whole, found) for cutter, whole in pairs]
    doubt = graph.add("cut-sources", partial(cutting.doubt_of, plan, columns), cuts)
    size = 12 * plan.nside**2 // chunks
    return cuts, [
        graph.add("pick", methodcaller("within", k * size, size), doubt) for k in range(chunks)
    ]


def _flags(screened: Screened, doubt: cutting.Doubt) -> Array:
    flags = screened.flags.copy()
    flags[doubt.pixels] |= np.uint8(Flag.CHANNEL_MISSING)
    return flags


def _cells(nside: int, channels: list[int], parts: list[Cells], cuts: list[Cuts]) -> Cells:
    joined = Cells(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    return cutting.with_cuts(nside, channels, joined, cuts)


def _blanked(screened: Screened, signal: Array) -> list[Array]:
    present = coverage.unpacked(screened) & np.isfinite(signal)
    return [np.where(keep, row, np.nan) for keep, row in zip(present, signal, strict=True)]


def _flags_of_other(screened: Screened, signal: Array) -> Array:
    lacking = (coverage.unpacked(screened) & ~np.isfinite(signal)).any(axis=0)
    return np.where(lacking, np.uint8(Flag.NOT_FITTED), screened.flags)


def _solve(
    columns: Columns,
    band: Needlet,
    last: Needlet | None,
    cells: Cells,
    moments: list[Moments],
    before: Solution | None = None,
) -> Solution:
    statistics, fixed = coverage.local_statistics(band, cells, moments)
    if last is None or before is None:
        prior, growth = first_belief(columns, band.grid.nodes.size), None
    else:
        tents = last.grid.nodes.at_nodes(band.grid.nodes)
        prior, growth = (
            Belief(*(tents @ a for a in before.belief)),
            band.foreground / last.foreground,
        )
    prior.indices[:, [index.slope_column < 0 for index in columns.indices]] = fixed
    return solve_band(columns, band.channels, statistics, prior, growth)


def _weights(solution: Solution) -> Array:
    return solution.weights.astype(np.float32)


def _cut(first: int, whole: Array, flags: Array) -> Array:
    return errors.in_pixels(whole[first : first + flags.size], flags)


def _iterations(flags: Array) -> Array:
    return np.where(flags & np.uint8(Flag.NOT_FITTED), np.uint8(0), np.uint8(ITERATIONS))
