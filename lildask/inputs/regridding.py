"""`degrade`, for a single map in any form too."""

import os
from typing import Any

import xarray as xr

from lildask.inputs.single_maps import as_it_is
from lildask.inputs.sources import PIXEL_AXES, is_store, statements
from lildask.inputs.spellings import parse_ordering
from lildask.resolution.degrade import datasets
from lildask.store.read import open_store


def degrade(data: Any, *, nside: int) -> Any:
    if not isinstance(data, xr.Dataset) and not _is_laid_out(data):
        data = open_store(data) if _is_stored(data) else as_it_is(data)
    return datasets.degrade(data, nside=nside)


degrade.__doc__ = datasets.degrade.__doc__


def _is_stored(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and is_store(given)


def _is_laid_out(array: Any) -> bool:
    """As lildask's own variables are, which may also have channels or halves."""
    if not isinstance(array, xr.DataArray) or "pix" not in array.dims:
        return False
    is_nested = parse_ordering(statements(array.attrs).get("ordering", "nested")) == "nested"
    return is_nested and not any(name in array.coords for name in PIXEL_AXES)
