"""Unpack a gzip file once, into a temporary folder, so that its chunks can be read in any order."""

import atexit
import gzip
import shutil
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

import filelock

from lildask.errors import LildaskError

_PREFIX = "lildask-unpacked-"
_BUFFER = 2**22


def unpacked(path: Path, length: int) -> Path:
    """A file with the first `length` bytes of `path`'s content. It lasts until exit."""
    stat = path.stat()
    return _unpack(path, length, stat.st_size, stat.st_mtime_ns)


@cache
def _unpack(path: Path, length: int, *version: int) -> Path:
    try:
        with tempfile.NamedTemporaryFile(dir=_folder(), suffix=".fits", delete=False) as target:
            left = length
            with gzip.open(path) as source:
                while data := source.read(_BUFFER):  # to the end, where the checksum is
                    left -= target.write(data[:left])
        if left:
            raise EOFError
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise LildaskError("It is truncated or damaged. Download or copy it again.") from None
    except OSError as error:
        raise LildaskError(
            f"It cannot be unpacked under {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a folder with room, or gunzip it."
        ) from None
    return Path(target.name)


@cache
def _folder() -> Path:
    _remove_abandoned()
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    lock = filelock.FileLock(folder / "lock", thread_local=False)
    lock.acquire()
    # Only now may another run judge the folder by its lock.
    (folder / "claimed").touch()
    atexit.register(_release, folder, lock)
    return folder


def _release(folder: Path, lock: filelock.BaseFileLock) -> None:
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned() -> None:
    """A killed run cannot clean up after itself, and its copies are large."""
    for claimed in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/claimed"):
        with suppress(OSError), filelock.FileLock(claimed.with_name("lock"), blocking=False):
            shutil.rmtree(claimed.parent)
