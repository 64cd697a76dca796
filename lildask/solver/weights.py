"""A fit's linear weights, W = (AᵀN⁻¹A)⁻¹AᵀN⁻¹ at its indices, applied to other maps."""

from typing import Any

import numpy as np

from lildask._typing import Array
from lildask.solver.observations import Chunk, take_pixels, whiten
from lildask.solver.patches.pixels import drop_channels, included_in
from lildask.solver.problem import Problem
from lildask.solver.reference.linear_model import expand
from lildask.solver.reference.tableau import contract, normal_equations, solve_unbounded
from lildask.solver.tables import Integers, Tables
from lildask.sphere.pixels import BEYOND_ANY_SKY

_BATCH = 8192


class Weights:
    """The weights in the pixels of `chunk`, given rows of its `Solution` and its regimes."""

    def __init__(
        self,
        problem: Problem,
        chunk: Chunk,
        regimes: Array,
        amplitudes: Array,
        amplitude_sigmas: Array,
        indices: Array,
    ) -> None:
        tables, included = problem.tables, included_in(problem, amplitude_sigmas)
        # An amplitude that its sign holds at zero does not answer to a small change of the data.
        is_free = tables.signed[:, None] | (amplitudes[:: tables.stokes_count] != 0)
        self._active = (included & is_free).astype(np.float32)
        self._problem, self._columns = problem, len(amplitudes)
        fitted = included.any(axis=0)
        self._members = [
            np.flatnonzero(fitted & (regimes == k)) for k in range(len(problem.regimes))
        ]
        known = indices.astype(np.float32)
        for members, own in zip(self._members, problem.regimes, strict=True):
            for row, start in zip(known, own.start, strict=True):
                row[members[np.isnan(row[members])]] = start  # of a component that was left out
        self._chunk = drop_channels(problem, chunk, included)._replace(fixed=known)
        self._discarded = np.zeros((0, 0), dtype=bool)
        if problem.method == "paper":
            self._find_discarded_lines(amplitudes, amplitude_sigmas)

    def _find_discarded_lines(self, amplitudes: Array, sigmas: Array) -> None:
        """The paper's method may end on a step that solved for a line, and then set it to zero."""
        lines, held = self._problem.guide.can_rest[:, None] & (amplitudes == 0), self._active

        def distance(active: Array) -> Array:
            self._active = active
            gaps = np.abs(self.applied_to(self._chunk.signal)[0] - amplitudes) / sigmas
            return np.where(held > 0, gaps, np.inf).min(axis=0)

        with np.errstate(all="ignore"):
            self._discarded = lines & (distance(np.maximum(held, lines)) < distance(held))
        self._active = np.maximum(held, self._discarded)

    def applied_to(self, other: Array, *, with_residual: bool = False) -> tuple[Array, Array]:
        """The amplitudes (column, pixel) of `other`, and if asked, what they leave of its rows.

        They are NaN where the fit was, or where `other` lacks a datum that the fit used. The
        residual is 0 in a row that the fit did not use.
        """
        count, weigh = other.shape[-1], weigh_pixels
        other = np.ascontiguousarray(other, dtype=np.float32).reshape(-1, count)
        result = np.full((self._columns + with_residual * len(other), count), np.nan, np.float32)
        if self._problem.engine == "numba":
            from lildask.solver.patches import kernels

            weigh = kernels.weigh_pixels
        for tables, members in zip(self._problem.regimes, self._members, strict=True):
            if members.size:
                weigh(tables, self._chunk, self._active, other, members, result)
        result[self._discarded.nonzero()] *= 0
        return result[: self._columns], result[self._columns :]


def weigh_pixels(
    tables: Tables, chunk: Chunk, active: Any, other: Any, pixels: Integers, result: Any
) -> None:
    """Fill the columns `pixels` of `result`. The chunk's `fixed` holds all indices."""
    for first in range(0, pixels.size, _BATCH):
        own = pixels[first : first + _BATCH]
        with np.errstate(all="ignore"):
            part = Chunk(*take_pixels(own, *chunk))
            result[:, own] = _weigh(tables, part, active[:, own] > 0, other[:, own])[: len(result)]


def _weigh(tables: Tables, chunk: Chunk, active: Any, other: Any) -> Any:
    observed = whiten(chunk)
    used, pairs = observed.weight > 0, len(observed.cross)
    other = np.where(used, np.where(np.abs(other) < BEYOND_ANY_SKY, other, np.nan), 0)
    data = other * observed.weight
    data[len(data) - pairs :] += observed.cross * other[:pairs]
    wanted = active.repeat(tables.stokes_count, axis=0)
    columns = expand(tables, observed, chunk.fixed.astype(float))[: len(wanted)]
    tableau = normal_equations(np.concatenate([columns, data[None]]))
    amplitudes = np.where(wanted, solve_unbounded(tableau, wanted), 0)
    left = data - contract("krp,kp->rp", columns, amplitudes)
    residual = np.where(used, left / observed.weight, 0)
    left[len(data) - pairs :] -= observed.cross * residual[:pairs]
    return np.vstack([amplitudes, np.where(used, left / observed.weight, 0)])
