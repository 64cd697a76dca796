"""A fit's linear weights, W = (AᵀN⁻¹A)⁻¹AᵀN⁻¹ at its indices, applied to other maps."""

import numpy as np

from lildask._typing import Array
from lildask.solver.observations import Chunk
from lildask.solver.patches.pixels import drop_channels, included_in
from lildask.solver.problem import Problem
from lildask.solver.solve import engine_of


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
        if not problem.finds_optimum:
            self._find_discarded_lines(amplitudes, amplitude_sigmas)

    def _find_discarded_lines(self, amplitudes: Array, sigmas: Array) -> None:
        """The paper's method may end on a step that solved for a line, and then set it to zero."""
        lines, held = self._problem.guide.can_rest[:, None] & (amplitudes == 0), self._active

        def distance(active: Array) -> Array:
            self._active = active
            gaps = np.abs(self.applied_to(self._chunk.signal)[0][0] - amplitudes) / sigmas
            return np.where(held > 0, gaps, np.inf).min(axis=0)

        with np.errstate(all="ignore"):
            self._discarded = lines & (distance(np.maximum(held, lines)) < distance(held))
        self._active = np.maximum(held, self._discarded)

    def applied_to(self, skies: Array, *, with_residual: bool = False) -> tuple[Array, Array]:
        """The amplitudes (sky, column, pixel) of a stack of `skies`, and if asked, their residual.

        They are NaN where the fit was, or where a sky lacks a datum that the fit used. The
        residual (sky, row, pixel) is 0 in a row that the fit did not use.
        """
        rows, count = self._chunk.signal.shape
        skies = np.ascontiguousarray(skies, dtype=np.float32).reshape(-1, rows, count)
        shape = len(skies), self._columns + (rows if with_residual else 0), count
        result, weigh = np.full(shape, np.nan, np.float32), engine_of(self._problem).weigh_pixels
        with np.errstate(all="ignore"):
            for tables, members in zip(self._problem.regimes, self._members, strict=True):
                if members.size:
                    weigh(tables, self._chunk, self._active, skies, members, result)
        lines, pixels = self._discarded.nonzero()
        result[:, lines, pixels] *= 0
        return result[:, : self._columns], result[:, self._columns :]
