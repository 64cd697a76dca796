"""The scratch memory of one tile of pixels, and the moves into and out of it."""

from typing import Any, NamedTuple

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver.compiled.lanes import (
    ALIGNMENT,
    LANES,
    get_lane,
    kernel,
    lane_array,
    load_run,
    set_lane,
    store_run,
)
from lildask.solver.tables import Tables

LaneArray = Any


class Box(NamedTuple):
    """A tableau, as its lower triangle, and the state of its variables."""

    tableau: LaneArray
    lower: LaneArray
    upper: LaneArray
    solution: LaneArray
    in_fit: LaneArray  # 1 or 0
    floor: LaneArray
    column: LaneArray


class Workspace(NamedTuple):
    data: LaneArray  # (row,)
    weight: LaneArray
    cross: LaneArray
    included: LaneArray  # (component,): 1 or 0
    indices: LaneArray  # (index,)
    basis: LaneArray  # (term,)
    columns: LaneArray  # (column, row)
    scratch: LaneArray
    spare: LaneArray
    amplitudes: Box
    steps: Box


#: How many arrays a `Workspace` takes. A kernel's own follow them.
WORKSPACE_ARRAYS = 23
_KERNEL_ARRAYS = 5


def allocate(tables: Tables) -> tuple[Floats, int]:
    """Aligned memory, one row for each lane array, and the stride of the two-dimensional ones."""
    # Odd sizes spread the arrays over the sets of the cache.
    stride = max(len(tables.row_span), int(tables.row_span[-1, 1])) | 1
    length = (max(stride * len(tables.row_span), len(tables.recipe)) // 16 * 16 + 21) * LANES
    count = WORKSPACE_ARRAYS + _KERNEL_ARRAYS
    memory = np.zeros(count * length + ALIGNMENT // 8)
    skip = -memory.ctypes.data % ALIGNMENT // 8
    return memory[skip : skip + count * length].reshape(count, length), stride


@kernel
def _box(memory: Floats, stride: int, first: int) -> Box:
    return Box(
        lane_array(memory[first], stride),
        lane_array(memory[first + 1], 0),
        lane_array(memory[first + 2], 0),
        lane_array(memory[first + 3], 0),
        lane_array(memory[first + 4], 0),
        lane_array(memory[first + 5], 0),
        lane_array(memory[first + 6], 0),
    )


@kernel
def carve(memory: Floats, stride: int) -> Workspace:
    """Lay a workspace over what `allocate` gave."""
    return Workspace(
        lane_array(memory[0], 0),
        lane_array(memory[1], 0),
        lane_array(memory[2], 0),
        lane_array(memory[3], 0),
        lane_array(memory[4], 0),
        lane_array(memory[5], 0),
        lane_array(memory[6], stride),
        lane_array(memory[7], 0),
        lane_array(memory[8], stride),
        _box(memory, stride, 9),
        _box(memory, stride, 16),
    )


@kernel
def load_tile(target: LaneArray, rows: Any, first: int) -> None:
    """Copy `rows` (row, pixel) from pixel `first` on. Lanes past the end repeat the last pixel."""
    count = rows.shape[1]
    for row in range(len(rows)):
        if first + LANES <= count:
            target[row] = load_run(rows, row, first)
        else:
            for lane in range(LANES):
                set_lane(target, row, lane, rows[row, min(first + lane, count - 1)])


@kernel
def store_tile(rows: Floats, first: int, source: LaneArray) -> None:
    """The inverse of `load_tile`."""
    count = rows.shape[1]
    for row in range(len(rows)):
        if first + LANES <= count:
            store_run(rows, row, first, source[row])
        else:
            for lane in range(count - first):
                rows[row, first + lane] = get_lane(source, row, lane)
