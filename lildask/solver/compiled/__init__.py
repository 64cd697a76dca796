"""The methods in numba, with pixels in SIMD lanes. Imported on first use."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from lildask.solver.compiled import pixels
from lildask.solver.compiled.lanes import LANES
from lildask.solver.compiled.workspace import allocate, sizes_in_python
from lildask.solver.observations import Chunk
from lildask.solver.problem import Problem
from lildask.solver.tables import Integers, Tables, without_idle_slopes

_LOCK = threading.Lock()


def fit_pixels(
    problem: Problem, tables: Tables, chunk: Chunk, members: Integers, rows: Any
) -> None:
    """Fit the pixels `members` of a chunk into the columns of `rows`, without the GIL."""
    choices, tables = problem.choices, without_idle_slopes(tables)
    memory = allocate(tables, pixels.batch_length(sizes_in_python(tables), choices, len(rows)))
    integers = np.zeros(3 * LANES + pixels.TILES, dtype=np.int64)
    arguments = map(frozen_each, (tables, choices, problem.guide, chunk))
    entry_points()[problem.method](*arguments, members, rows, memory, integers)


def frozen(value: Any) -> Any:
    """Read-only and in C order, as arrays from a store may be: each other kind compiles anew."""
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value).view()
    view.flags.writeable = False
    return view


def frozen_each(fields: Any) -> Any:
    return fields._make(map(frozen, fields))


def entry_points() -> dict[str, Any]:
    """Each method's kernel. It compiles, or loads from numba's cache, when first run."""
    with _LOCK:
        return _entry_points()


def source_version(*others: Path) -> int:
    """A number that changes with the kernels' sources, and with the files `others`.

    numba checks only an entry point's own file before it trusts its cache, but a closure is part
    of the key. So each entry point closes over this.
    """
    here = Path(__file__).parent
    folders = here, here.parent, here.parent / "reference"
    sources = sorted([*(path for folder in folders for path in folder.glob("*.py")), *others])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
    return int.from_bytes(digest[:7]) | 1


def compiled_entry(function: Callable[..., None]) -> Any:
    """`function` as a kernel that Python calls, cached if there is anywhere to write."""
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return njit(nogil=True)(function)


@cache
def _entry_points() -> dict[str, Any]:
    version = source_version()

    def bounded(*arguments: Any) -> None:
        if version:
            pixels.fit_bounded(*arguments)

    def paper(*arguments: Any) -> None:
        if version:
            pixels.fit_paper(*arguments)

    return {function.__name__: compiled_entry(function) for function in (bounded, paper)}
