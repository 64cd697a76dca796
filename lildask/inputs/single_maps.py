"""Whatever a user gives as one map or as labels, as a lazy NESTED array."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Angle, MapLike
from lildask.compute import blocks
from lildask.errors import LildaskError, unknown
from lildask.inputs import metadata, plausibility
from lildask.inputs.door import admit, paired
from lildask.inputs.metadata import Entry, Role, Said, parse_ordering, parse_stokes, parsed
from lildask.inputs.readers import BEAM_KEYS, PIXEL_AXES, source_of, statements
from lildask.inputs.tables import as_window
from lildask.physics.model import Parameter
from lildask.physics.units import Unit, parse_frequency, parse_unit, parse_width
from lildask.resolution.degrade import datasets
from lildask.schema.patches import NO_LABEL
from lildask.store.location import PathLike
from lildask.store.read import holds_store, open_store

_ROLES: dict[str, Role] = {"mask": "mask", "hits": "hits"}
_KEYS = ("file", "column", "unit", "ordering", "frame", "polcconv", "missing", "fwhm", "beam")


def as_map(
    source: MapLike, name: str, *, unit: str | None = None, stokes: str | None = None
) -> xr.DataArray:
    """The variable `name` of a Dataset or a store, or its truth; or an array; or a file's map.

    `unit` is for a source that states none. `stokes` is "I" or "QU". By default it is "QU" only
    for a source that holds nothing else.
    """
    role = _ROLES.get(name, "map")
    return as_array(enter(source, name, role, Said(unit=unit, is_shared=True), stokes), name)


def as_it_is(source: MapLike) -> xr.DataArray:
    """One map, or Q and U, NESTED and with NaN where it is missing, in whatever unit it has."""
    entry = enter(source, "map", "parameter", Said())
    return as_array(entry, "map").rename(source.name if isinstance(source, xr.DataArray) else None)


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
    return as_array(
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


def enter(given: Any, name: str, role: Role, said: Said, stokes: str | None = None) -> Entry:
    """Let in a map of any form, with the settings that come with it."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        if strangers := sorted(given.keys() - _KEYS):
            raise unknown(f"setting of the {name}'s file:", strangers[0], _KEYS)
        if "file" not in given:
            raise LildaskError(f'Name the {name}\'s file, like {{ file = "{name}.fits" }}.')
        settings = {
            key: value for key, value in given.items() if key != "file" and value is not None
        }
        given, said = given["file"], replace(said, **settings)
    if isinstance(given, list | tuple) and any(map(has_own_layout, given)):
        return _enter_pair(given, name, role, said, stokes)
    source = source_of(given, name, said.storage_options)
    if (lone := str(stokes).strip().upper()) in ("Q", "U"):
        return admit(source, role, said, stokes=lone, name=name)
    if stokes is None:
        if said.column is None:
            is_pair = metadata.holds_only_q_and_u(source)
        else:
            is_pair = isinstance(said.column, list | tuple) and len(said.column) == 2
        stokes = "QU" if is_pair and "map" in (role, name) else "I"
    return admit(source, role, said, stokes="QU" if parse_stokes(stokes) else "I", name=name)


def _enter_pair(
    given: Sequence[Any], name: str, role: Role, said: Said, stokes: str | None
) -> Entry:
    if len(given) == 1:
        return enter(given[0], name, role, said, stokes)
    is_wanted = role in ("map", "channel") or name == "map"
    if len(given) != 2 or not is_wanted or not parse_stokes(stokes or "QU"):
        raise LildaskError(f"Give the {name} as one file. Only Q and U may be a list of two.")
    columns = said.column if isinstance(said.column, list | tuple) else [said.column] * 2
    if len(columns) != 2:
        raise LildaskError("For Q and U, `column` names one column, or a list of two.")
    q, u = (
        enter(part, name, role, replace(said, column=column), own)
        for part, column, own in zip(given, columns, "QU", strict=True)
    )
    return paired(q, u)


def has_own_layout(part: Any) -> bool:
    """Whether one of a list of maps says for itself where its pixels lie."""
    is_numbered = isinstance(part, xr.DataArray) and part.coords.keys() & set(PIXEL_AXES)
    return bool(is_numbered) or isinstance(part, str | os.PathLike | Mapping)


