"""The compiled twins of `sums.add_pixels` and `weights.weigh_pixels`. Imported on first use."""

import threading
from functools import cache
from pathlib import Path
from typing import Any

from lildask._typing import Floats
from lildask.solver.compiled import compiled_entry, frozen, frozen_each, patches, source_version
from lildask.solver.compiled.workspace import allocate, sizes_in_python
from lildask.solver.observations import Chunk
from lildask.solver.patches.sums import Point
from lildask.solver.problem import Choices
from lildask.solver.tables import Integers, Tables

_LOCK = threading.Lock()


class Adder:
    """`sums.add_pixels` in one regime. A search calls it often, so its tables are frozen once."""

    def __init__(self, tables: Tables, choices: Choices) -> None:
        self.tables, self.choices = frozen_each(tables), frozen_each(choices)
        self.size = sizes_in_python(tables)

    def __call__(
        self, chunk: Chunk, point: Point, pixels: Integers, totals: Floats, levers: Any
    ) -> None:
        memory = allocate(self.tables, patches.scratch_length(self.size, totals.shape[1]))
        given = frozen_each(chunk), frozen_each(point), frozen(pixels)
        _entry_point("add")(self.tables, self.choices, *given, totals, levers, memory)


def weigh_pixels(
    tables: Tables, chunk: Chunk, active: Any, other: Any, pixels: Integers, result: Any
) -> None:
    size = sizes_in_python(tables)
    given = *map(frozen_each, (tables, chunk)), *map(frozen, (active, other, pixels))
    _entry_point("weigh")(*given, result, allocate(tables, size.amplitudes + size.rows))


def _entry_point(name: str) -> Any:
    with _LOCK:
        return _entry_points()[name]


@cache
def _entry_points() -> dict[str, Any]:
    version = source_version(Path(__file__).with_name("sums.py"))

    def add(*arguments: Any) -> None:
        if version:
            patches.add_pixels(*arguments)

    def weigh(*arguments: Any) -> None:
        if version:
            patches.weigh_pixels(*arguments)

    return {function.__name__: compiled_entry(function) for function in (add, weigh)}
