"""Some pixels, fitted at given values of their shared indices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.solver.observations import Chunk, is_valid, take_pixels
from lildask.solver.patches.cells import Sharing, Survey, find_cells
from lildask.solver.problem import Problem
from lildask.solver.reference.patches import Point, row_count
from lildask.solver.solve import SKIPPED, Solution, engine_of, find_regimes, solve
from lildask.solver.tables import Booleans, Integers

_NEGLIGIBLE = 1e-7
# A squared amplitude of up to this many variances may well be noise alone.
_NOISE_REACH = 4.0


class Outcome(NamedTuple):
    """What the search over the patches hands back to the pixels of each cell."""

    values: Floats  # (shared, cell)
    #: (mode, shared, cell). The errors are a sum of modes times independent unit Gaussians, one
    #: for each patch of each shared index. That is exact within a cell, and among nested ones.
    modes: Floats
    real: Floats  # ([mode,] shared, cell): the share of the squared amplitudes that is not noise
    cost: Floats  # (shared, cell): the degrees of freedom taken from a pixel that has the index
    freedom: Floats  # (shared, cell): the share of the value that its own data decide
    at_bound: Booleans  # (shared, cell)
    iterations: Floats  # (cell,)
    converged: Booleans  # (cell,)


class SharedSolution(NamedTuple):
    solution: Solution
    regimes: Array
    amplitude_modes: Array  # (mode, column, pixel): the errors that `Outcome.modes` cause
    index_modes: dict[tuple[int, int], Array]  # by index and mode, where they have unlike patches
    freedom: list[Array]  # `Outcome.freedom` of each index, if they depart


@dataclass(frozen=True)
class Pixels:
    """`regimes` are `SKIPPED` in the pixels that take no part."""

    sharing: Sharing
    chunk: Chunk
    cell_of: Integers
    regimes: Array
    #: For each regime, what adds up its pixels. It is made once, and handed on.
    adders: list[Callable[..., None]]

    @classmethod
    def of(cls, sharing: Sharing, chunk: Chunk, cell_of: Integers, regimes: Array) -> "Pixels":
        problem = sharing.problem
        adders = [engine_of(problem).adder(tables, problem.choices) for tables in problem.regimes]
        return cls(sharing, chunk, cell_of, regimes, adders)

    @classmethod
    def surveyed(
        cls, sharing: Sharing, chunk: Chunk, labels: Integers, keep: Booleans | None
    ) -> tuple["Pixels", Survey]:
        """Sorted into cells by `labels` (partition, pixel). `in_regimes` must follow."""
        cell_of, cell_labels = find_cells(labels)
        regimes = find_regimes(sharing.problem, chunk)
        faint, bright = np.zeros((2, len(sharing.rules), cell_labels.shape[1]), dtype=bool)
        for bit in np.flatnonzero(sharing.rules.any(axis=1)).tolist():
            first, second = (
                is_valid(chunk.signal[channel], chunk.variance[channel])
                for channel in sharing.problem.rules[bit].channels
            )
            known = first & second if keep is None else first & second & keep
            is_faint = (regimes & 1 << bit).astype(bool)
            faint[bit][cell_of[known & is_faint]] = bright[bit][cell_of[known & ~is_faint]] = True
            regimes &= ~np.uint8(1 << bit)
        if keep is not None:
            regimes[~keep] = SKIPPED
        return cls.of(sharing, chunk, cell_of, regimes), Survey(cell_labels, faint, bright)

    def in_regimes(self, of_cells: Array) -> "Pixels":
        """With the faint rules that each cell's patches put in force."""
        return replace(self, regimes=self.regimes | of_cells.take(self.cell_of))

    def only(self, wanted: Booleans) -> "Pixels":
        """With all cells skipped but the `wanted`."""
        return (
            self
            if wanted.all()
            else self.in_regimes(np.where(wanted, np.uint8(0), np.uint8(SKIPPED)))
        )

    def take(self, pixels: Integers) -> "Pixels":
        chunk = Chunk(*take_pixels(pixels, *self.chunk))
        return Pixels(self.sharing, chunk, self.cell_of[pixels], self.regimes[pixels], self.adders)

    def solve(self, values: Floats) -> Solution:
        """Each pixel's own fit, with the shared indices held at `values` (shared, cell)."""
        return self._solve(self.sharing.held, values, None)

    def step_sums(self, values: Floats, start: Array | None = None) -> tuple[Floats, Array | None]:
        """The rows (row, cell) of `Sums` for a step, and any indices that the pixels fitted.

        Given as `start`, those spare the next call most of its work.
        """
        if not self.sharing.own.size:
            return self._add_up(values, None, for_errors=False)[0], None
        # A χ² of fewer channels could not be compared with the last one.
        held = self.sharing.held
        choices = held.choices._replace(drops_channels=False, keeps_covariance=False)
        held = replace(held, choices=choices)
        solution = self._solve(held, values, start)
        return self._add_up(values, solution, for_errors=False)[0], solution.indices

    def error_sums(self, values: Floats, solution: Solution) -> tuple[Floats, Array]:
        """The rows of `Sums` for the errors, and the levers (shared, value, pixel)."""
        return self.as_used_by(solution)._add_up(values, solution, for_errors=True)

    def as_used_by(self, solution: Solution) -> "Pixels":
        """Without the channels that `solution` left out."""
        included = included_in(self.sharing.problem, solution.amplitude_sigmas)
        return replace(self, chunk=drop_channels(self.sharing.problem, self.chunk, included))

    def finish(self, solution: Solution, levers: Array, outcome: Outcome) -> SharedSolution:
        """Put the shared indices, their errors and their cost into `solution`."""
        sharing, owner = self.sharing, self.sharing.problem.tables.owner

        def spread(of_cells: Any, dtype: Any = np.float32) -> Array:
            return of_cells.astype(dtype).take(self.cell_of, axis=-1)

        modes = spread(outcome.modes)
        caused = _add_errors(sharing, solution, modes, levers, spread(outcome.real))
        columns = len(solution.amplitudes)
        index_modes = {
            (index, mode): caused[mode, row]
            for row, index in enumerate(sharing.own.tolist(), columns)
            for mode in range(len(modes))
        }
        included = included_in(sharing.problem, solution.amplitude_sigmas)
        freedom = []
        flags = spread(~outcome.converged * Flag.NOT_CONVERGED, np.uint8)
        for row, index in enumerate(sharing.indices.tolist()):
            has_index = included[owner[index]]
            blank = np.where(has_index, np.float32(0), np.float32(np.nan))
            solution.indices[index] = spread(outcome.values[row]) + blank
            sigma = np.linalg.norm(outcome.modes[:, row], axis=0)
            solution.index_sigmas[index] = spread(sigma) + blank
            for mode in np.flatnonzero(sharing.mode_partitions != sharing.partitions[row]).tolist():
                index_modes[index, mode] = modes[mode, row] + blank
            if sharing.departs:
                freedom.append(spread(outcome.freedom[row]) + blank)
            solution.dof[:] -= spread(outcome.cost[row]) * has_index
            flags |= spread(outcome.at_bound[row] * Flag.INDEX_AT_BOUND, np.uint8) * has_index
        fitted = included.any(axis=0)
        solution.flags[:] |= flags * fitted
        iterations = spread(outcome.iterations, np.uint8) * fitted
        np.maximum(solution.iterations, iterations, out=solution.iterations)
        return SharedSolution(solution, self.regimes, caused[:, :columns], index_modes, freedom)

    def _solve(self, held: Problem, values: Floats, start: Array | None) -> Solution:
        is_shared = self.sharing.problem.shared[~held.tables.is_free]
        fixed = np.empty((is_shared.size, self.cell_of.size), dtype=np.float32)
        fixed[is_shared] = self._rounded_inward(values).take(self.cell_of, axis=1)
        fixed[~is_shared] = self.chunk.fixed
        signal, variance, covariance, _ = self.chunk
        by_stokes = (held.tables.stokes_count, -1, self.cell_of.size)
        data = signal.reshape(by_stokes), variance.reshape(by_stokes), covariance
        return solve(held, *data, fixed, regimes=self.regimes, start=start)

    def _rounded_inward(self, values: Floats) -> Array:
        """As float32. A pixel would refuse a value that rounding has put beyond a bound."""
        rounded, shared = values.astype(np.float32), self.sharing.indices
        for tables in self.sharing.problem.regimes:
            for bound, sign in ((tables.lower[shared, None], 1), (tables.upper[shared, None], -1)):
                crossed = (sign * values >= sign * bound) & (sign * rounded < sign * bound)
                rounded[crossed] = np.nextafter(rounded[crossed], np.float32(sign * np.inf))
        return rounded

    def _add_up(
        self, values: Floats, solution: Solution | None, for_errors: bool
    ) -> tuple[Floats, Array]:
        sharing, chunk, count = self.sharing, self.chunk, self.cell_of.size
        problem, nothing = sharing.problem, np.empty((0, count), dtype=np.float32)
        point, levers = (
            Point(sharing.indices, sharing.thresholds, values, self.cell_of, nothing, nothing),
            nothing,
        )
        if solution is not None:
            chunk = chunk._replace(fixed=solution.indices[~problem.shared])
            included = included_in(problem, solution.amplitude_sigmas).astype(np.float32)
            point = point._replace(included=included)
            if for_errors:
                point = point._replace(amplitudes=solution.amplitudes)
                rows = len(values) * (len(solution.amplitudes) + sharing.own.size)
                levers = np.zeros((rows, count), dtype=np.float32)
        totals = np.zeros((values.shape[1], row_count(len(values))))
        for regime, add_pixels in enumerate(self.adders):
            if (members := np.flatnonzero(self.regimes == regime)).size:
                add_pixels(chunk, point, members, totals, levers)
        return totals.T, levers.reshape(len(values), -1, count)


