"""Open a Zarr store, and refuse one that is not whole."""

import hashlib
import json
import re
import uuid
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask.compute import blocks
from lildask.compute.blocks import task_word
from lildask.errors import LildaskError, LildaskWarning
from lildask.schema.patches import with_kept_maps
from lildask.store.chunks import TEXT, ChunkFiles, damaged
from lildask.store.location import Listing, Location, PathLike
from lildask.store.locks import is_lock
from lildask.store.root import (
    ROOT,
    STORE_ATTRS,
    ZARR_2_ATTRS,
    Edition,
    check_format,
    consolidated,
    read_attrs,
    read_metadata,
    read_root,
)
from lildask.store.upgrade import upgraded

#: The kinds of store whose commands have --resume.
RESUMABLE = ("fit", "forecast", "measurement")
_FILE_NAME = re.compile(r"(?i)\.(fits?|fts|npy|toml|txt|csv|dat)(\.gz)?$")


def open_fit(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a fit that `write` finished, lazily. An unfinished or damaged store is refused.

    Parameters
    ----------
    path
        A local path or an fsspec URL. A copy that xarray has saved in another way opens too.
    storage_options
        For fsspec, with a URL.

    Returns
    -------
    xarray.Dataset
        Each chunk is checked as it is read. Once the store is replaced, reading fails.
    """
    return open_store(path, "fit", storage_options)


def open_store(
    path: PathLike, kind: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """A finished store as a lazy Dataset, if it is of this `kind`."""
    location = Location.of(path, storage_options)
    root = _finished_root(location)
    attrs = root["attributes"]
    if kind and attrs.get("kind") != kind:
        raise LildaskError(
            f"{location} is a {attrs.get('kind')} store, where a {kind} store is needed."
        )
    variables, coordinates = _variables(location, root)
    kept = {key: value for key, value in attrs.items() if key not in STORE_ATTRS}
    dataset = xr.Dataset(variables, attrs=kept | {"sources": [str(location)]})
    dataset = dataset.set_coords([name for name in variables if name in coordinates])
    return with_kept_maps(
        upgraded(schema.with_nside(dataset) if "pix" in dataset.dims else dataset)
    )


def holds_store(path: PathLike) -> bool:
    """Whether `path` is meant as a store, even one that is missing or unfinished."""
    location = Location.of(path)
    if location.local is None:
        return not _FILE_NAME.search(location.name)
    is_named_so = str(path).lower().rstrip("/").endswith(".zarr")
    return is_named_so or any((location.local / name).is_file() for name in (ROOT, ZARR_2_ATTRS))


def staging_for(location: Location) -> Location:
    """Where the replacement of a local store is built."""
    return Location(f"{location.address}.lildask-new")


def _finished_root(location: Location) -> dict[str, Any]:
    root = read_root(location)
    attrs = root.get("attributes", {})
    if not {"format_version", "lildask_version"} <= set(attrs):
        raise LildaskError(f"{location} {_why_no_store(location, bool(root))}.")
    check_format(location, attrs)
    # A Dataset that xarray saved itself says nothing of this.
    if attrs.get("complete", True) is not True:
        cure = (
            "Run the same command with --resume (write(..., resume=True) in Python)"
            if attrs.get("kind") in RESUMABLE
            else "Run the same command with --overwrite"
        )
        raise LildaskError(
            f"{location} is unfinished: it is being written, or its run stopped. {cure}."
        )
    return root


def _why_no_store(location: Location, is_zarr: bool) -> str:
    if is_zarr:
        return (
            "is not a store that lildask wrote, or another program saved it without its "
            "attributes. Open it with xarray.open_zarr; lildask.from_arrays takes maps from there"
        )
    if location.local and read_attrs(staging_for(location)):
        return "is unfinished: it was being replaced. Run the same command with --resume"
    with location.explaining("read"):
        if location.read(ROOT) is not None:
            return f"is damaged: its {ROOT} is not a group's metadata. Copy it again"
        if location.is_on_web:
            return f"has no {ROOT}: the address is wrong, or it is not a store"
        if location.stat() is not None:
            if re.search(r"(?i)\.(fits?|fts)(\.gz)?$", location.name):
                return "is a FITS file, where a store is needed. `lildask ingest` makes one of maps"
            return "is a file, but a store is a folder. If it is an archive, unpack it"
        if location.names() or (location.local and location.local.exists()):
            return "is not a store that lildask wrote"
        location.check_bucket()
    return "does not exist"


def _variables(location: Location, root: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
    """The store's variables, and the names of those that are coordinates."""
    attrs = root["attributes"]
    with location.explaining("read"):
        found = {} if location.is_on_web else location.listing()
    listing = {key: value for key, value in found.items() if not is_lock(key)}
    newest = max(stamp for _, stamp in listing.values()) if location.local else None
    edition = Edition(location, attrs.get("fingerprint"), newest)
    state = str(location), sorted(listing.items()), root
    token = hashlib.sha256(repr(state).encode()).hexdigest()[:32]
    if "fingerprint" not in attrs and not any(stamp for _, stamp in listing.values()):
        token = uuid.uuid4().hex  # nothing would tell of a change
    foreign = ForeignStore(edition, token)

    described = _describe_arrays(location, root, listing) if root["zarr_format"] == 3 else {}
    files = {name: _own_files(fields, name, edition) for name, fields in described.items()}
    if "complete" not in attrs or _was_saved_again(attrs, described, files):
        order = [*attrs.get("variables", ()), *foreign.dataset.variables]
        files = dict.fromkeys(str(name) for name in order if name in foreign.dataset.variables)
    else:
        _check_none_lost(location, root, described)
    if "pix" in (sizes := _sizes(described) if described else foreign.dataset.sizes):
        schema.check_whole_sky(sizes["pix"], attrs.get("nside"), str(location))

    variables, coordinates = {}, set(attrs.get("coordinates", "").split())
    for position, (name, own) in enumerate(files.items()):
        label, own_token = f"read-{task_word(name)}", f"{token}{position}"
        if own is None:
            variables[name] = foreign.variable(name, f"{label}-{own_token}")
            coordinates.update(map(str, foreign.dataset.coords))
            continue
        if listing and (missing := own.missing(listing)):
            count = int(np.prod(own.counts))
            raise damaged(location, f"{name} lacks {len(missing)} of its {count} chunks")
        dims, own_attrs = described[name]["dimension_names"], described[name].get("attributes")
        variables[name] = xr.Variable(dims, _values(own, dims, label, own_token), own_attrs)
    if listing:
        foreign.warn_of_gaps((name for name, own in files.items() if own is None), listing)
    edition.check()
    return variables, coordinates


def _describe_arrays(
    location: Location, root: Mapping[str, Any], listing: Listing
) -> dict[str, Any]:
    """The metadata of the arrays that lildask wrote, and then of any that others added."""
    written = root["attributes"].get("variables", ())
    present = {key.removesuffix(f"/{ROOT}") for key in listing if key.partition("/")[2] == ROOT}
    names = dict.fromkeys([*written, *sorted(present or consolidated(root))])
    described = {}
    for name, text in read_metadata(location, root, listing, names).items():
        try:
            fields = json.loads(text)
            if fields["node_type"] == "array":
                described[name] = fields | {"dimension_names": fields.get("dimension_names") or []}
        except (ValueError, KeyError, TypeError):
            raise damaged(location, f"{name}/{ROOT} is not an array's metadata") from None
    return described


def _sizes(described: Mapping[str, Any]) -> dict[str, int]:
    return {
        dim: size
        for fields in described.values()
        for dim, size in zip(fields["dimension_names"], fields.get("shape", ()), strict=False)
    }


def _own_files(fields: Mapping[str, Any], name: str, edition: Edition) -> ChunkFiles | None:
    """The array's files, if they are laid out as lildask does it."""
    try:
        own = ChunkFiles.described_by(fields, name, edition)
    except (KeyError, TypeError, ValueError):
        return None  # zarr says best what is wrong
    if own is None or len(dims := fields["dimension_names"]) != len(own.shape):
        return None
    if "pix" in dims:
        is_cut_evenly = own.chunk[:-1] == own.shape[:-1] and own.shape[-1] % own.chunk[-1] == 0
        return own if dims[-1] == "pix" and is_cut_evenly and own.compressed else None
    return own if own.compressed or max(own.counts, default=1) <= 1 else None


def _was_saved_again(
    attrs: Mapping[str, Any], described: Mapping[str, Any], files: Mapping[str, Any]
) -> bool:
    """xarray copies the attributes, but marks every float array that it writes as its own."""
    written = [name for name in attrs.get("variables", ()) if name in described]
    floats = [name for name in written if "float" in str(described[name].get("data_type"))]
    return all(files[name] is None for name in floats or written)


def _check_none_lost(
    location: Location, root: Mapping[str, Any], described: Mapping[str, Any]
) -> None:
    """An array that was deleted on purpose is gone from the consolidated metadata too."""
    expected = consolidated(root) or root["attributes"].get("variables", ())
    for name in root["attributes"].get("variables", ()):
        if name in expected and name not in described:
            raise damaged(location, f"{name}/{ROOT} is missing")


def _values(own: ChunkFiles, dims: list[str], label: str, token: str) -> Any:
    """Lazy if they were when written, which is what the compression says."""
    if 0 in own.shape:
        return np.empty(own.shape, object if own.dtype == TEXT else own.dtype)
    if not own.compressed:
        return own.read_at((0,) * len(own.shape))
    if "pix" in dims:
        return blocks.generate(label, own.read, own.shape, own.chunk[-1], token, own.dtype)
    chunks = tuple(
        tuple(min(step, size - start) for start in range(0, size, step))
        for size, step in zip(own.shape, own.chunk, strict=True)
    )
    return blocks.generate_blocks(label, own.read_at, chunks, token, own.dtype)


#: Bytes, up to which a variable that is not on the sky is read at once.
_SMALL = 2**20


@dataclass(frozen=True, eq=False)
class ForeignStore:
    """Holds only text, so that each worker opens it for itself. `token` changes as it does."""

    edition: Edition
    token: str

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ForeignStore) and other.token == self.token

    @property
    def dataset(self) -> xr.Dataset:
        return _open(self)

    def variable(self, name: str, task_name: str) -> xr.Variable:
        stored = self.dataset.variables[name]
        array = _Array(self, name, stored.shape, stored.dtype)
        is_small = name in self.dataset.coords or stored.nbytes < _SMALL
        if stored.dtype.kind in "OTU" or ("pix" not in stored.dims and is_small):
            values = array[(slice(None),) * stored.ndim]
            data = values.astype(object) if values.dtype.kind in "TU" else values
        else:
            meta = np.empty((0,) * stored.ndim, stored.dtype)
            data = da.from_array(array, _chunks(stored), name=task_name, meta=meta, fancy=False)
        return xr.Variable(stored.dims, data, stored.attrs)

    def warn_of_gaps(self, names: Iterable[str], listing: Mapping[str, Any]) -> None:
        """Zarr may leave out a chunk that is all NaN, which looks the same as one that is lost."""
        for name in names:
            stored = self.dataset.variables[name]
            if "pix" not in stored.dims or stored.dtype.kind != "f":
                continue
            steps = stored.encoding.get("shards") or stored.encoding["chunks"]
            count = int(np.prod(-(-np.array(stored.shape) // steps)))
            own = (key.removeprefix(f"{name}/") for key in listing if key.startswith(f"{name}/"))
            if (absent := count - sum(key[0] in "c0123456789" for key in own)) > 0:
                warnings.warn(
                    f"{self.edition.location} was saved by another program, and {name} has no "
                    f"file for {absent} of its {count} chunks. They read as empty. That is right "
                    "only if they were empty, and the program finished.",
                    LildaskWarning,
                    stacklevel=2,
                )
                return


@dataclass(frozen=True)
class _Array:
    store: ForeignStore
    name: str
    shape: tuple[int, ...]
    dtype: Any

    ndim = property(lambda self: len(self.shape))

    def __getitem__(self, place: Any) -> Any:
        edition = self.store.edition
        try:
            return self.store.dataset.variables[self.name][place].values
        except LildaskError:
            raise
        except Exception as error:  # each codec has its own
            raise _explained(edition.location, self.name, error) from None
        finally:
            for metadata in (ROOT, ".zarray"):
                edition.check(f"{self.name}/{metadata}")


@lru_cache(maxsize=16)
def _open(store: ForeignStore) -> xr.Dataset:
    location = store.edition.location
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of codecs and files that Zarr does not specify
            return xr.open_zarr(
                location.zarr_store(),
                chunks=None,
                consolidated=location.is_on_web,
                decode_timedelta=False,
            )
    except Exception as error:
        with location.explaining("use the metadata that another program saved in"):
            raise OSError(str(error)) from None


def _explained(location: Location, name: str, error: Exception) -> LildaskError:
    if isinstance(error, ValueError | RuntimeError):
        return damaged(location, f"a chunk of {name} cannot be decoded ({str(error).rstrip('.')})")
    with location.explaining("read"):
        raise OSError(str(error)) from None


def _chunks(stored: xr.Variable) -> tuple[int, ...]:
    """Patches of sky, unless the stored chunks are larger: each would be decoded many times."""
    own = dict(zip(stored.dims, stored.encoding["chunks"], strict=True))
    if "pix" not in own:
        return tuple(own.values())
    patch = schema.default_chunk(schema.nside_for(stored.sizes["pix"]))
    return tuple(max(own[dim], patch) if dim == "pix" else -1 for dim in stored.dims)
