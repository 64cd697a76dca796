"""The `pix` axis: whether it is a whole sky, and how it is cut into chunks."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask.errors import LildaskError
from lildask.flags import Flag

#: What an integer of each role holds where xarray has put NaN.
_GAPS = {"flags": np.uint8(Flag.NOT_FITTED), "iterations": np.uint8(0), "labels": np.uint8(0)}
_NO_LABEL = np.int64(-(2**31))
#: The roles of variables that have lost their attributes, by the last word of their names.
_ROLES = {name: name for name in ("variance", "covariance", "sigma", "hits", "flags", "iterations")}


def nside_of(data: xr.Dataset | xr.DataArray) -> int:
    """The nside of a full sky along ``pix``. A part of a sky is refused, whatever its size."""
    count, stated = data.sizes.get("pix", 0), data.attrs.get("nside")
    if stated is None and isinstance(data, xr.Dataset):
        on_sky = (own.attrs for own in data.variables.values() if "pix" in own.dims)
        stated = next((attrs["nside"] for attrs in on_sky if "nside" in attrs), None)
    nside = check_whole_sky(count, stated)
    if "pix" in data.xindexes and not np.array_equal(data["pix"], np.arange(count)):
        raise LildaskError(
            "The `pix` coordinate does not count all pixels in order, so this is a part of a sky, "
            "or one in another order. Use sortby('pix'), or reindex(pix=range(12 * nside**2))."
        )
    return nside


def check_whole_sky(count: int, stated: Any, what: str = "This") -> int:
    """The nside of `count` pixels, unless they are a cut-out of a sky of the `stated` nside."""
    if isinstance(stated, int | np.integer) and count != 12 * int(stated) ** 2:
        raise LildaskError(
            f"{what} is not a whole HEALPix sky: it has {count} pixels, and its nside, {stated}, "
            f"has {12 * int(stated) ** 2}. To leave pixels out, use where() or a mask in place of "
            "isel(). To change the nside, use lildask.degrade, or else set attrs['nside']."
        )
    return nside_for(count)


def with_nside(dataset: xr.Dataset) -> xr.Dataset:
    """State the nside on each map too, so that a cut-out of one alone is known as such."""
    nside, stamped = nside_of(dataset), dataset.copy()
    for name in stamped.data_vars:
        if "pix" in (variable := stamped.variables[name]).dims:
            variable.attrs["nside"] = nside
    return stamped


def nside_for(count: int) -> int:
    """The nside of a full sky of `count` pixels."""
    nside = round((count / 12) ** 0.5)
    if nside < 1 or 12 * nside**2 != count or nside & (nside - 1):
        raise LildaskError(
            f"{count} pixels are not a whole HEALPix sky: 12 × nside², with nside a power of 2. "
            "Mark pixels that you do not have as NaN."
        )
    return nside


def default_chunk(nside: int) -> int:
    """Pixels in a chunk: enough to dwarf a task's overhead, few enough to stream in memory."""
    return min(nside**2, 4**9 if nside <= 2048 else 4**10)


def chunk_by_patch(dataset: xr.Dataset, *, at_least: int = 1) -> xr.Dataset:
    """Make every chunk hold all channels of the same 4^k pixels, `at_least` that many.

    Chunks that already do so are kept. Nothing is computed. This also undoes what xarray's steps
    do to a Dataset: pixels come last again, lost roles are known by name, and flags that `where`
    made floats are bytes.
    """
    nside = nside_of(dataset)
    variables = ((name, dataset.variables[name]) for name in dataset.data_vars)
    on_sky = {name: variable for name, variable in variables if "pix" in variable.dims}
    sizes = {size for array in on_sky.values() for size in array.chunksizes.get("pix", ())}
    size = max(sizes, default=0)
    is_patch = 0 < size <= nside**2 and size & (size - 1) == 0 and size.bit_length() % 2 == 1
    size = max(size if is_patch else default_chunk(nside), at_least)
    changed = {}
    for name, given in on_sky.items():
        array = given if given.dims[-1] == "pix" else given.transpose(..., "pix")
        *leading, count = array.shape
        chunks = (*((own,) for own in leading), (min(size, count),) * max(count // size, 1))
        if array.chunks != chunks:
            array = array.copy(data=_chunked(array.data, chunks)).drop_encoding()
        array = _with_own_type(str(name), array)
        if array is not given:
            changed[name] = array
    return dataset.assign(changed) if changed else dataset.copy()


def _with_own_type(name: str, array: xr.Variable) -> xr.Variable:
    if "role" not in array.attrs and (known := _ROLES.get(name.rpartition("_")[2])):
        array = array.copy(deep=False)
        array.attrs["role"] = known
    role = array.attrs.get("role")
    if role == "band_variance":
        raise LildaskError(
            f"`{name}` has gained the dimension `pix`, as after where() on a whole multiscale fit. "
            "Give mask= in its place, or cut single maps: fit.assign(cmb=fit.cmb.where(keep))."
        )
    if array.dtype.kind != "f" or role not in _GAPS:
        return array
    # `where` makes float32 of a byte, and float64 of a wider integer.
    gap = _NO_LABEL if role == "labels" and array.dtype == np.float64 else _GAPS[role]
    meta = np.empty((0,) * array.ndim, gap.dtype)
    data = array.data.map_blocks(partial(_as_integers, name, gap), meta=meta)
    return array.copy(data=data).drop_encoding()


def _as_integers(name: str, gap: Any, values: Any) -> Any:
    limits = np.iinfo(gap.dtype)
    filled = np.where(values >= limits.min, values, gap)
    restored = np.minimum(filled, limits.max).astype(gap.dtype)
    if (restored != filled).any():
        raise LildaskError(
            f"`{name}` no longer holds what lildask put there, as after arithmetic on the whole "
            "Dataset. Change single variables: fit.assign(cmb=fit.cmb * 2)."
        )
    return restored


def _chunked(data: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    return data.rechunk(chunks) if isinstance(data, da.Array) else lazily(data, chunks)


def lazily(array: Any, chunks: Any) -> Any:
    """An array in memory as a dask array. Hashing or copying it would take as long as a fit."""
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(_Uncopied(array), chunks, name=False, meta=meta)


@dataclass(frozen=True, eq=False)
class _Uncopied:
    """An array that dask slices when it computes, where it would copy a plain one at once."""

    array: Any

    shape = property(lambda self: self.array.shape)
    dtype = property(lambda self: self.array.dtype)
    ndim = property(lambda self: self.array.ndim)

    def __getitem__(self, key: Any) -> Any:
        return self.array[key]
