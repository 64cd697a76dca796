"""The kernels' scratch memory, cut into lane arrays.

A *tile* is `LANES` pixels. A pixel's *record* is all that a search needs of it, row after row:
data, weight, cross, included, indices. A *minimum* is likewise amplitudes, indices, the lower
triangle of the indices' tableau, and a *tail* of the rows named below.
"""

from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array
from lildask.solver.compiled.lanes import ALIGNMENT, LANES, inlined, kernel, lane_array, view
from lildask.solver.tables import Tables

LaneArray = Any

CHI2, OBJECTIVE, ITERATIONS, CONVERGED = range(4)


class Sizes(NamedTuple):
    channels: int
    rows: int
    components: int
    amplitudes: int
    indices: int
    columns: int
    record: int
    tail: int  # its first row
    minimum: int


class Box(NamedTuple):
    """A tableau, as its lower triangle, and the state of its variables."""

    tableau: LaneArray
    solution: LaneArray
    in_fit: LaneArray  # 1 or 0
    floor: LaneArray
    column: LaneArray
    lower: LaneArray
    upper: LaneArray


class Workspace(NamedTuple):
    """One tile in the making."""

    data: LaneArray  # the start of its record
    weight: LaneArray
    cross: LaneArray
    included: LaneArray  # 1 or 0
    indices: LaneArray
    basis: LaneArray  # (term,)
    columns: LaneArray  # (column, row)
    amplitudes: Box
    steps: Box
    unswept: LaneArray  # the indices' tableau before the step
    best: LaneArray  # a minimum
    step: LaneArray
    residuals: LaneArray  # (row,)
    probe: LaneArray  # (component,)
    resting: LaneArray  # (component,): for how many more iterations, in the `paper` method
    history: LaneArray  # two numbers by which a search knows when to stop
    variance: LaneArray  # amplitudes, then indices
    lever: LaneArray  # (index, column)
    rest: LaneArray  # what the caller asked for beyond these


def sizes_in_python(tables: Tables) -> Sizes:
    channels, components, indices = (
        tables.term_count.shape[1],
        len(tables.signed),
        len(tables.owner),
    )
    rows, amplitudes = channels * tables.stokes_count, components * tables.stokes_count
    record = 3 * rows - channels + components + indices
    columns = len(tables.row_span) - 1
    tail = amplitudes + indices + indices * (indices + 3) // 2
    return Sizes(channels, rows, components, amplitudes, indices, columns, record, tail, tail + 4)


sizes_of = inlined(sizes_in_python)


def allocate(tables: Tables, rest: int, precision: type = np.float64) -> Array:
    """Zeroed memory for a `Workspace` of this `precision`, with `rest` more `Lanes` at its end."""
    size = sizes_in_python(tables)
    side = size.columns + size.indices + 8
    # An upper bound on what `carve` takes.
    count = size.record + len(tables.recipe) + side * (size.rows + 5 * side) + size.minimum + rest
    memory: Array = np.zeros(count * LANES + ALIGNMENT, precision)
    return memory[-memory.ctypes.data % ALIGNMENT // memory.itemsize :]


@kernel
def _cut(memory: Array, taken: int, count: int, stride: int) -> tuple[LaneArray, int]:
    """The next `count` × `stride` `Lanes`, and how many are then taken."""
    return view(lane_array(memory, stride), taken), taken + count * stride


@kernel
def _cut_box(memory: Array, taken: int, size: int) -> tuple[Box, int]:
    tableau, taken = _cut(memory, taken, size, size)
    rows, taken = _cut(memory, taken, 6, size)
    box = Box(
        tableau,
        view(rows, (0, 0)),
        view(rows, (1, 0)),
        view(rows, (2, 0)),
        view(rows, (3, 0)),
        view(rows, (4, 0)),
        view(rows, (5, 0)),
    )
    return box, taken


@kernel
def carve(tables: Tables, memory: Array) -> Workspace:
    """Lay a workspace, tightly packed to stay in the first cache, over what `allocate` gave."""
    size = sizes_of(tables)
    record, taken = _cut(memory, 0, size.record, 1)
    basis, taken = _cut(memory, taken, len(tables.recipe), 1)
    columns, taken = _cut(memory, taken, size.columns, size.rows)
    amplitudes, taken = _cut_box(memory, taken, size.columns + 1)
    steps, taken = _cut_box(memory, taken, size.indices + 1)
    unswept, taken = _cut(memory, taken, size.indices + 1, size.indices)
    best, taken = _cut(memory, taken, size.minimum, 1)
    step, taken = _cut(memory, taken, size.indices, 1)
    residuals, taken = _cut(memory, taken, size.rows, 1)
    probe, taken = _cut(memory, taken, size.components, 1)
    resting, taken = _cut(memory, taken, size.components, 1)
    history, taken = _cut(memory, taken, 2, 1)
    variance, taken = _cut(memory, taken, size.amplitudes + size.indices, 1)
    lever, taken = _cut(memory, taken, size.indices, size.amplitudes)
    return Workspace(
        record,
        view(record, size.rows),
        view(record, 2 * size.rows),
        view(record, size.record - size.indices - size.components),
        view(record, size.record - size.indices),
        basis,
        columns,
        amplitudes,
        steps,
        unswept,
        best,
        step,
        residuals,
        probe,
        resting,
        history,
        variance,
        lever,
        _cut(memory, taken, 0, 1)[0],
    )


@inlined
def copy(target: LaneArray, source: LaneArray, count: int) -> None:
    for row in range(count):
        target[row] = source[row]