def _add_errors(
    sharing: Sharing, solution: Solution, modes: Array, levers: Array, real: Array
) -> Array:
    """Widen each σ of `solution` by the errors (mode, value, pixel) that `modes` cause in it."""
    caused = felt = np.einsum("msp,svp->mvp", modes, levers)
    if (real < 1).any():
        # A lever goes with the fitted amplitude, but only the true one leaves a residual.
        real = np.fmax(real, _surely_real(sharing, solution))
        felt = np.einsum("msp,svp->mvp", modes * np.sqrt(real), levers)
    if len(solution.covariance):
        _add_covariance(sharing, solution, modes, caused, felt)
    sigmas = [*solution.amplitude_sigmas, *(solution.index_sigmas[i] for i in sharing.own)]
    values = [*solution.amplitudes, *(solution.indices[i] for i in sharing.own)]
    for row, (value, sigma) in enumerate(zip(values, sigmas, strict=True)):
        added = (felt if row < len(solution.amplitudes) else caused)[:, row]
        np.sqrt(np.square(sigma) + np.einsum("mp,mp->p", added, added), out=sigma)
        # Without the rounding of a lever that is zero, and NaN where the value is.
        own = caused[:, row]
        own[:] = own * (np.abs(own) > _NEGLIGIBLE * sigma) + 0 * value
    return caused


