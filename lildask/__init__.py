"""Per-pixel CMB component separation (LIL, Khatri 2015) on xarray, Zarr and dask.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts without the heavy libraries.
"""

from importlib import import_module
from typing import Any

from lildask._version import __version__

_HOMES = {
    "LildaskError": "errors",
    "LildaskWarning": "errors",
    "Band": "physics.bands",
    "Model": "physics.model",
    "component": "physics.model_spec",
    "fit": "fitting",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lildask' has no attribute {name!r}")
    value = getattr(import_module(f"lildask.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
