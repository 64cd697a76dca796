"""The bytes of a file, on a disk or behind a URL, and temporary copies of those that need one."""

import atexit
import errno
import gzip
import io
import os
import posixpath
import shutil
import tempfile
import threading
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import filelock

from lildask.errors import LildaskError

_PREFIX = "lildask-unpacked-"
_BUFFER = 2**22
# Bytes of a request: two FITS blocks at first, and twice as many each time that reading goes on.
_FIRST_REQUEST, _LARGEST_REQUEST = 5760, 2**24
# Requests up to this size are for headers, which are read several times.
_REMEMBERED = 2**16


class Version(NamedTuple):
    """`stamp` changes when the file does: its time of change, or what its server gives."""

    size: int
    stamp: int | str


@dataclass(frozen=True, eq=False, repr=False)
class RemotePath:
    """What readers need of a `Path`, for a URL. It never shows its secrets.

    `location` is a `store.location.Location`. Paths that come from one another share `known`,
    so that one look over the inputs asks the server for nothing twice.
    """

    location: Any
    known: dict[Any, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return str(self.location)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemotePath) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)

    def __reduce__(self) -> tuple[Any, ...]:
        return RemotePath, (self.location,)

    def __truediv__(self, name: str) -> "RemotePath":
        first, link, rest = self.address.partition("::")
        first, mark, query = first.partition("?") if self.location.is_on_web else (first, "", "")
        scheme, _, path = first.partition("://")
        address = f"{scheme}://{posixpath.normpath(f'{path}/{name}')}{mark}{query}{link}{rest}"
        return replace(self, location=replace(self.location, address=address))

    @property
    def address(self) -> str:
        """With its secrets."""
        return str(self.location.address)

    @property
    def parent(self) -> "RemotePath":
        return self / ".."

    @property
    def name(self) -> str:
        return str(self.location.name)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    def exists(self) -> bool:
        if self._ask("stat") or self._ask("names"):
            return True
        self._ask("check_bucket")
        return False

    def is_dir(self) -> bool:
        # On the web a folder is a page of links, and so a file too.
        may_be_page = self.location.is_on_web and not self.suffix[1:].isalpha()
        return (may_be_page or not self._ask("stat")) and bool(self._ask("names"))

    def iterdir(self) -> list["RemotePath"]:
        return [self / name for name in self._ask("names") if name.strip(".") and "?" not in name]

    @property
    def version(self) -> Version:
        """As it was first seen. A file that has no stamp is new each time that it is opened."""
        if (found := self._ask("stat")) is None:
            self._ask("check_bucket")
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        if found[0] is None:
            raise LildaskError(f"The server of {self} does not give its size. Download it first.")
        return Version(found[0], found[1] or self.known.setdefault("stamp", f"?{uuid.uuid4()}"))

    def open(self, mode: str = "rb") -> io.BufferedReader:
        return io.BufferedReader(_RangeReader(self, self.version), 1)

    def read_range(self, start: int, end: int, version: Version) -> bytes:
        if start >= end:
            return b""
        if copy := _COPIES.get((self, version, False)):
            with copy.open("rb") as stream:
                stream.seek(start)
                return stream.read(end - start)
        with self.location.explaining("read"):
            data = bytes(self.location.read_range(start, end))
        if len(data) == version.size != end - start:
            # The server knows no ranges. What it sent is kept, to spare it the next time.
            _COPIES[self, version, False] = _saved(io.BytesIO(data), version.size)
            return data[start:end]
        if len(data) != end - start:
            raise changed(self)
        return data

    def read_ranges(self, ranges: Sequence[tuple[int, int]], version: Version) -> list[bytes]:
        """A few small ranges at once, which are remembered."""

        def read(span: tuple[int, int]) -> bytes:
            if (self.address, span) not in self.known:
                self.known[self.address, span] = self.read_range(*span, version)
            return bytes(self.known[self.address, span])

        return list(self.location.each(read, ranges))

    def check_version(self, version: Version) -> None:
        with self.location.explaining("read"):
            size, stamp = self.location.stat() or (None, None)
        if size != version.size or stamp not in (None, version.stamp):
            raise changed(self)

    def _ask(self, request: str) -> Any:
        if (self.address, request) not in self.known:
            with self.location.explaining("read"):
                self.known[self.address, request] = getattr(self.location, request)()
        return self.known[self.address, request]


