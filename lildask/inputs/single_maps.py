"""Whatever a user gives as a map, a mask or labels, as a lazy NESTED array."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.inputs import columns, plausibility
from lildask.inputs.door import admit
from lildask.inputs.sources import source_of
from lildask.inputs.spellings import parse_stokes
from lildask.inputs.statements import Entry, Role, Said, parsed
from lildask.physics.model import Parameter
from lildask.physics.units import Unit, parse_frequency, parse_unit
from lildask.resolution.degrade.datasets import degrade
from lildask.schema.patches import NO_LABEL
from lildask.sphere.pixels import directions, galactic_direction, pixel_size
from lildask.store.location import PathLike
from lildask.store.read import holds_store, open_store

#: A mapping names a ``file``, with any of its ``column``, ``unit``, ``ordering`` and ``frame``.
MapLike = xr.Dataset | xr.DataArray | np.ndarray | PathLike | Mapping[str, Any]
#: Degrees. Monopoles and dipoles are fitted, and maps compared, beyond this Galactic latitude.
HIGH_LATITUDE = 30.0
_ROLES: dict[str, Role] = {"mask": "mask", "hits": "hits"}
_KEYS = ("file", "column", "unit", "ordering", "frame", "polcconv", "missing")


def as_map(
    source: MapLike, name: str, *, unit: str | None = None, stokes: str | None = None
) -> xr.DataArray:
    """The variable `name` of a Dataset or a store, or its truth; or an array; or a file's map.

    `unit` is for a source that states none. `stokes` is "I" or "QU". By default it is "QU" only
    for a source that holds nothing else.
    """
    role = _ROLES.get(name, "map")
    return _as_array(enter(source, name, role, Said(unit=unit, is_shared=True), stokes), name)


def as_it_is(source: MapLike) -> xr.DataArray:
    """One map, or Q and U, NESTED and with NaN where it is missing, in whatever unit it has."""
    entry = enter(source, "map", "parameter", Said())
    return _as_array(entry, "map").rename(source.name if isinstance(source, xr.DataArray) else None)


def as_labels(source: MapLike, nside: int, frame: str = "unknown") -> Any:
    """A map of integer labels at `nside`: lazy, NESTED, int64, and `NO_LABEL` where missing."""
    entry = enter(source, "labels", "labels", Said())
    if entry.source.nside != nside:
        raise LildaskError(
            f"Labels need one integer for each of the {12 * nside**2:,} pixels of nside {nside}, "
            f"but these are of nside {entry.source.nside}."
        )
    if len({entry.frame, frame} - {"unknown"}) > 1:
        raise LildaskError(
            f"The labels are {entry.frame}, and the maps {frame}. Rotate them to one."
        )
    layer = entry.first
    if layer.file is None and not layer.pixels.is_lazy:
        plausibility.check_labels(layer.convert(layer.pixels.stored(np.s_[:])), "This map")
    values = layer.lazy(float if layer.file else None, by_content=True).rechunk(
        schema.default_chunk(nside)
    )
    return blocks.per_chunk("check-labels", _whole_numbers, values, dtype=np.int64)


def _whole_numbers(values: Any) -> Any:
    plausibility.check_labels(values, "This map")
    if values.dtype.kind == "f":
        return np.where(np.isnan(values), NO_LABEL, values.astype(float)).astype(np.int64)
    whole = values.astype(np.int64)
    # What NaN and UNSEEN become when they are cast.
    return np.where(whole == np.iinfo(np.int64).min, NO_LABEL, whole)


def as_parameter(source: MapLike, parameter: Parameter) -> xr.DataArray:
    """The map that fixes `parameter`, in its own unit."""
    said = Said(corrects=("ordering", "unit"))
    entry = enter(source, parameter.name, "parameter", said)
    layer = entry.first.scaled(_parameter_scale(entry, parameter))
    if not layer.pixels.is_lazy and parameter.bounds:
        values = layer.sample()[1]
        low, high = parameter.bounds
        if np.count_nonzero((values < low) | (values > high)) > np.isfinite(values).sum() / 2:
            raise LildaskError(
                f"Its values, about {np.nanmedian(values):.3g}, lie outside {low:g} to {high:g}, "
                f"the range of {parameter.name}. Check its `column`, or widen `min` and `max`."
            )
    return _as_array(
        replace(entry, layers={"I": layer}, units={"I": parameter.unit}), parameter.name
    )


def _parameter_scale(entry: Entry, parameter: Parameter) -> float:
    text = str(entry.units["I"] or parameter.unit)
    brightness = parsed(parse_unit, text)
    if parameter.unit == "K" and brightness and brightness.is_bare:
        return float(brightness.scale)
    if parameter.unit == "GHz" and (ghz := parsed(parse_frequency, f"1 {text}")):
        return float(ghz)
    if text == parameter.unit or (parameter.unit == "1" and not brightness):
        return 1.0
    raise LildaskError(
        f"It is in {text}, which is no unit of {parameter.name}. Check the file and its `column` "
        f'or, if the header is wrong, set unit = "{parameter.unit}".'
    )


def enter(given: MapLike, name: str, role: Role, said: Said, stokes: str | None = None) -> Entry:
    """Let in a map of any form, with the settings that come with it."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        for key in given.keys() - _KEYS:
            raise unknown(f"setting of the {name}'s file:", key, _KEYS)
        if "file" not in given:
            raise LildaskError(f'Name the {name}\'s file, like {{ file = "{name}.fits" }}.')
        settings = {
            key: value for key, value in given.items() if key != "file" and value is not None
        }
        given, said = given["file"], replace(said, **settings)
    source = source_of(given, name)
    if stokes is None:
        is_pair = isinstance(said.column, list | tuple) and len(said.column) == 2
        is_pair |= said.column is None and columns.holds_only_q_and_u(source)
        stokes = "QU" if is_pair and "map" in (role, name) else "I"
    return admit(source, role, said, stokes="QU" if parse_stokes(stokes) else "I", name=name)


