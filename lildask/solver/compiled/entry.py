"""Compile the loops, or load them from numba's cache, once in a process."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

from lildask.solver.compiled import loops

_LOCK = threading.Lock()


def _define(source_digest: str) -> dict[str, Callable[..., None]]:
    # numba checks only this file before it trusts its cache, but a closure is part of the key.
    def minimise(*arguments: Any) -> None:
        if source_digest:
            loops.minimise(*arguments)

    def linearise(*arguments: Any) -> None:
        if source_digest:
            loops.linearise(*arguments)

    def fisher(*arguments: Any) -> None:
        if source_digest:
            loops.fisher(*arguments)

    def whiten(*arguments: Any) -> None:
        if source_digest:
            loops.whiten(*arguments)

    def scatter(*arguments: Any) -> None:
        if source_digest:
            loops.scatter(*arguments)

    return {f.__name__: f for f in (minimise, linearise, fisher, whiten, scatter)}


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return njit(nogil=True, error_model="numpy")(function)


@cache
def _entry_points() -> dict[str, Any]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return {name: _compiled(function) for name, function in _define(digest).items()}


def entry_point(name: str) -> Any:
    """The function of that name in `loops`, callable from Python without the GIL."""
    with _LOCK:
        return _entry_points()[name]
