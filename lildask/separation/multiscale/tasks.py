"""The tasks that find the weights, and those that make maps and their errors with them.

A map is a list of the keys of its chunks, unless it is called whole.
"""

from functools import partial
from operator import attrgetter, methodcaller

import numpy as np

from lildask._typing import Array, Floats
from lildask.compute.graph import Graph, Key
from lildask.flags import Flag
from lildask.separation.multiscale import coverage, dipoles, errors
from lildask.separation.multiscale.coverage import Cells, Cutter, Screen, Screened
from lildask.separation.multiscale.filtering import AtOnce, Filter, Parts
from lildask.separation.multiscale.scales import Needlet, Scales
from lildask.solver.multiscale.columns import Columns
from lildask.solver.multiscale.variances import ITERATIONS
from lildask.solver.multiscale.weights import Belief, Solution, first_belief, solve_needlet
from lildask.sphere.needlet_grids import Moments


class Separation:
    """The weights that some maps give, and each component's map by them.

    `inputs` are the signal, the variance, the pixels to keep, and any maps of indices.
    """

    def __init__(
        self, graph: Graph | AtOnce, scales: Scales, columns: Columns, inputs: list[list[Key]]
    ) -> None:
        self.graph, self.scales, self.columns = graph, scales, columns
        self._filter, add = Filter(graph, scales), graph.add
        self._chunk = 12 * scales.nside**2 // len(inputs[0])
        self._firsts = range(0, 12 * scales.nside**2, self._chunk)
        self.screen = Screen(
            cell=(scales.nside // scales.cell_nside) ** 2,
            block=(scales.nside // scales.noise_nside) ** 2,
            least=sum(component.select is None for component in columns.components),
            sharp=scales.needlets[-1].channels,
        )
        self.screened = [add("screen", self.screen, *chunk) for chunk in zip(*inputs, strict=True)]
        wholes = self._wholes(inputs[0])
        self._cuts, self.lost = self._cut_sources(wholes)
        self.flags = [
            add("flag", _flags, *own) for own in zip(self.screened, self.lost, strict=True)
        ]
        parts = [add("pick", attrgetter("cells"), key) for key in self.screened]
        join = partial(coverage.joined_cells, scales.nside, scales.channels)
        self.cells = add("join-cells", join, parts, self._cuts)

        analysed, self._faint = self._filter.analyse(wholes, self._cuts), None
        if not scales.spin:
            faint, skies = partial(dipoles.faint_sky, scales.channels), self._filter.coarse_skies
            self._faint = add("level-sky", faint, self.cells, skies(analysed))
        needlets = self._filter.split(analysed, self._faint)
        self.solutions = self._solve(needlets)
        self._weights = [add("pick", _weights, key) for key in self.solutions]
        components = self._filter.join(needlets, self._weights, len(columns.components))
        self.zero_skies = [] if scales.spin else self._find_zero_skies(components)
        self.amplitudes = self._finished(components, self.flags)

    def applied(self, signal: list[Key]) -> tuple[list[list[Key]], list[Key]]:
        """`amplitudes` of another `signal`, and the flags that blank it where it lacks a pixel."""
        pairs = zip(self.screened, signal, strict=True)
        flags = [self.graph.add("screen", _flags_of_other, *pair) for pair in pairs]
        analysed = self._filter.analyse(self._wholes(signal), self._cuts)
        needlets = self._filter.split(analysed, self._faint)
        components = self._filter.join(needlets, self._weights, len(self.columns.components))
        return self._finished(components, flags), flags

    def _wholes(self, signal: list[Key]) -> list[Key]:
        """Each channel's whole map, with NaN for what does not count, and with no dipole."""
        add, nside, found = self.graph.add, self.scales.nside, []
        chunks = list(zip(self._firsts, self.screened, signal, strict=True))
        if not self.scales.spin:
            sums = [add("level-sky", partial(_sums, nside, first), *own) for first, *own in chunks]
            found = [add("level-sky", dipoles.of_channels, sums)]
        return self._filter.wholes(
            [add("blank", partial(_blanked, nside, first), *own, *found) for first, *own in chunks]
        )

    def _cut_sources(self, wholes: list[Key]) -> tuple[list[Key], list[Key]]:
        """The cuts of each whole map, and what each chunk has `Lost` by them."""
        add, scales = self.graph.add, self.scales
        pairs = list(zip(map(Cutter, scales.widths[scales.channels]), wholes, strict=True))
        found = [add("find-sources", cutter.find, whole) for cutter, whole in pairs]
        cuts = [add("cut-sources", cutter.cut, whole, found) for cutter, whole in pairs]
        lost = add("cut-sources", partial(errors.Lost.of, len(scales.gains), scales.channels), cuts)
        parts = [methodcaller("within", first, self._chunk) for first in self._firsts]
        return cuts, [add("pick", part, lost) for part in parts]

    def _solve(self, needlets: list[Parts]) -> list[Key]:
        """In turn, since each needlet's solution is the prior of the next."""
        solutions: list[Key] = []
        each = self.scales.needlets
        for last, needlet, parts in zip([None, *each], each, needlets, strict=False):
            solve = partial(_solve, self.columns, needlet, last)
            inputs = self.cells, self._filter.moments(needlet, parts), *solutions[-1:]
            solutions.append(self.graph.add("solve-needlet", solve, *inputs))
        return solutions

    def _find_zero_skies(self, components: list[Key]) -> list[Key]:
        """For each whole map of a component, the sky on which it is to have no dipole."""
        add, found = self.graph.add, []
        for position, whole in enumerate(components):
            if position == self.columns.cmb:
                trusted = partial(dipoles.trusted_sky, self.scales.needlets[0], position)
                found.append(add("level-sky", trusted, self.cells, self.solutions[0]))
            else:
                found.append(add("level-sky", dipoles.empty_sky, self._faint, self.cells, whole))
        return found

    def _finished(self, components: list[Key], flags: list[Key]) -> list[list[Key]]:
        add, maps = self.graph.add, []
        cutters = [partial(_cut, self.scales.nside, first) for first in self._firsts]
        for position, whole in enumerate(components):
            found = []
            if self.zero_skies:
                fit = dipoles.of_cmb if position == self.columns.cmb else dipoles.of_foreground
                found = [add("level-sky", fit, self.zero_skies[position], whole)]
            chunks = zip(cutters, flags, strict=True)
            maps.append([add("cut-map", cut, whole, own, *found) for cut, own in chunks])
        return maps


class Errors:
    """The tasks that turn a `Separation` into σ maps, their needlets' variances, and statistics."""

    def __init__(self, found: Separation) -> None:
        self._found, self._add, needlets = found, found.graph.add, found.scales.needlets
        self._by_needlet = [
            self._add(
                "spread-errors",
                partial(errors.needlet_budget, needlets, k),
                found.cells,
                found.solutions[max(k - 1, 0) : k + 2],
            )
            for k in range(len(needlets))
        ]
        cmb, count = found.columns.cmb, len(found.columns.components)
        trusted = [] if cmb is None else found.zero_skies[cmb : cmb + 1]
        of_dipoles = partial(errors.dipole_variances, count, cmb)
        self._dipoles = self._add("sum-errors", of_dipoles, *trusted)
        add_up = partial(errors.total_budget, needlets, len(found.scales.gains))
        total = self._add("sum-errors", add_up, self._by_needlet, self._dipoles)
        size = 12 * found.scales.cell_nside**2 // len(found.flags)
        runs = [slice(k * size, (k + 1) * size) for k in range(len(found.flags))]
        self._by_chunk = [self._add("cut-errors", methodcaller("part", run), total) for run in runs]
        self._variances = [self._add("pick", attrgetter("variance"), k) for k in found.screened]

    def sigma(self, component: int) -> list[Key]:
        found = self._found
        task = partial(errors.whole_sigma, component, component == found.columns.cmb)
        chunks = zip(self._by_chunk, self._variances, found.flags, found.lost, strict=True)
        return [self._add("map-errors", task, *chunk) for chunk in chunks]

    def noise_sigma(self, component: int, variances: list[Key], flags: list[Key]) -> list[Key]:
        task = partial(errors.noise_sigma, component)
        chunks = zip(self._by_chunk, variances, flags, strict=True)
        return [self._add("map-errors", task, *chunk) for chunk in chunks]

    def needlet_variances(self, component: int, noise_only: bool) -> list[Key]:
        task = partial(errors.needlet_variances, self._found.scales.needlets, component, noise_only)
        inputs = self._found.cells, self._by_needlet, self._dipoles
        return [self._add("needlet-variances", task, *inputs)]

    def statistics(self) -> dict[str, list[Key]]:
        flags = self._found.flags
        found = {"flags": flags, "iterations": [self._add("flag", _iterations, k) for k in flags]}
        for name in ("chi2", "dof"):
            task, pairs = (
                partial(errors.statistic_map, name),
                zip(self._by_chunk, flags, strict=True),
            )
            found[name] = [self._add("map-errors", task, *pair) for pair in pairs]
        return found


def half_variance(screen: Screen, screened: Screened, halves: Array) -> Array:
    """Of the half-sum and the half-difference, in each block."""
    variance = coverage.with_stokes(halves.sum(axis=0) / 4)
    present = coverage.unpacked(screened) & np.isfinite(variance).all(axis=0)
    return screen.pooled(variance, present)[0]


def halved(sign: int, halves: Array, variances: Array) -> Array:
    """The half-sum or the half-difference."""
    return np.where((variances > 0).all(axis=0), (halves[0] + sign * halves[1]) / 2, np.nan)


def _flags(screened: Screened, lost: errors.Lost) -> Array:
    flags = screened.flags.copy()
    flags[lost.pixels] |= np.uint8(Flag.CHANNEL_MISSING | Flag.SOURCE)
    return flags


def _sums(nside: int, first: int, screened: Screened, signal: Array) -> Floats:
    return dipoles.sampled_sums(nside, first, coverage.unpacked(screened), signal)


def _blanked(
    nside: int, first: int, screened: Screened, signal: Array, dipole: Array | None = None
) -> list[Array]:
    if dipole is not None:
        signal = signal - dipole @ dipoles.patterns(nside, first, signal.shape[-1])
    signal = coverage.with_stokes(signal)
    present = coverage.unpacked(screened) & np.isfinite(signal).all(axis=0)
    return [np.where(keep, signal[:, channel], np.nan) for channel, keep in enumerate(present)]


def _flags_of_other(screened: Screened, signal: Array) -> Array:
    lacking = coverage.unpacked(screened) & ~np.isfinite(coverage.with_stokes(signal))
    return np.where(lacking.any(axis=(0, 1)), np.uint8(Flag.NOT_FITTED), screened.flags)


def _solve(
    columns: Columns,
    needlet: Needlet,
    last: Needlet | None,
    cells: Cells,
    moments: list[Moments],
    before: Solution | None = None,
) -> Solution:
    statistics, fixed = coverage.local_statistics(needlet, cells, moments)
    nodes, growth = needlet.grid.nodes, None
    if last is None or before is None:
        belief, excess = first_belief(columns, nodes.size)
    else:
        tents, excess = last.grid.nodes.at_nodes(nodes), before.excess
        belief = Belief(*(errors.spread(tents, values) for values in before.belief))
        growth = needlet.foreground / last.foreground
    belief.indices[:, [index.slope_column < 0 for index in columns.indices]] = fixed
    return solve_needlet(columns, needlet.channels, statistics, belief, excess, growth)


def _weights(solution: Solution) -> Array:
    return solution.weights.astype(np.float32)


def _cut(nside: int, first: int, whole: Array, flags: Array, dipole: Floats | None = None) -> Array:
    values = whole[:, first : first + flags.size]
    if dipole is not None:
        values = values - dipole.astype(np.float32) @ dipoles.patterns(nside, first, flags.size)
    return errors.in_pixels(values, flags)


def _iterations(flags: Array) -> Array:
    return np.where(flags & np.uint8(Flag.NOT_FITTED), np.uint8(0), np.uint8(ITERATIONS))
