"""The `bounded` method in numba, with pixels in SIMD lanes. Imported on first use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.bounded import Minimum
from lildask.solver.compiled.entry import entry_point
from lildask.solver.compiled.workspace import allocate
from lildask.solver.engines import NumpyEngine
from lildask.solver.fisher import Curvature, Errors
from lildask.solver.linear_model import Linearised
from lildask.solver.observations import Observations
from lildask.solver.tables import Booleans, Integers, Tables, prior_information


class CompiledEngine(NumpyEngine):
    """Patches keep numpy's search, around compiled steps. Lone pixels are compiled throughout."""

    # Not a power of 2, whose rows would all fall in the same sets of the cache.
    batch = 16384 + 160

    def observe(
        self, signal: Any, variance: Any, covariance: Any, pixels: Integers
    ) -> Observations:
        if self.tables.stokes_count > 1 or {signal.dtype, variance.dtype} != {np.dtype("float32")}:
            return super().observe(signal, variance, covariance, pixels)
        data, weight = np.empty((2, signal.shape[1], pixels.size))
        entry_point("whiten")(_read_only(signal[0]), _read_only(variance[0]), pixels, data, weight)
        return Observations(data, weight, np.empty((0, pixels.size)))

    def search(self, observed: Observations, included: Booleans, start: Floats) -> Minimum:
        if self.problem.patch > 1:
            return super().search(observed, included, start)
        columns = len(included) * self.tables.stokes_count
        rows = np.empty((columns + len(start) + 4, start.shape[1]))
        rows[columns:-4] = start
        return self._minimise(observed, included, rows, np.arange(start.shape[1]))

    def revise(
        self, observed: Observations, included: Booleans, minimum: Minimum, pixels: Integers
    ) -> Minimum:
        return self._minimise(observed, included, np.vstack(minimum), pixels)

    def errors(self, observed: Observations, included: Booleans, minimum: Minimum) -> Errors:
        if self.problem.patch > 1:
            return super().errors(observed, included, minimum)
        columns, indices = len(minimum.amplitudes), len(minimum.indices)
        rows = _fisher(self.tables, observed, included, minimum, True, columns + indices)
        return Errors(rows[:columns], rows[columns:])

    def store(self, targets: Sequence[Any], pixels: Integers, sources: Sequence[Any]) -> None:
        for target, source in zip(targets, sources, strict=True):
            if source.dtype == float:
                entry_point("scatter")(np.atleast_2d(target), pixels, _plain(np.atleast_2d(source)))
            else:
                target[pixels] = source

    @staticmethod
    def linearise(
        tables: Tables, observed: Observations, included: Booleans, indices: Floats
    ) -> Linearised:
        columns, size = len(included) * tables.stokes_count, len(indices) + 1
        rows = np.empty((columns + 1 + size**2, indices.shape[1]))
        arrays = _plain(included), _plain(indices), rows
        entry_point("linearise")(tables, _plain_each(observed), *arrays, *allocate(tables))
        return Linearised(
            rows[:columns], rows[columns], rows[columns + 1 :].reshape(size, size, -1)
        )

    @staticmethod
    def curvature(
        tables: Tables, observed: Observations, included: Booleans, minimum: Minimum
    ) -> Curvature:
        columns, (indices, count) = len(minimum.amplitudes), minimum.indices.shape
        ends = np.cumsum([columns, indices * columns, indices**2])
        rows = _fisher(tables, observed, included, minimum, False, ends[-1])
        variance, lever, information = np.split(rows, ends[:-1])
        return Curvature(
            variance,
            lever.reshape(indices, columns, count),
            information.reshape(indices, indices, count),
        )

    def _minimise(
        self, observed: Observations, included: Booleans, rows: Floats, pixels: Integers
    ) -> Minimum:
        arrays = _plain_each(observed), _plain(included), pixels, rows
        entry_point("minimise")(self.tables, *arrays, *allocate(self.tables))
        columns = len(included) * self.tables.stokes_count
        return Minimum(rows[:columns], rows[columns:-4], *rows[-4:])


def _fisher(
    tables: Tables,
    observed: Observations,
    included: Booleans,
    minimum: Minimum,
    alone: bool,
    row_count: int,
) -> Floats:
    rows = np.empty((row_count, included.shape[1]))
    arrays = map(_plain, (included, minimum.indices, minimum.amplitudes, prior_information(tables)))
    entry_point("fisher")(tables, _plain_each(observed), *arrays, alone, rows, *allocate(tables))
    return rows


def _plain(array: Any) -> Any:
    """C order and writable: numba would compile anew for each other kind of array."""
    return np.require(array, requirements="CW")


def _plain_each(observed: Observations) -> Observations:
    return Observations(*map(_plain, observed))


def _read_only(array: Any) -> Any:
    """The same for the caller's own arrays, which may be read-only and must not be copied."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
