"""From a name that a user gives to a file: on a disk, in a bucket or on the web."""

import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lildask.errors import LildaskError
from lildask.formats.files import AnyPath, RemotePath
from lildask.formats.fits import is_fits
from lildask.store.location import Location, PathLike, is_url
from lildask.store.read import holds_store


@dataclass(frozen=True)
class Folder:
    """Where relative names start, and fsspec's `options` for URLs. It notes what it `located`."""

    path: AnyPath = Path()
    options: Mapping[str, Any] | None = None
    located: dict[AnyPath, None] = field(default_factory=dict)
    known: dict[Any, Any] = field(default_factory=dict)

    def of(self, file: AnyPath) -> "Folder":
        """The one in which `file` lies."""
        return replace(self, path=file.parent, located={})

    def locate(self, name: PathLike) -> AnyPath:
        """A name may have been written on Windows or, with accents, on a Mac."""
        path = self._locate(os.fspath(name))
        self.located[path] = None
        return path

    def _locate(self, name: str) -> AnyPath:
        if is_url(name):
            return RemotePath(Location.of(name, self.options), self.known)
        if name.startswith(("file:", "local:")):
            return Path(Location.of(name).address)
        forward = name.replace("\\", "/")
        if isinstance(self.path, RemotePath) and not forward.startswith(("/", "~")):
            return self.path / forward
        start = self.path if isinstance(self.path, Path) else Path()
        spellings = [name, forward, *(unicodedata.normalize(f, forward) for f in ("NFC", "NFD"))]
        paths = [(start / Path(text).expanduser()).absolute() for text in spellings]
        return next(filter(Path.exists, paths), paths[1])

    def holds_store(self, name: PathLike) -> bool:
        """`store.read.holds_store`, which takes any folder behind a URL for a store."""
        if not holds_store(name):
            return False
        if not is_url(name) or (path := self._locate(os.fspath(name))).suffix.lower() == ".zarr":
            return True
        try:
            return not any(map(is_fits, path.iterdir()))
        except LildaskError:  # a store can be read where it cannot be listed
            return True


def path_of(name: PathLike, options: Mapping[str, Any] | None = None) -> AnyPath:
    """A path or a URL, as the readers take it."""
    return Folder(options=options).locate(name)


def address_of(path: AnyPath) -> str:
    """The text from which `Folder.locate` makes `path` again. It is not for showing."""
    return path.address if isinstance(path, RemotePath) else str(path)
