"""The numba engine, with pixels in SIMD lanes. Imported on first use.

It has the three functions of `solver.reference`, and a twin of each of its modules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.solver.compiled import patches, pixels, weights
from lildask.solver.compiled.cache import entry_point
from lildask.solver.compiled.lanes import LANES
from lildask.solver.compiled.workspace import allocate, sizes_in_python
from lildask.solver.observations import Chunk
from lildask.solver.problem import Choices, Problem
from lildask.solver.reference.patches import Point
from lildask.solver.tables import Integers, Tables, without_idle_slopes


def fit_pixels(
    problem: Problem, tables: Tables, chunk: Chunk, members: Integers, rows: Array
) -> None:
    """Each precision of the method takes the pixels that the one before has left unfitted."""
    choices, tables = problem.choices, without_idle_slopes(tables)
    length = pixels.batch_length(sizes_in_python(tables), choices, len(rows))
    arguments = [_frozen_each(own) for own in (tables, choices, problem.guide, chunk)]
    for precision in pixels.precisions(problem.method, tables):
        memory = allocate(tables, length, precision)
        integers = np.zeros(3 * LANES + pixels.TILES, dtype=np.int64)
        entry_point(pixels.KERNELS[problem.method])(*arguments, members, rows, memory, integers)
        members = members[rows[-1, members].astype(np.uint8) & np.uint8(Flag.NOT_FITTED) > 0]


def adder(tables: Tables, choices: Choices) -> Callable[..., None]:
    # A search calls it often, so its tables are frozen once.
    size, model = sizes_in_python(tables), (_frozen_each(tables), _frozen_each(choices))

    def add(chunk: Chunk, point: Point, members: Integers, totals: Floats, levers: Array) -> None:
        memory = allocate(tables, patches.scratch_length(size, totals.shape[1]))
        given = _frozen_each(chunk), _frozen_each(point), _frozen(members)
        entry_point(patches.add_pixels)(*model, *given, totals, levers, memory)

    return add


def weigh_pixels(
    tables: Tables, chunk: Chunk, active: Array, skies: Array, members: Integers, result: Array
) -> None:
    memory = allocate(tables, weights.scratch_length(sizes_in_python(tables)))
    given = *map(_frozen_each, (tables, chunk)), *map(_frozen, (active, skies, members))
    entry_point(weights.weigh_pixels)(*given, result, memory)


def _frozen(value: Any) -> Any:
    """Read-only and in C order, as arrays from a store may be: each other kind compiles anew."""
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value).view()
    view.flags.writeable = False
    return view


def _frozen_each(fields: Any) -> Any:
    return fields._make(map(_frozen, fields))