def _add_covariance(
    sharing: Sharing, solution: Solution, modes: Array, caused: Array, felt: Array
) -> None:
    """What a pixel fits for itself moves against its levers, to make up for the shared indices."""
    columns, count = solution.amplitudes.shape
    moves = np.zeros((columns + len(solution.indices), len(modes), count), dtype=np.float32)
    moves[:columns] = -felt[:, :columns].swapaxes(0, 1)
    moves[columns + sharing.own] = -caused[:, columns:].swapaxes(0, 1)
    moves[columns + sharing.indices] = modes.swapaxes(0, 1)
    for row, high, low in zip(solution.covariance, *np.tril_indices(len(moves)), strict=True):
        for product in moves[high] * moves[low]:
            row += product


def _surely_real(sharing: Sharing, solution: Solution) -> Array:
    """`Outcome.real` (shared, pixel) by each pixel's own word, for bright ones in faint patches."""
    tables = sharing.problem.tables
    shape, owners = (len(tables.signed), tables.stokes_count, -1), tables.owner[sharing.indices]
    power, noise = (
        np.square(rows.reshape(shape)[owners]).sum(axis=1)
        for rows in (solution.amplitudes, solution.amplitude_sigmas)
    )
    return 1 - np.float32(_NOISE_REACH) * noise / power


def included_in(problem: Problem, amplitude_sigmas: Array) -> Booleans:
    """Which components (component, pixel) are in each pixel's model."""
    return ~np.isnan(amplitude_sigmas[:: problem.tables.stokes_count])


def drop_channels(problem: Problem, chunk: Chunk, included: Booleans) -> Chunk:
    """`chunk`, without the channels that serve only absent components, where the rest suffice."""
    choices, stokes_count = problem.choices, problem.tables.stokes_count
    if not choices.drops_channels:
        return chunk
    dropped = np.tile(choices.needed_with.T @ ~included, (stokes_count, 1))
    left = (is_valid(chunk.signal, chunk.variance) & ~dropped).sum(axis=0)
    dropped &= left >= (stokes_count + choices.loose_indices) @ included
    return chunk._replace(variance=np.where(dropped, np.float32(np.nan), chunk.variance))
