"""Files, arrays and stores, as their pixels and what they state. Nothing is judged here."""

import hashlib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks, workers
from lildask.errors import LildaskError, unknown
from lildask.formats.files import AnyPath, RemotePath, opened, provenance
from lildask.formats.fits import (
    Column,
    FitsTable,
    SkyFile,
    bare,
    checked_nside,
    is_npy,
    open_sky_file,
    read_header,
)
from lildask.inputs.paths import path_of
from lildask.physics.bands import MIXED_UNITS
from lildask.schema.noise import with_beam
from lildask.sphere.beams import states_beam
from lildask.sphere.nested import to_nest
from lildask.sphere.pixels import BEYOND_ANY_SKY, blanked, nest_to_ring, spread
from lildask.store.read import holds_store, open_store

SAMPLE_SIZE = 3072
# The attributes in which an array may state each thing.
_STATED_BY = {
    "unit": ("units", "unit", "bunit"),
    "ordering": ("ordering", "indexing_scheme", "healpix_order"),
    "frame": ("frame", "coordsys"),
}
_CONVENTION_KEY = re.compile(r"(pol|stok)\w*(conv\w*|cnv)|u(sign)?conv\w*")
#: What healpy and others call a lone column, whatever it holds.
NAMELESS = ("T", "TEMPERATURE", "SIGNAL", "MAP")
BEAM_KEYS = ("fwhm_arcmin", "beam_window", "taper_ell")
PIXEL_AXES = ("pix", "pixel", "pixels", "ipix", "cells", "cell", "cell_ids")


@dataclass(frozen=True)
class FilePixels:
    file: SkyFile
    column: Column

    is_lazy = False
    nside = property(lambda self: self.file.nside)

    def read(self, first: int, count: int) -> Array:
        return self.file.read(self.column, first, count)

    def sample(self) -> tuple[Array, Array]:
        return self.file.sample(self.column, SAMPLE_SIZE)

    def even_sample(self) -> Array:
        """Values from all over the file, even if it must be fetched whole for them."""
        return self.file.sample(self.column, SAMPLE_SIZE, evenly=True)[1]

    def stored(self, positions: Any) -> Array:
        """Values by position in the file. A partial sky has none, and a URL's cost too much."""
        if self.file.index or self.file.is_remote:
            return np.zeros(positions.shape)
        return self.file.entries(self.column, positions)


@dataclass(frozen=True, eq=False)
class ArrayPixels:
    array: Any = field(repr=False)
    nside: int
    is_ring: bool
    start: int = 0  # of a NESTED array that is only a run of the sky

    is_lazy = property(lambda self: isinstance(self.array, da.Array))

    def read(self, first: int, count: int) -> Array:
        if self.is_ring:
            return self.stored(nest_to_ring(self.nside, np.arange(first, first + count)))
        return self.array[first - self.start : first - self.start + count]

    def sample(self) -> tuple[Array, Array]:
        pixels = spread(len(self.array), SAMPLE_SIZE)
        return pixels + self.start, self.stored(
            nest_to_ring(self.nside, pixels) if self.is_ring else pixels
        )

    def stored(self, positions: Any) -> Array:
        return self.array[positions]

    def nested(self) -> Any:
        """A dask array in NESTED order."""
        if not self.is_ring:
            return self.array
        # A chunk of NESTED pixels may need any RING one.
        shape, dtype = self.array.shape, np.result_type(self.array.dtype, np.float32)
        with workers.whole_maps("Reordering a map", 3 * self.array.size * dtype.itemsize):
            whole = blocks.in_one_task(
                "reorder", partial(_reordered, dtype), self.array, shape=shape, dtype=dtype
            )
        return whole.rechunk(schema.default_chunk(self.nside))


def _reordered(dtype: Any, ring: Array) -> Array:
    return to_nest(np.ma.filled(ring.astype(dtype, copy=False), np.nan))


Pixels = FilePixels | ArrayPixels


