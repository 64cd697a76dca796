"""How a Dataset lies in a store: each variable's metadata and chunk files.

zarr's array interface passes every chunk through an event loop and two thread pools. With 15
variables to a chunk, that took longer than the fit. The layout is fixed, so a chunk is just a
Blosc frame and its checksum, in a file of a known name.
"""

import hashlib
import itertools
import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import dask.array as da
import google_crc32c
import numpy as np
import xarray as xr
from numcodecs import Blosc, VLenUTF8

from lildask import schema
from lildask._version import __version__
from lildask.compute.workers import reuse_freed_memory
from lildask.errors import LildaskError
from lildask.flags import Flag
from lildask.store.location import Listing, Location
from lildask.store.root import ROOT, STORE_ATTRS, Edition

Index = tuple[int, ...]

TEXT = "string"
NUMBERS = (
    "bool",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    *("float16", "float32", "float64", "complex64", "complex128"),
)
# Blocks this large are a third quicker, both ways, than those that Blosc would choose.
_BLOSC_SETTINGS = {"cname": "lz4", "clevel": 1, "shuffle": "shuffle", "blocksize": 2**18}
_BLOSC = Blosc(**_BLOSC_SETTINGS | {"shuffle": Blosc.SHUFFLE})
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
_HEADER_BYTES, _CHECKSUM_BYTES = 16, 4
#: The CRC-32C of any bytes that are followed by their own.
_RESIDUE = 0x48674BC7
# With these attributes, xarray has changed the values that it stored.
_PACKING = {"_FillValue", "scale_factor", "add_offset", "missing_value", "dtype", "_Unsigned"}


