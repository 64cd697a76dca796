"""A store's root file: whose the store is, whether it is finished, and whether it was replaced."""

import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from lildask import schema
from lildask.errors import LildaskError
from lildask.store.location import Listing, Location
from lildask.store.locks import is_lock

ROOT = "zarr.json"
#: The root's attributes, once another program has saved the store as Zarr 2.
ZARR_2_ATTRS = ".zattrs"
#: Attributes that describe a store, and so mean nothing on a Dataset.
STORE_ATTRS = ("complete", "fingerprint", "created", "variables", "coordinates", "seal")
#: Seconds for which a look at a remote root holds. A replacement waits as long before it writes.
LEASE = 2.0

_last_seen: dict[tuple[str, str | None], float] = {}


def read_root(location: Location) -> dict[str, Any]:
    """The group's metadata in the form of Zarr 3, or nothing if it has none that can be read."""
    with location.explaining("read"):
        text = location.read(ROOT)
        if text is None and (attrs := location.read(ZARR_2_ATTRS)):
            text = b'{"zarr_format": 2, "attributes": %s}' % attrs
    return _parsed(text)


def _parsed(text: bytes | None) -> dict[str, Any]:
    try:
        root = json.loads(text or b"{}")
    except ValueError:
        return {}
    return root if isinstance(root, dict) and isinstance(root.get("attributes"), dict) else {}


def read_attrs(location: Location) -> dict[str, Any] | None:
    """The attributes of a store that lildask may write to, or None if there is none."""
    with location.explaining("read"):
        root = _parsed(location.read(ROOT))
    attrs = root["attributes"] if root.get("zarr_format") == 3 else {}
    return attrs if {"format_version", "lildask_version", "complete"} <= set(attrs) else None


def write_root(
    location: Location, attrs: Mapping[str, Any], arrays: Mapping[str, Any] | None = None
) -> None:
    """With `arrays`, their metadata are consolidated in the root, for readers that cannot list."""
    root: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    if arrays is not None:
        inline = {"kind": "inline", "must_understand": False, "metadata": arrays}
        root["consolidated_metadata"] = inline
    location.make_folder("")
    location.write(ROOT, [json.dumps(root, indent=1).encode()])


def seal_of(location: Location, listing: Listing) -> str | None:
    """A digest of the versions of a store's files, in a bucket, where no change keeps a version.

    The root keeps it. While it holds, one listing shows that every file is as it was written.
    """
    files = sorted(item for item in listing.items() if item[0] != ROOT and not is_lock(item[0]))
    if not location.is_in_bucket or any(stamp is None for _, (_, stamp) in files):
        return None
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


def is_sealed(location: Location, attrs: Mapping[str, Any], listing: Listing) -> bool:
    seal = attrs.get("seal")
    return seal is not None and seal == seal_of(location, listing)


def consolidated(root: Mapping[str, Any]) -> Mapping[str, Any]:
    """The root's copy of its arrays' metadata, if it has one."""
    return (root.get("consolidated_metadata") or {}).get("metadata") or {}


def read_metadata(
    location: Location, root: Mapping[str, Any], listing: Listing, names: Iterable[str]
) -> dict[str, bytes]:
    """The ``zarr.json`` of each of these arrays that has one."""
    names = list(names)
    if is_sealed(location, root["attributes"], listing) and (copies := consolidated(root)):
        return {name: json.dumps(copies[name]).encode() for name in names if name in copies}
    with location.explaining("read"):
        texts = location.each(location.read, (f"{name}/{ROOT}" for name in names))
    return {name: text for name, text in zip(names, texts, strict=True) if text is not None}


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


@dataclass(frozen=True)
class Edition:
    """A store as it was when opened. `newest` is the last time of change among local files."""

    location: Location
    fingerprint: str | None
    newest: int | None = None

    def is_current(self, key: str | None = None) -> bool:
        """Whether the same store is still there, with the same file `key`."""
        if self.location.is_on_web:  # whoever replaces what is served waits for no lease
            return _fingerprint(self.location) == self.fingerprint
        if self.location.local is None:
            return self._was_seen_lately()
        folder = self.location.address
        try:
            if key and self.newest and Path(folder, key).stat().st_mtime_ns > self.newest:
                return False
            root = Path(folder, ROOT).stat()
        except FileNotFoundError:
            return _fingerprint(self.location) == self.fingerprint
        stamp = root.st_ino, root.st_mtime_ns, root.st_size
        return _local_fingerprint(folder, stamp) == self.fingerprint

    def check(self, key: str | None = None) -> None:
        """Call it after a read, so that it covers what was read."""
        if self.is_current(key):
            return
        if not read_root(self.location):
            raise LildaskError(
                f"{self.location} is gone since it was opened, or this worker cannot see it."
            )
        raise LildaskError(
            f"{self.location} was replaced or changed after it was opened. Open it again."
        )

    def _was_seen_lately(self) -> bool:
        now, own = time.monotonic(), (self.location.address, self.fingerprint)
        if now - _last_seen.get(own, now - LEASE) >= LEASE / 2:
            if _fingerprint(self.location) != self.fingerprint:
                return False
            _last_seen[own] = now
        return True


def _fingerprint(location: Location) -> str | None:
    root = read_root(location)
    return root["attributes"].get("fingerprint") if root else "no store"


@lru_cache(maxsize=64)
def _local_fingerprint(address: str, stamp: tuple[int, ...]) -> str | None:
    return _fingerprint(Location(address))