@dataclass(frozen=True)
class Conversion:
    """``scale × value ** power``, and NaN where it is missing. Only positive values have powers."""

    scale: float = 1.0
    power: int = 1
    limit: float = BEYOND_ANY_SKY
    missing: float | None = None  # the user's own mark
    sentinels: tuple[float, ...] = ()  # the usual marks that lie far below this map's values
    floor: float = 0.0  # values this near to 0 are 0

    def __call__(self, values: Array) -> Array:
        values = blanked(values, self.limit)
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        if self.missing is not None:
            values = np.where(np.isclose(values, self.missing, 1e-6, 0), np.nan, values)
        if self.sentinels and (values < max(self.sentinels) + 1).any():
            is_marked = np.isin(values.astype(np.float32), np.array(self.sentinels, np.float32))
            values = np.where(is_marked, np.nan, values) if is_marked.any() else values
        if self.floor:
            values = np.where(np.abs(values) <= self.floor, 0, values)
        with np.errstate(over="ignore"):
            if self.power != 1:
                values = np.where(values > 0, values.astype(float), np.nan) ** self.power
            return values if self.scale == 1 else values * np.float64(self.scale)


@dataclass(frozen=True)
class Layer:
    """A map that the door has let in."""

    pixels: Pixels
    name: str
    convert: Conversion = Conversion()

    def read(self, first: int, count: int) -> Array:
        return self.convert(self.pixels.read(first, count))

    def sample(self) -> tuple[Array, Array]:
        """NESTED pixels spread over the map, and their values."""
        pixels, values = self.pixels.sample()
        return pixels, self.convert(values).astype(float)

    def scaled(self, factor: float, power: int = 1) -> "Layer":
        """`factor` times this layer to the `power`."""
        scale = factor * self.convert.scale**power
        return replace(
            self, convert=replace(self.convert, scale=scale, power=power * self.convert.power)
        )

    @property
    def file(self) -> SkyFile | None:
        return self.pixels.file if isinstance(self.pixels, FilePixels) else None

    def lazy(self, dtype: Any = None, *, by_content: bool = False) -> Any:
        """The NESTED dask array. A file gives float32, and an array keeps its type if it can.

        An array in memory has a new name each time, unless it is named `by_content`, which takes
        a pass over it, and lets an interrupted run know it again.
        """
        pixels = self.pixels
        shape, chunk = (12 * pixels.nside**2,), schema.default_chunk(pixels.nside)
        if isinstance(pixels, FilePixels):
            dtype = dtype or np.float32
            make = partial(_read_as, self, dtype)
            return blocks.generate("read-fits", make, shape, chunk, token_of(self, dtype), dtype)
        if dtype is None:
            dtype = self._own_type(pixels.nested()._meta if pixels.is_lazy else pixels.array[:0])
        if not pixels.is_lazy:
            view = ReadWhenSliced(partial(_read_as, self, dtype), shape, np.dtype(dtype))
            name = by_content and f"read-array-{tokenize(pixels.array, repr(self), view.dtype)}"
            return da.from_array(view, chunk, name=name, meta=np.empty(0, dtype))
        values = pixels.nested()
        if values.dtype.kind != "f" and values.dtype == dtype:
            return values
        convert = partial(_convert_as, self.convert, dtype)
        return blocks.per_chunk("check-values", convert, values, dtype=dtype)

    def _own_type(self, empty: Array) -> Any:
        is_single = empty.dtype.kind == "f" and empty.dtype.itemsize <= 4
        return np.float32 if is_single else self.convert(empty).dtype


@dataclass(frozen=True, eq=False)
class ReadWhenSliced:
    """What dask slices in place of arrays in memory. `read` gives `count` pixels from `first`."""

    read: Callable[[int, int], Array]
    shape: tuple[int, ...]
    dtype: Any

    ndim = property(lambda self: len(self.shape))

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        if not isinstance(key[-1], slice) or key[-1].step not in (None, 1):
            # dask passes a later selection down to the array.
            pixels = np.arange(self.shape[-1])[key[-1]]
            first = int(np.min(pixels))
            return self.read(first, int(np.max(pixels)) + 1 - first)[(*key[:-1], pixels - first)]
        first, end, _ = key[-1].indices(self.shape[-1])
        return self.read(first, max(end - first, 0))[key[:-1]]