@dataclass(frozen=True)
class ChunkFiles:
    """A variable of `shape`, in files that each hold a `chunk`. Format 1 has no checksums."""

    location: Location
    name: str
    shape: Index
    chunk: Index
    dtype: str
    compressed: bool = True
    checksummed: bool = True
    edition: Edition | None = None

    @classmethod
    def described_by(
        cls, metadata: Mapping[str, Any], name: str, edition: Edition
    ) -> "ChunkFiles | None":
        """The files of an array's ``zarr.json``, or None if they are encoded in another way."""
        codecs, keys, dtype = (metadata[k] for k in ("codecs", "chunk_key_encoding", "data_type"))
        first, *rest = (codec["name"] for codec in codecs)
        if (
            dtype not in (TEXT, *NUMBERS)
            or first != ("vlen-utf8" if dtype == TEXT else "bytes")
            or rest not in ([], ["blosc"], ["crc32c"], ["blosc", "crc32c"])
            or (dtype == TEXT and "blosc" in rest)
            or codecs[0].get("configuration", {}).get("endian", "little") != "little"
            or keys not in (_KEYS, {"name": "default"})
            or not _PACKING.isdisjoint(metadata.get("attributes", ()))
        ):
            return None
        shapes = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
        shape, chunk = map(tuple, shapes)
        has = "blosc" in rest, "crc32c" in rest
        return cls(edition.location, name, shape, chunk, dtype, *has, edition)

    def metadata(self, dims: Sequence[str], fill: Any, attrs: Mapping[str, Any]) -> dict[str, Any]:
        """The array's ``zarr.json``."""
        codecs: list[Any] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.dtype == TEXT:
            codecs = [{"name": "vlen-utf8", "configuration": {}}]
        if self.compressed:
            settings = {"typesize": np.dtype(self.dtype).itemsize, **_BLOSC_SETTINGS}
            codecs.append({"name": "blosc", "configuration": settings})
        if self.checksummed:
            codecs.append({"name": "crc32c"})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk)}},
            "chunk_key_encoding": _KEYS,
            "fill_value": fill,
            "codecs": codecs,
            "dimension_names": list(dims),
            "attributes": attrs,
        }

    @property
    def counts(self) -> Index:
        """The chunks along each axis."""
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True))

    def indices(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.counts))

    def along_last(self, position: int) -> Index:
        return (*(0 for _ in self.chunk[1:]), position)

    def key(self, index: Index) -> str:
        return "/".join((self.name, "c", *map(str, index)))

    def missing(self, listing: Listing) -> list[Index]:
        """The chunks without a file. A file is written whole or not at all."""
        return [index for index in self.indices() if not listing.get(self.key(index), (0,))[0]]

    def read(self, first: int, count: int) -> Any:
        """The chunk that holds `count` pixels from `first`."""
        return self.read_at(self.along_last(first // count))

    def read_at(self, index: Index) -> Any:
        reuse_freed_memory()
        key = self.key(index)
        with self.location.explaining("read"):
            content = self.location.read(key)
            values = self._decode(content) if content and self._sums_up(content) else None
            if self.edition:
                # A damaged file was changed too, so then only new metadata tell of a replacement.
                self.edition.check(f"{self.name}/{ROOT}" if values is None else key)
        if values is None:
            raise damaged(self.location, f"{key} {self._fault(content)}")
        return values[(*self._filled(index), ...)]

    def is_sound(self, index: Index) -> bool:
        with self.location.explaining("read"):
            content = self.location.read(self.key(index))
        return bool(content and self._sums_up(content))

    def write(self, index: Index, values: Any) -> None:
        filled = self._filled(index)
        if np.shape(values) != (expected := tuple(part.stop for part in filled)):
            raise ValueError(f"A chunk of {self.name} is {np.shape(values)}, not {expected}.")
        plain = np.asarray(values, self._numpy_dtype, order="C")
        if expected != self.chunk:  # Zarr's last chunk overhangs the array
            plain, inside = np.zeros(self.chunk, plain.dtype), plain
            plain[filled] = inside
        if self.dtype == TEXT:
            content = bytes(VLenUTF8().encode(plain.ravel()))
        else:
            content = _BLOSC.encode(plain.ravel()) if self.compressed else plain.tobytes()
        checksum = google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")
        with self.location.explaining("write"):
            self.location.write(self.key(index), [content, checksum])

    @property
    def _numpy_dtype(self) -> np.dtype[Any]:
        return np.dtype(object) if self.dtype == TEXT else np.dtype(self.dtype).newbyteorder("<")

    def _filled(self, index: Index) -> tuple[slice, ...]:
        sizes = zip(self.shape, self.chunk, index, strict=True)
        return tuple(slice(0, min(step, size - step * place)) for size, step, place in sizes)

    def _sums_up(self, content: bytes) -> bool:
        return not self.checksummed or google_crc32c.value(content) == _RESIDUE

    def _fault(self, content: bytes | None) -> str:
        if not content:
            return "is missing"
        return "cannot be decoded" if self._sums_up(content) else "does not match its checksum"

    def _decode(self, content: bytes) -> Any:
        frame = memoryview(content)[: -_CHECKSUM_BYTES if self.checksummed else None]
        try:
            if self.dtype == TEXT:
                return VLenUTF8().decode(bytes(frame)).reshape(self.chunk)
            if not self.compressed:
                return np.frombuffer(frame, self._numpy_dtype).reshape(self.chunk).copy()
            values = np.empty(self.chunk, self._numpy_dtype)
            # Blosc trusts the sizes in its header, and would read past the end of a short file.
            sizes = np.frombuffer(content[:_HEADER_BYTES].ljust(_HEADER_BYTES), "<u4")
            if (sizes[1], sizes[3]) != (values.nbytes, len(frame)):
                return None
            _BLOSC.decode(frame, values.reshape(-1))
        except (RuntimeError, ValueError):
            return None
        return values


def damaged(location: Location, fault: str) -> LildaskError:
    return LildaskError(
        f"{location} is damaged: {fault}. Copy it again, or repeat the run that wrote it, "
        "with --resume for a fit or a forecast (in Python, resume=True)."
        + (" In a bucket, delete the damaged file first." if location.is_in_bucket else "")
    )


#: The axis of a forecast, along which its store can grow.
REALIZATION = "realization"


@dataclass(frozen=True)
class Layout:
    """`variables` that are lazy and have `axis` are written together, a chunk at a time."""

    axis: str
    variables: dict[str, xr.Variable]
    attrs: dict[str, Any]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Layout":
        is_known = isinstance(dataset, xr.Dataset) and "kind" in dataset.attrs
        if not is_known or not {"pix", REALIZATION} & set(dataset.dims):
            raise LildaskError(
                "lildask.write takes maps, a fit, a mask or a forecast, with their attributes and "
                "their dimension `pix` or `realization`. For anything else, use xarray's to_zarr."
            )
        axis = REALIZATION if REALIZATION in dataset.dims and "pix" not in dataset.dims else "pix"
        # As data, coordinates are chunked like the rest.
        others = [name for name in dataset.coords if name not in dataset.indexes]
        plain = dataset.reset_coords(others)
        chunked = _by_patch(plain) if axis == "pix" else _by_realization(plain)
        variables = {str(k): _storable(str(k), own) for k, own in chunked.variables.items()}
        # Chunking renames arrays, and a realization is one chunk however they came.
        fingerprint = _fingerprint(chunked if axis == "pix" else plain)
        attrs = {k: v for k, v in dataset.attrs.items() if k not in ("sources", *STORE_ATTRS)}
        if others:
            attrs["coordinates"] = " ".join(map(str, others))
        attrs |= {
            "format_version": schema.FORMAT_VERSION,
            "lildask_version": __version__,
            "variables": list(variables),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "fingerprint": fingerprint,
            "complete": False,
        }
        layout = cls(axis, variables, as_json(attrs))
        if not layout.along_axis:
            raise LildaskError(f"This Dataset has no variable of numbers along `{axis}` to write.")
        layout.metadata(layout.files(Location("")))  # what cannot be stored is refused now
        return layout

    @property
    def along_axis(self) -> list[str]:
        return [k for k, own in self.variables.items() if self.axis in own.dims and own.chunks]

    def files(self, location: Location) -> dict[str, ChunkFiles]:
        found = {}
        for name, variable in self.variables.items():
            is_lazy = isinstance(variable.data, da.Array)
            chunk = tuple(
                max(n, 1) for n in (variable.data.chunksize if is_lazy else variable.shape)
            )
            dtype = {"O": TEXT, "M": "int64", "m": "int64"}.get(variable.dtype.kind)
            found[name] = ChunkFiles(
                location, name, variable.shape, chunk, dtype or variable.dtype.name, is_lazy
            )
        return found

    def metadata(self, files: Mapping[str, ChunkFiles]) -> dict[str, dict[str, Any]]:
        """Each variable's ``zarr.json``."""
        return {
            name: files[name].metadata(list(map(str, own.dims)), _fill(own), as_json(own.attrs))
            | _time_type(own.dtype)
            for name, own in self.variables.items()
        }


def as_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(attrs, default=lambda value: value.tolist()))
    except (AttributeError, TypeError) as error:
        raise LildaskError(f"An attribute cannot be stored as JSON: {error}.") from None


def _by_patch(dataset: xr.Dataset) -> xr.Dataset:
    if schema.nside_of(dataset) != dataset.attrs.get("nside"):
        raise LildaskError("This Dataset does not state its nside. Keep its attributes.")
    return schema.chunk_by_patch(dataset).drop_vars("pix", errors="ignore")


def _by_realization(dataset: xr.Dataset) -> xr.Dataset:
    split = {}
    for name, array in dataset.items():
        if REALIZATION in array.dims and array.dtype.kind not in "OTUS":
            own = array.variable.transpose(..., REALIZATION)
            split[name] = own.chunk({dim: 1 if dim == REALIZATION else -1 for dim in own.dims})
    return dataset.assign(split)


def _storable(name: str, variable: xr.Variable) -> xr.Variable:
    """Text as objects in memory, and a lazy array in chunks of one size."""
    if "/" in name or not name.strip("."):
        raise LildaskError(f"A store cannot hold a variable called {name!r}. Rename it.")
    kind, data = variable.dtype.kind, variable.data
    if kind in "OTUS":
        data = np.asarray(data).astype(str if kind == "S" else object).astype(object)
    if not (
        all(isinstance(value, str) for value in data.flat)
        if kind in "OTUS"
        else variable.dtype.name in NUMBERS or kind in "Mm"
    ):
        raise LildaskError(f"`{name}` holds neither numbers nor text. Drop it, or convert it.")
    if isinstance(data, da.Array):
        data = data.rechunk(data.chunksize) if data.size else np.empty(data.shape, data.dtype)
    return xr.Variable(variable.dims, data, variable.attrs, fastpath=True)


def _fingerprint(dataset: xr.Dataset) -> str:
    """The same for two Datasets only if each chunk that both have is the same."""
    parts = sorted(
        (str(name), own.dims, _content_token(name, own, dataset.sizes.get(REALIZATION)))
        for name, own in dataset.variables.items()
    )
    return hashlib.sha256(repr((parts, __version__, schema.FORMAT_VERSION)).encode()).hexdigest()


def _content_token(name: Hashable, variable: xr.Variable, count: int | None) -> str:
    """What changes whenever the values do, but not when realizations are added at the end."""
    if isinstance(variable.data, da.Array):
        # Its name is a hash of all that goes into it: files, settings and operations. That of
        # an array which can grow ends in its count.
        return variable.data.name.removesuffix(f"-of-{count}")
    values = variable.values
    if name == REALIZATION and np.array_equal(values, np.arange(values.size)):
        return "in order"
    content = repr(values.tolist()).encode() if values.dtype.kind in "OTUS" else values.tobytes()
    return f"{values.shape} {values.dtype.kind} {hashlib.sha256(content).hexdigest()}"


def _fill(variable: xr.Variable) -> Any:
    """What an unwritten chunk reads as, to a program that does not check."""
    kind = variable.dtype.kind
    if variable.attrs.get("role") == "flags" and kind in "iu":
        return int(Flag.NOT_FITTED)
    return {"O": "", "f": "NaN", "c": ["NaN", "NaN"], "b": False}.get(kind, 0)


def _time_type(dtype: np.dtype[Any]) -> dict[str, Any]:
    """Times are integers under another name, in an extension of Zarr."""
    if dtype.kind not in "Mm":
        return {}
    unit, scale = np.datetime_data(dtype)
    settings = {"unit": unit, "scale_factor": scale}
    return {"data_type": {"name": f"numpy.{dtype.type.__name__}", "configuration": settings}}
