"""Open a Zarr store, and refuse one that is not whole."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import xarray as xr
import zarr

from lildask import blocks, schema
from lildask.errors import LildaskError
from lildask.io.location import Location, PathLike

ROOT = "zarr.json"
#: Attributes that describe a store, and so mean nothing on a Dataset.
STORE_ATTRS = ("complete", "fingerprint", "created")


def read_attrs(location: Location) -> dict[str, Any] | None:
    """The attributes of a lildask store, or None if there is none."""
    with location.explaining("read"):
        text = location.read(ROOT)
    try:
        attrs = json.loads(text or b"{}").get("attributes", {})
    except (ValueError, AttributeError):
        return None
    return attrs if {"format_version", "lildask_version", "complete"} <= set(attrs) else None


def check_format(location: Location, attrs: Mapping[str, Any]) -> None:
    if (
        not isinstance(attrs["format_version"], int)
        or attrs["format_version"] > schema.FORMAT_VERSION
    ):
        raise LildaskError(
            f"{location} has format version {attrs['format_version']}, which is newer than this "
            f"lildask reads ({schema.FORMAT_VERSION}). It was written by lildask "
            f"{attrs['lildask_version']}: upgrade lildask."
        )


def staging_for(location: Location) -> Location:
    """Where the replacement of a local store is built."""
    return Location(f"{location.address}.lildask-new")


def chunk_key(name: str, ndim: int, chunk: int) -> str:
    return f"{name}/c/{'0/' * (ndim - 1)}{chunk}"


def missing_chunks(
    listing: Mapping[str, tuple[int, str]], ndims: Mapping[str, int], count: int
) -> list[int]:
    """The chunks that some variable lacks. Zarr writes a file whole or not at all."""
    return [
        chunk
        for chunk in range(count)
        if not all(listing.get(chunk_key(*pair, chunk), (0,))[0] for pair in ndims.items())
    ]


def open_store(
    path: PathLike, kind: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """A finished store as a lazy Dataset, if it is of this `kind`."""
    location = Location.of(path, storage_options)
    attrs = _finished_attrs(location)
    if kind and attrs.get("kind") != kind:
        raise LildaskError(
            f"{location} is a {attrs.get('kind')} store, where a {kind} store is needed."
        )
    with location.explaining("read"):
        listing = location.listing()
        opened = xr.open_dataset(
            location.store(read_only=True), engine="zarr", chunks=None, mask_and_scale=False
        )
    on_sky = {str(name): array for name, array in opened.items() if "pix" in array.dims}
    chunk = next(iter(on_sky.values())).encoding["chunks"][-1]
    _check_whole(location, listing, on_sky, opened.sizes["pix"] // chunk)

    version = hashlib.sha256(repr((str(location), sorted(listing.items()))).encode()).hexdigest()[
        :32
    ]
    dataset = opened.drop_vars(on_sky).load().drop_encoding()
    for dim, labels in dataset.coords.items():
        if labels.dtype.kind in "OTU":
            dataset = dataset.assign_coords(
                {dim: labels.variable.to_base_variable().astype(object)}
            )
    order = [name for name in attrs.get("variables", ()) if name in on_sky]
    for position, name in enumerate(order + sorted(on_sky.keys() - set(order))):
        array, read = on_sky[name], partial(_read_chunk, StoredArray(location, name, version))
        token = f"{version}{position}"
        data = blocks.generate(
            f"read-{task_word(name)}", read, array.shape, chunk, token, array.dtype
        )
        dataset[name] = xr.Variable(array.dims, data, array.attrs)
    dataset.attrs = {
        key: value for key, value in attrs.items() if key not in (*STORE_ATTRS, "variables")
    }
    dataset.attrs["sources"] = [str(location)]
    dataset.encoding = {}
    return dataset


def task_word(name: str) -> str:
    """A variable's name as it may stand in a task's name, which the dashboard shows as markup."""
    return "-".join("".join(c if c.isalpha() else " " for c in name).split()) or "variable"


def open_fit(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a fit that `write` finished, lazily. An unfinished or damaged store is refused.

    `path` may be an fsspec URL, for which `storage_options` are passed to fsspec.
    """
    return open_store(path, "fit", storage_options)


def _finished_attrs(location: Location) -> dict[str, Any]:
    attrs = read_attrs(location)
    if attrs is None:
        if location.local and read_attrs(staging_for(location)):
            raise LildaskError(
                f"{location} is unfinished: it was being replaced. Run the same command with --resume."
            )
        if location.local and not location.local.exists():
            raise LildaskError(f"{location} does not exist.")
        raise LildaskError(f"{location} is not a store that lildask wrote.")
    check_format(location, attrs)
    if attrs["complete"] is not True:
        cure = (
            "Run the same `lildask fit` with --resume (write(..., resume=True) in Python)"
            if attrs.get("kind") == "fit"
            else "Run the same command with --overwrite"
        )
        raise LildaskError(
            f"{location} is unfinished: it is being written, or its run stopped. {cure}."
        )
    return attrs


def _check_whole(
    location: Location, listing: Mapping[str, Any], arrays: Mapping[str, xr.DataArray], count: int
) -> None:
    layouts = {array.encoding["chunks"][-1] for array in arrays.values()}
    if len(layouts) > 1 or any(a.encoding["chunks"][:-1] != a.shape[:-1] for a in arrays.values()):
        raise LildaskError(
            f"{location} was rechunked by another program. Write it again: "
            "lildask.write(xarray.open_zarr(path), new_path)."
        )
    if missing := missing_chunks(listing, {name: a.ndim for name, a in arrays.items()}, count):
        raise LildaskError(
            f"{location} is damaged: {len(missing)} of its {count} chunks are missing, as after a "
            "copy that stopped. Copy it again or, for a fit, run the same command with --resume."
        )


@dataclass(frozen=True)
class StoredArray:
    """One variable of a store. `version` differs between stores that were at the same place."""

    location: Location
    name: str
    version: str

    def __hash__(self) -> int:
        return hash((self.location.address, self.name, self.version))


@lru_cache(maxsize=256)
def open_array(stored: StoredArray, mode: Any) -> Any:
    """Once in each worker, since opening reads the array's metadata."""
    store = stored.location.store(read_only=mode == "r")
    array = zarr.open_array(store, path=stored.name, mode=mode, zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


def _read_chunk(stored: StoredArray, first: int, count: int) -> Any:
    with stored.location.explaining("read"):
        try:
            return open_array(stored, "r")[..., first : first + count]
        except (RuntimeError, ValueError) as error:
            raise LildaskError(
                f"{stored.location} is damaged: chunk {first // count} of {stored.name} cannot be "
                f"decoded ({error}). Copy or write the store again."
            ) from None