def token_of(*parts: Any) -> str:
    """For what is read from files, whose versions are in their text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _read_as(layer: Layer, dtype: Any, first: int, count: int) -> Array:
    return layer.read(first, count).astype(dtype, copy=False)


def _convert_as(convert: Conversion, dtype: Any, values: Array) -> Array:
    return convert(values).astype(dtype, copy=False)


@dataclass(frozen=True)
class Field:
    """One map of a source: a column of a file, or a row of an array."""

    position: int
    name: str | None
    unit: str | None
    is_files_unit: bool = False  # stated once for all columns, whatever each holds


@dataclass(frozen=True, eq=False)
class Source:
    """`stated` has the source's own words for its ordering, frame and polcconv."""

    label: str
    nside: int
    fields: tuple[Field, ...]
    stated: Mapping[str, str]
    content: Any  # a FitsTable, or arrays: one for each field
    attrs: Mapping[str, Any] = field(default_factory=dict)
    _opened: dict[bool, SkyFile] = field(default_factory=dict)

    @property
    def table(self) -> FitsTable | None:
        return self.content if isinstance(self.content, FitsTable) else None

    def pixels(self, fields: list[Field], is_ring: bool) -> list[Pixels]:
        if self.table is None:
            return [ArrayPixels(self.content[f.position], self.nside, is_ring) for f in fields]
        if is_ring not in self._opened:
            self._opened[is_ring] = open_sky_file(self.table, self.nside, is_ring)
        return [FilePixels(self._opened[is_ring], self.table.maps[f.position]) for f in fields]


def source_of(given: Any, name: str, options: Mapping[str, Any] | None = None) -> Source:
    """Any path, Dataset or array. `name` is the variable to take, and what to call an array."""
    if isinstance(given, RemotePath):
        return _file_source(given)
    if isinstance(given, str | os.PathLike):
        if not holds_store(given):
            return _file_source(path_of(given, options))
        given = open_store(given, None, options)
    if isinstance(given, xr.Dataset):
        given = _variable(given, name)
    return array_source(given, name)


def fits_source(table: FitsTable) -> Source:
    nside = checked_nside(table)
    fields = tuple(
        Field(k, column.name, column.unit or table.text("BUNIT") or None, not column.unit)
        for k, column in enumerate(table.maps)
    )
    stated = {
        "ordering": table.text("ORDERING"),
        "frame": table.text("COORDSYS") or table.text("SKYCOORD"),
        "polcconv": _convention(table.cards),
    }
    if len(fields) == 1 and (stokes := table.text("STOKES").upper()) in ("Q", "U"):
        fields = (replace(fields[0], name=stokes),) if fields[0].name in NAMELESS else fields
    beam = table.cards.get("BEAMAMIN", table.cards.get("CHANBEAM"))
    attrs: dict[str, Any] = {"fwhm_arcmin": float(beam)} if isinstance(beam, int | float) else {}
    if attrs and {"TAPERLO", "TAPERHI"} <= table.cards.keys():
        attrs["taper_ell"] = [table.cards["TAPERLO"], table.cards["TAPERHI"]]
    return Source(table.path.name, nside, fields, stated, table, attrs)


def _convention(cards: Mapping[str, Any]) -> str:
    """The sign of U that a header or attributes state. If they state two, both."""
    found = {
        str(value).strip()
        for key, value in cards.items()
        if _CONVENTION_KEY.fullmatch(bare(key))
        or (bare(key).startswith("pol") and str(value).strip().upper() in ("IAU", "COSMO"))
    }
    return " and ".join(sorted(text for text in found if bare(text) not in ("", "unknown", "none")))


def _file_source(path: AnyPath) -> Source:
    try:
        if not is_npy(path):
            return fits_source(read_header(path))
        try:
            with opened(path) as stream:
                values = np.lib.format.read_array(stream, allow_pickle=False)
        except ValueError as error:
            raise LildaskError(f"It cannot be read as an array of numbers: {error}") from None
    except LildaskError as error:
        raise LildaskError(f"{path.name}: {error}") from None
    source = array_source(values, path.name)
    return replace(source, attrs={"inputs": [provenance(path)]})


def _variable(dataset: xr.Dataset, name: str) -> xr.DataArray:
    found = next((key for key in (name, f"true_{name}") if key in dataset), None)
    if found is None:
        choices = (str(key).removeprefix("true_") for key in dataset.data_vars)
        raise unknown(f"variable of this {dataset.attrs.get('kind', 'Dataset')}:", name, choices)
    if dataset.attrs.get("kind") == "fit":
        dataset = with_beam(dataset)  # which an older store does not state
    array = dataset[found]
    if "pix" in dataset.dims and "pix" not in dataset.coords:
        schema.nside_of(dataset)  # a cut-out is known by the Dataset's attributes
    shared = {key: dataset.attrs[key] for key in ("frame", "sources") if key in dataset.attrs}
    shared |= {key: text for key, text in statements(dataset.attrs).items() if key != "unit"}
    if "pix" in dataset.coords and "nside" in dataset.attrs:
        shared["nside"] = dataset.attrs["nside"]
    return array.assign_attrs(shared)


