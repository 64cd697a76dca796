"""Masks as weights on the grid of the maps that they cut."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import MaskLike
from lildask.compute import blocks
from lildask.errors import LildaskWarning
from lildask.inputs import plausibility
from lildask.inputs.metadata import Said
from lildask.inputs.single_maps import as_array, as_map, enter, on_grid
from lildask.sphere.pixels import directions, galactic_direction, pixel_size
from lildask.store.read import holds_store, open_store

#: Degrees. Monopoles and dipoles are fitted, and maps compared, beyond this Galactic latitude.
HIGH_LATITUDE = 30.0
# A weight this near to 0 or 1 is that, as after a rotation in single precision.
_ROUND_OFF = 1e-6


def mask_weights(mask: MaskLike | None, like: xr.Dataset | xr.DataArray) -> Any:
    """`mask` as float32 in the pixels and chunks of `like`. NaN counts as 0, and None as all 1."""
    nside, chunk = schema.nside_of(like), like.chunksizes["pix"][0]
    if mask is None:
        return da.ones(like.sizes["pix"], chunks=chunk, dtype=np.float32)
    given = as_map(mask, "mask").assign_attrs(role="mask")
    schema.derived_attrs("mask", nside, like, given)
    # Before it is degraded, which would hide what is wrong.
    weights = given.copy(data=blocks.per_chunk("check-mask", _checked_weights, given.data))
    return on_grid(weights, nside, chunk)


def in_memory(mask: MaskLike | None) -> Any:
    """The NESTED weights of a mask that is an array in memory, without dask. Else None."""
    if mask is None or isinstance(mask, str | os.PathLike):
        return None
    layer = enter(mask, "mask", "mask", Said()).first
    if layer.file or layer.pixels.is_lazy:
        return None
    return _checked_weights(layer.read(0, 12 * layer.pixels.nside**2))


def _checked_weights(values: Any) -> Any:
    if values.dtype == bool:
        return values.astype(np.float32)
    plausibility.check_weights(values)
    weights = np.where(values > _ROUND_OFF, values, 0).astype(np.float32, copy=False)
    weights[weights > 1 - _ROUND_OFF] = 1
    return weights


def kept(mask: MaskLike | None, like: xr.Dataset | xr.DataArray) -> Any:
    """The pixels that a statistic counts: those whose weight is above a half."""
    return mask_weights(mask, like) > 0.5


def galactic_pole(like: xr.Dataset | xr.DataArray) -> Any:
    frame = like.attrs.get("frame", "unknown")
    if frame == "unknown":
        warnings.warn(
            "The maps state no frame: taking it as Galactic.", LildaskWarning, stacklevel=3
        )
    return galactic_direction(0, 90, frame)


def beyond_latitude(like: xr.Dataset | xr.DataArray, latitude: float) -> Any:
    """Lazy booleans: where |b| is above `latitude` degrees."""
    pixels = da.arange(like.sizes["pix"], chunks=(like.chunksizes["pix"],))
    settings = schema.nside_of(like), galactic_pole(like), np.sin(np.radians(latitude))
    return pixels.map_blocks(_is_beyond, *settings, dtype=bool, token="find-latitude")


def _is_beyond(pixels: Any, nside: int, pole: Any, sine: float) -> Any:
    """Whole cells of 256 pixels are decided at once, unless the boundary may cross them."""
    side = min(16, nside)
    first = pixels[0] // side**2
    places = pixels // side**2 - first
    heights = np.abs(directions(nside // side, first + np.arange(places[-1] + 1)) @ pole) - sine
    beyond = (heights > 0)[places]
    # No point of a cell is further than this from its centre.
    near = (np.abs(heights) < 1.1 * np.radians(pixel_size(nside // side) / 60))[places]
    # Rings of pixels lie exactly on 30°, and rounding must not decide their side.
    beyond[near] = np.abs(directions(nside, pixels[near]) @ pole) > sine + 1e-12
    return beyond


def open_mask(
    path: MaskLike,
    *,
    column: str | int | None = None,
    ordering: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """A mask as a lazy NESTED Dataset of weights: 1 keeps a pixel, and 0 or missing leaves it out.

    Every function that takes a mask also takes a path or a NESTED array. This is for one that
    needs a setting.

    Parameters
    ----------
    path
        A mask store, a HEALPix FITS file, a ``.npy`` file or an array.
    column
        Of a file that has several: a name, or a position from 0.
    ordering
        ``"ring"`` or ``"nested"``. It replaces a header's. An array is NESTED by default.
    storage_options
        For fsspec, with a URL.
    """
    if isinstance(path, str | os.PathLike) and holds_store(path):
        stored = open_store(path, "mask", storage_options)
        return stored.assign(mask=stored["mask"].copy(data=mask_dataset(stored)["mask"].data))
    said = Said(column, ordering=ordering, corrects=("ordering",), storage_options=storage_options)
    return mask_dataset(as_array(enter(path, "mask", "mask", said), "mask"))


def mask_dataset(mask: MaskLike) -> xr.Dataset:
    given = as_map(mask, "mask")
    attrs = schema.derived_attrs("mask", schema.nside_of(given), given)
    if "inputs" in given.attrs:
        attrs["inputs"] = given.attrs["inputs"]
    return xr.Dataset({"mask": schema.MASK.wrap(mask_weights(given, given))}, attrs=attrs)