def as_array(entry: Entry, name: str) -> xr.DataArray:
    source, layers = entry.source, list(entry.layers.values())
    # What has come through the door is not doubted again.
    attrs = dict(source.attrs) | ({} if "role" in source.attrs else {"ordering": "nested"})
    attrs |= {"frame": entry.frame, "nside": source.nside}
    if beam := _given_beam(entry):
        attrs = {key: value for key, value in attrs.items() if key not in BEAM_KEYS} | beam
    units = {unit.kind if isinstance(unit, Unit) else unit for unit in entry.units.values()}
    if len(units) > 1:
        raise LildaskError(f"{source.label}: Its Q and U are in different units.")
    if unit := units.pop() if units else "1":
        attrs["units"] = unit
    if files := list({layer.file.path: layer.file for layer in layers if layer.file}.values()):
        attrs["sources"] = [str(file.readable) for file in files]
        attrs["inputs"] = [file.provenance for file in files]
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


def _given_beam(entry: Entry) -> dict[str, Any]:
    fwhm, beam = entry.said.fwhm, entry.said.beam
    if fwhm is not None and beam is not None:
        raise LildaskError("Give either `fwhm` or `beam`, not both.")
    if beam is not None:
        return {"beam_window": list(as_window(beam, polarized="I" not in entry.layers))}
    return {} if fwhm is None else {"fwhm_arcmin": parse_width(fwhm, "fwhm")}


def at_nside(array: xr.DataArray, nside: int) -> xr.DataArray:
    return array if schema.nside_of(array) == nside else datasets.degrade(array, nside=nside)


def on_grid(array: xr.DataArray, nside: int, chunk: int) -> Any:
    """The values at `nside`: degraded, or repeated into their children."""
    if schema.nside_of(array) >= nside:
        return at_nside(array, nside).data.rechunk(chunk)
    children = 12 * nside**2 // array.size
    parents = array.data.rechunk(max(chunk // children, 1))
    size = parents.chunksize[0] * children
    return parents.map_blocks(np.repeat, children, chunks=(size,), dtype=array.dtype).rechunk(chunk)


def open_map(
    path: MapLike | Sequence[MapLike],
    *,
    column: str | int | Sequence[str | int] | None = None,
    unit: str | None = None,
    ordering: str | None = None,
    stokes: str | None = None,
    frame: str | None = None,
    polcconv: str | None = None,
    missing: float | None = None,
    fwhm: Angle | None = None,
    beam: PathLike | np.ndarray | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """One map as a lazy NESTED array, without its unit's prefix, and with NaN where it is missing.

    Comparisons, spectra and plots also take a path or a NESTED array. This is for one that needs
    a setting, such as a RING array from healpy.

    Parameters
    ----------
    path
        A HEALPix FITS or ``.npy`` file, by path or URL, or an array; or a list of two, for Q and U.
    column
        Of a file that has several: a name, or a position from 0. For Q and U, a list of two.
    unit, frame
        Such as ``"uK_CMB"`` and ``"galactic"``, where the source states none.
    ordering
        ``"ring"`` or ``"nested"``. It replaces a header's. An array is NESTED by default.
    stokes
        ``"QU"`` takes Q and U from a source that also holds I. ``"Q"`` or ``"U"`` takes that one,
        or says that a lone map is it.
    polcconv
        ``"COSMO"`` or ``"IAU"``: the sign of U, where the source states none. The result is COSMO.
    missing
        A value that marks pixels without data, such as 0.
    fwhm, beam
        The map's beam, as a Gaussian's width or as b_ℓ in an array or a table. It replaces a
        header's. Comparisons, spectra and `rebeam` use it.
    storage_options
        For fsspec, with a URL.
    """
    unit = None if unit is None else str(unit)
    said = Said(column, unit, ordering, frame, polcconv, missing, fwhm, beam, ("ordering",))
    said = replace(said, storage_options=storage_options)
    return as_array(enter(path, "cmb", "map", said, stokes), "map").rename(None)


def degrade(data: MapLike, *, nside: int) -> Any:
    if isinstance(data, str | os.PathLike) and holds_store(data):
        data = open_store(data)
    if isinstance(data, xr.Dataset):
        return datasets.degrade(data, nside=nside)
    array = data if isinstance(data, xr.DataArray) and _is_laid_out(data) else as_it_is(data)
    return datasets.degrade(array, nside=nside)


degrade.__doc__ = datasets.degrade.__doc__


def _is_laid_out(array: xr.DataArray) -> bool:
    """As lildask's own variables are, which may also have channels or halves."""
    if "pix" not in array.dims:
        return False
    is_nested = parse_ordering(statements(array.attrs).get("ordering", "nested")) == "nested"
    return is_nested and not any(name in array.coords for name in PIXEL_AXES)