def array_source(given: Any, label: str) -> Source:
    """One map, or a few as rows: numpy, masked, dask or labelled arrays, Quantities, or a list."""
    attrs: dict[str, Any] = {}
    names: list[Any] = []
    stated: dict[str, str] = {}
    try:
        if isinstance(given, xr.DataArray):
            given = _whole_sky(_in_its_own_unit(given))
            stated, attrs = statements(given.attrs), _other_attrs(given)
            if given.ndim == 2 and given.dims[0] in given.coords:
                names = [str(name) for name in given[given.dims[0]].values]
            elif given.ndim == 1 and stated.get("polcconv"):  # the sign of a lone U must follow
                names = [str(given["stokes"].item() if "stokes" in given.coords else given.name)]
        elif isinstance(given, list | tuple):
            stated, attrs = _in_common([part for part in given if isinstance(part, xr.DataArray)])
        rows, units = _rows(given)
        nside = schema.check_nside(schema.nside_for(len(rows[0])))
    except LildaskError as error:
        raise LildaskError(f"{label}: {error}") from None
    if len(names) != len(rows):
        names = {2: ["Q", "U"], 3: ["I", "Q", "U"]}.get(len(rows), [None] * len(rows))
    fields = tuple(Field(k, names[k], units[k] or stated.get("unit")) for k in range(len(rows)))
    return Source(label, nside, fields, stated, rows, attrs)


def _other_attrs(array: xr.DataArray) -> dict[str, Any]:
    """Those that still hold once the door has acted on its `statements`."""
    spent = {"nest", "dggs", *(key for keys in _STATED_BY.values() for key in keys)}
    return _beam_of_channel(array) | {
        str(key): value
        for key, value in array.attrs.items()
        if str(key).lower() not in spent and not _convention({str(key): value})
    }


def _in_common(parts: list[xr.DataArray]) -> tuple[dict[str, str], dict[str, Any]]:
    """What the maps of a list state, apart from their units, and the beam that they share."""
    stated: dict[str, str] = {}
    for part in parts:
        for key, text in statements(part.attrs).items():
            if key != "unit" and bare(stated.setdefault(key, text)) != bare(text):
                raise LildaskError(
                    f"Its maps state the {key} {stated[key]} and {text}. Pass each through "
                    "lildask.open_map first."
                )
    beams = [{k: v for k, v in _other_attrs(part).items() if k in BEAM_KEYS} for part in parts]
    return stated, beams[0] if beams and all(beam == beams[0] for beam in beams) else {}


def _beam_of_channel(array: xr.DataArray) -> dict[str, float]:
    """One channel of some maps has its beam in a coordinate."""
    fwhm = array.coords.get("fwhm")
    is_sky = array.attrs.get("role") == "value" and not states_beam(array.attrs)
    if not is_sky or fwhm is None or fwhm.size != 1 or not np.isfinite(fwhm.item()):
        return {}
    return {"fwhm_arcmin": float(fwhm.item())}


def _in_its_own_unit(array: xr.DataArray) -> xr.DataArray:
    """One channel of maps that reach the far infrared has its unit in a coordinate."""
    text, own = str(array.attrs.get("units")), array.coords.get("channel_unit")
    if MIXED_UNITS not in text or own is None or own.size != 1:
        return array
    return array.assign_attrs(units=text.replace(MIXED_UNITS, own.item()))