AnyPath = Path | RemotePath


class _RangeReader(io.RawIOBase):
    def __init__(self, path: RemotePath, version: Version) -> None:
        self.path, self.version = path, version
        self.position = self.start = 0
        self.data = b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.version.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        end = self.start + len(self.data)
        if not self.start <= self.position < end:
            size = max(2 * len(self.data) if self.position == end else 0, _FIRST_REQUEST)
            size = min(size, _LARGEST_REQUEST)
            self.start, end = self.position, min(self.position + size, self.version.size)
            if size <= _REMEMBERED:
                (self.data,) = self.path.read_ranges([(self.start, end)], self.version)
            else:
                self.data = self.path.read_range(self.start, end, self.version)
        part = memoryview(self.data)[self.position - self.start :][: len(buffer)]
        buffer[: len(part)] = part
        self.position += len(part)
        return len(part)


def version_of(path: AnyPath) -> Version:
    if isinstance(path, RemotePath):
        return path.version
    stat = path.stat()
    return Version(stat.st_size, stat.st_mtime_ns)


def provenance(path: AnyPath, version: Version | None = None) -> dict[str, Any]:
    """An entry of ``attrs["inputs"]``."""
    size, stamp = version or version_of(path)
    key = "modified_ns" if isinstance(stamp, int) else "version"
    return {"path": str(path), "bytes": size, key: stamp}


def changed(path: AnyPath) -> LildaskError:
    return LildaskError(f"{path} changed after it was opened. Open it again.")


@contextmanager
def opened(path: AnyPath) -> Iterator[Any]:
    """A stream of the file's content, unpacked if it is gzip."""
    try:
        with path.open("rb") as raw:
            is_gzip = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield gzip.GzipFile(fileobj=raw) if is_gzip else raw
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise LildaskError("It is truncated or damaged. Download or copy it again.") from None
    except OSError as error:
        raise LildaskError(f"It cannot be read: {error.strerror or error}.") from None


#: By file, version, and whether it was unpacked.
_COPIES: dict[tuple[AnyPath, Version, bool], Path] = {}
_LOCKS: dict[AnyPath, threading.Lock] = defaultdict(threading.Lock)


def local_copy(path: AnyPath, version: Version, unpack: bool, length: int) -> Path:
    """A file with the content of `path`, of at least `length` bytes. A process makes it once."""
    with _LOCKS[path]:
        if (path, version, unpack) not in _COPIES:
            with opened(path) as stream:
                copy = _saved(stream, length)
            if isinstance(path, RemotePath):
                path.check_version(version)
            _COPIES[path, version, unpack] = copy
    return _COPIES[path, version, unpack]


def has_copy(path: AnyPath, version: Version) -> bool:
    return (path, version, False) in _COPIES


def _saved(stream: Any, length: int) -> Path:
    try:
        with tempfile.NamedTemporaryFile(dir=_folder(), suffix=".fits", delete=False) as target:
            shutil.copyfileobj(stream, target, _BUFFER)
            if target.tell() < length:
                raise EOFError
    except gzip.BadGzipFile:
        raise
    except OSError as error:
        raise LildaskError(
            f"It cannot be copied or unpacked under {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a folder with room, or gunzip it."
        ) from None
    return Path(target.name)


@cache
def _folder() -> Path:
    _remove_abandoned()
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    lock = filelock.FileLock(folder / "lock", thread_local=False)
    # Where the file system has no locks, the folder stays unclaimed, and no other run removes it.
    with suppress(OSError, NotImplementedError):
        lock.acquire()
        (folder / "claimed").touch()
    atexit.register(_release, folder, lock)
    return folder


def _release(folder: Path, lock: filelock.BaseFileLock) -> None:
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned() -> None:
    """A killed run cannot clean up after itself, and its copies are large."""
    for claimed in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/claimed"):
        lock = filelock.FileLock(claimed.with_name("lock"), blocking=False)
        with suppress(OSError, NotImplementedError), lock:
            shutil.rmtree(claimed.parent)
