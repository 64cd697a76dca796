"""Kernels that Python calls, cached under a key of all that they are compiled from.

numba trusts its cache until the file of the entry point changes. That misses a change in any
function or constant that the entry point uses, and compiles again for a changed comment.
"""

import ast
import hashlib
import inspect
import threading
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from numba import njit

from lildask import _version
from lildask.solver.compiled import lanes

_LOCK = threading.Lock()


def entry_point(kernel: Any) -> Any:
    """`kernel` for Python to call, without the GIL. It compiles, or loads, when first run."""
    with _LOCK:
        return _entry_point(kernel)


@cache
def _entry_point(kernel: Any) -> Any:
    def entry(*arguments: Any) -> None:
        target(*arguments)  # type: ignore[name-defined]  # noqa: F821

    # numba names its files after the function, and watches the file that claims to hold it.
    code = entry.__code__.replace(co_filename=_version.__file__, co_firstlineno=1)
    function = FunctionType(code, {"__name__": __name__, "target": kernel})
    function.__qualname__ = f"{kernel.__name__}_{fingerprint(kernel)}"
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return njit(nogil=True)(function)


def fingerprint(kernel: Any) -> str:
    """A digest of the code, constants and tuples that `kernel` reaches, and of nothing else."""
    parts = [_lanes_syntax(), *_describe(kernel, [])]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:20]


@cache
def _lanes_syntax() -> str:
    """No name leads to the operators that `lanes` registers, so all its code counts."""
    tree = ast.parse(inspect.getsource(lanes))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return ast.dump(tree)


def _describe(value: Any, seen: list[Any]) -> Iterator[str]:
    if hasattr(value, "py_func"):
        if value not in seen:
            seen.append(value)
            yield from _describe_function(value.py_func, seen)
            yield repr(sorted(value.targetoptions.items()))
        yield f"kernel {seen.index(value)}"
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield f"{value.__module__}.{value.__name__}{value._fields}"
    elif callable(value):
        yield getattr(value, "__name__", "")
    elif hasattr(value, "tolist"):
        yield repr(value.tolist())  # an array's own text is abridged
    else:
        yield repr(value)


def _describe_function(function: Any, seen: list[Any]) -> Iterator[str]:
    code: CodeType = function.__code__
    constants = [value for value in code.co_consts if value != function.__doc__]
    yield repr((code.co_argcount, code.co_code, code.co_names, constants, function.__defaults__))
    used = [cell.cell_contents for cell in function.__closure__ or ()]
    # The annotations name the tuples that a kernel is handed, whose order of fields matters.
    used += [kind for kind in function.__annotations__.values() if hasattr(kind, "_fields")]
    used += [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    for value in used:
        is_module = isinstance(value, ModuleType)
        reached = [vars(value).get(name) for name in code.co_names] if is_module else [value]
        for own in reached:
            yield from _describe(own, seen)