def numbers(given: Any) -> tuple[Any, str | None]:
    """The bare array inside `given`, uncopied, and the unit that it states."""
    unit = None
    if isinstance(given, xr.DataArray):
        given, unit = given.data, statements(given.attrs).get("unit")
    if getattr(given, "unit", None) is not None:
        given = _in_a_known_unit(given)
        values = np.asarray(getattr(given, "unmasked", given))
        mask = getattr(given, "mask", None)  # astropy's own masked arrays are not numpy's
        unit = str(given.unit) or None
        given = values if mask is None else np.ma.masked_array(values, mask)
    elif hasattr(given, "magnitude"):  # pint
        given, unit = given.magnitude, str(given.units)
    if not isinstance(given, da.Array | np.ndarray):
        try:
            given = np.asarray(given)
        except (ValueError, TypeError):
            raise LildaskError("Its maps must all have the same nside, and one unit.") from None
    if given.dtype.kind not in "fiub":
        raise LildaskError(f"It must be an array of real numbers, not of {given.dtype}.")
    return given, unit


def _in_a_known_unit(quantity: Any) -> Any:
    """An intensity in SI units, or for another solid angle, as MJy/sr."""
    if not hasattr(quantity, "to") or re.search("Jy2? / sr", str(quantity.unit)):
        return quantity
    known = (unit for unit in ("MJy/sr", "MJy2/sr2") if quantity.unit.is_equivalent(unit))
    return next((quantity.to(unit) for unit in known), quantity)


def _rows(given: Any) -> tuple[list[Any], list[str | None]]:
    if isinstance(given, list | tuple) and given and not np.isscalar(given[0]):
        parts = [numbers(part) for part in given]
        if len({values.shape for values, _ in parts}) > 1 or parts[0][0].ndim != 1:
            raise LildaskError("Its maps must each be one row of pixels, of the same nside.")
        return [values for values, _ in parts], [unit for _, unit in parts]
    values, unit = numbers(given)
    if values.ndim == 2 and values.shape[1] == 1024:  # a FITS column, as astropy gives it
        values = values.reshape(-1)
    elif values.ndim == 2 and values.shape[1] <= 3:
        values = values.T
    if values.ndim not in (1, 2) or (values.ndim == 2 and not 0 < len(values) <= 12):
        raise LildaskError(
            f"It must be one map, or Stokes maps as rows, not of shape {values.shape}."
        )
    rows = [values] if values.ndim == 1 else list(values)
    return rows, [unit] * len(rows)


def _whole_sky(array: xr.DataArray) -> xr.DataArray:
    """With its pixels last, and in their places if a coordinate numbers them."""
    if not array.ndim:
        raise LildaskError("It is one number, not a map.")
    axis = max(array.dims, key=lambda dim: (dim in PIXEL_AXES, array.sizes[dim]))
    array = array.transpose(..., axis).rename({axis: "pix"} if axis != "pix" else {})
    array = array.squeeze([dim for dim in array.dims[:-1] if array.sizes[dim] == 1])
    if others := [dim for dim in array.dims[:-1] if dim in ("channel", "split", "realization")]:
        raise LildaskError(f"It holds several maps. Pick one, like .isel({others[0]}=0).")
    index = next((array[name] for name in PIXEL_AXES if name in array.coords), None)
    if index is None:
        schema.nside_of(array)
        return array
    attrs, listed = dict(index.attrs) | dict(array.attrs), index.values
    level = attrs.get("level")
    nside = attrs.get("nside") or (schema.nside_for(listed.size) if level is None else 2**level)
    every = np.arange(12 * int(nside) ** 2)
    array = array.drop_vars([name for name in array.coords if "pix" in array[name].dims])
    if not np.array_equal(listed, every):
        if np.unique(listed).size < listed.size or not np.isin(listed, every).all():
            raise LildaskError(
                f"Its pixel numbers are not those of nside {nside}, each once. For a part of the "
                'sky, set attrs["nside"].'
            )
        array = array.assign_coords(pix=listed).reindex(pix=every).drop_vars("pix")
    return array.assign_attrs({k: v for k, v in statements(attrs).items() if k == "ordering"})


def statements(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The unit, ordering, frame and polcconv that attributes state."""
    lowered = {str(key).lower(): value for key, value in attrs.items()}
    if isinstance(lowered.get("dggs"), Mapping):
        lowered = dict(lowered["dggs"]) | lowered
    if "nest" in lowered:
        lowered.setdefault("ordering", "nested" if lowered["nest"] else "ring")
    found = {
        what: next((str(lowered[key]) for key in keys if lowered.get(key)), "")
        for what, keys in _STATED_BY.items()
    }
    found["polcconv"] = _convention(lowered)
    return {what: text for what, text in found.items() if text not in ("", "unknown")}