def _as_array(entry: Entry, name: str) -> xr.DataArray:
    source, layers = entry.source, list(entry.layers.values())
    # What has come through the door is not doubted again.
    attrs = dict(source.attrs) | ({} if "role" in source.attrs else {"ordering": "nested"})
    attrs |= {"frame": entry.frame, "nside": source.nside}
    units = {unit.kind if isinstance(unit, Unit) else unit for unit in entry.units.values()}
    if len(units) > 1:
        raise LildaskError(f"{source.label}: Its Q and U are in different units.")
    if unit := units.pop() if units else "1":
        attrs["units"] = unit
    if file := layers[0].file:
        attrs |= {"sources": [str(file.readable)], "inputs": [file.provenance]}
        attrs.setdefault("long_name", ", ".join(layer.name for layer in layers))
    if len(layers) == 1:
        # Masks and fixed indices are settings of a fit, which may be resumed.
        data = layers[0].lazy(by_content=entry.role != "map")
        array = xr.DataArray(data, dims="pix", attrs=attrs)
    else:
        stokes = {"stokes": schema.labels("stokes", schema.STOKES, "Stokes parameter")}
        data = da.stack([layer.lazy() for layer in layers])
        array = xr.DataArray(data, dims=("stokes", "pix"), coords=stokes, attrs=attrs)
    return schema.chunk_by_patch(array.to_dataset(name=name))[name]


def at_nside(array: xr.DataArray, nside: int) -> xr.DataArray:
    return array if schema.nside_of(array) == nside else degrade(array, nside=nside)


def on_grid(array: xr.DataArray, nside: int, chunk: int) -> Any:
    """The values at `nside`: degraded, or repeated into their children."""
    if schema.nside_of(array) >= nside:
        return at_nside(array, nside).data.rechunk(chunk)
    children = 12 * nside**2 // array.size
    parents = array.data.rechunk(max(chunk // children, 1))
    size = parents.chunksize[0] * children
    return parents.map_blocks(np.repeat, children, chunks=(size,), dtype=array.dtype).rechunk(chunk)


def mask_weights(mask: MapLike | None, like: xr.Dataset | xr.DataArray) -> Any:
    """`mask` as float32 in the pixels and chunks of `like`. NaN counts as 0, and None as all 1."""
    nside, chunk = schema.nside_of(like), like.chunksizes["pix"][0]
    if mask is None:
        return da.ones(like.sizes["pix"], chunks=chunk, dtype=np.float32)
    given = as_map(mask, "mask").assign_attrs(role="mask")
    schema.derived_attrs("mask", nside, like, given)
    # Before it is degraded, which would hide what is wrong.
    weights = given.copy(data=blocks.per_chunk("check-mask", _checked_weights, given.data))
    return on_grid(weights, nside, chunk)


def in_memory(mask: MapLike | None) -> Any:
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
    return np.fmin(np.fmax(values, 0), 1).astype(np.float32, copy=False)


def kept(mask: MapLike | None, like: xr.Dataset | xr.DataArray) -> Any:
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
    path: MapLike,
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
    said = Said(column, ordering=ordering, corrects=("ordering",))
    return mask_dataset(_as_array(enter(path, "mask", "mask", said), "mask"))


def mask_dataset(mask: MapLike) -> xr.Dataset:
    given = as_map(mask, "mask")
    attrs = schema.derived_attrs("mask", schema.nside_of(given), given)
    return xr.Dataset({"mask": schema.MASK.wrap(mask_weights(given, given))}, attrs=attrs)


def open_map(
    path: MapLike,
    *,
    column: str | int | Sequence[str | int] | None = None,
    unit: str | None = None,
    ordering: str | None = None,
    stokes: str | None = None,
    frame: str | None = None,
) -> xr.DataArray:
    """One map as a lazy NESTED array, without its unit's prefix, and with NaN where it is missing.

    Comparisons, spectra and plots also take a path or a NESTED array. This is for one that needs
    a setting, such as a RING array from healpy.

    Parameters
    ----------
    path
        A HEALPix FITS file, a ``.npy`` file or an array.
    column
        Of a file that has several: a name, or a position from 0. For Q and U, a list of two.
    unit, frame
        Such as ``"uK_CMB"`` and ``"galactic"``, where the source states none.
    ordering
        ``"ring"`` or ``"nested"``. It replaces a header's. An array is NESTED by default.
    stokes
        ``"QU"`` takes Q and U, in the COSMO convention, from a source that also holds I.
    """
    said = Said(column, unit, ordering, frame, corrects=("ordering",))
    return _as_array(enter(path, "cmb", "map", said, stokes), "map").rename(None)
