"""Where a store or a file is: a local path, or an fsspec URL that is never shown with its secrets.

Every request to storage goes through `Location`, so this file alone knows how drivers differ.
"""

import os
import posixpath
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from lildask.errors import LildaskError

PathLike = str | os.PathLike[str]
#: The size and the version stamp of each file, by relative path.
Listing = dict[str, tuple[int, Any]]
Item = TypeVar("Item")
Result = TypeVar("Result")

#: How the name of a file ends until it is whole.
DRAFT = ".partial"
#: Requests to object storage that one thread has under way at once.
CONCURRENCY = 32

_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
_LOCAL = re.compile(r"^(file|local)(://|:(?=/))")
_CACHES = re.compile(r"(simplecache|filecache|blockcache|cached)(://)?::")
# A password may hold any character, but a host's port or a path's @ is no sign of one.
_USER = re.compile(r"(?<=://)([^/\s]*@|[^/:\s]*:(?!\d+/)\S*@)")
_QUERY = re.compile(r"\?\S*=\S*")
_CLOUDS = {
    "s3": "s3",
    "s3a": "s3",
    "gs": "gcs",
    "gcs": "gcs",
    "az": "azure",
    "abfs": "azure",
    "abfss": "azure",
}
#: What drivers call the mark that changes when a file does, the surest first.
_STAMPS = ("ETag", "etag", "generation", "mtime", "last_modified", "LastModified", "Last-Modified")
_STAMPS_OF_LAST_RESORT = ("modify", "modificationTime", "updated", "CRC", "created")
_CREATE_ATTEMPTS = 5


def redact(text: str) -> str:
    """`text` without the user information and the queries of any URLs in it."""
    return re.sub(r"\S+://\S+", lambda found: _redact_url(found[0]), text)


def _redact_url(url: str) -> str:
    if re.search(r"\b(az|abfss?|wasbs?)://[\w$-]+@", url):  # container@account
        return _QUERY.sub("", url)
    return _QUERY.sub("", _USER.sub("", url))


def is_url(target: PathLike) -> bool:
    return bool(_URL.match(_plain(target)))


def _plain(target: PathLike) -> str:
    """Without fsspec's caches, which would mix a store's chunks with its replacement's."""
    return _LOCAL.sub("", _CACHES.sub("", os.fspath(target)))


@dataclass(frozen=True, repr=False)
class Location:
    """A folder or a file. It holds only text, so that each worker makes its own connection.

    Methods that take a `name` act on that file below here, or without one on this file itself.
    """

    address: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, target: PathLike, options: Mapping[str, Any] | None = None) -> "Location":
        """A local path becomes absolute, since workers have other working folders."""
        address = _plain(target)
        if not address:
            raise LildaskError("A path is empty. Give a name, or . for this folder.")
        if not is_url(address):
            if not isinstance(target, str) and re.match(r"(s3a?|gc?s|az|abfss?|https?):/", address):
                raise LildaskError(
                    f"{address} is a URL that pathlib has made into a path. Give it as a string."
                )
            return cls(str(Path(address).expanduser().resolve()))
        own = {k: v for k, v in (options or {}).items() if not _CACHES.match(f"{k}::")}
        if "::" not in address and _CACHES.search(os.fspath(target)):
            own = own.get(address.partition(":")[0], own)  # a chain's options go by protocol
        location = cls(address.rstrip("/"), own)
        return location._without_prefix_driver() if location.protocol == "dir" else location

    def _without_prefix_driver(self) -> "Location":
        """``dir://`` only puts a folder before a path, and so hides where that is."""
        with self.explaining("reach"):
            files, path = self.file_system()
        folder = files.fs.unstrip_protocol(files.path)
        return Location.of(f"{folder}/{path}", files.fs.storage_options)

    def __repr__(self) -> str:
        return redact(self.address)

    def __truediv__(self, name: str) -> "Location":
        if self.local:
            return Location(str(self.local / name))
        first, link, rest = self.address.partition("::")
        return replace(self, address=f"{first}/{name}{link}{rest}")

    @property
    def name(self) -> str:
        return posixpath.basename(self.address if self.local else str(self).partition("::")[0])

    @property
    def local(self) -> Path | None:
        return _local_path(self.address)

    @property
    def protocol(self) -> str:
        return "file" if self.local else self.address.partition(":")[0]

    @property
    def cloud(self) -> str | None:
        """s3, gcs or azure, which is also the extra that installs its driver."""
        return _CLOUDS.get(self.protocol)

    @property
    def is_on_web(self) -> bool:
        """Behind plain HTTP, where files can be read, but not listed or written."""
        return self.protocol.lower() in ("http", "https")

    @property
    def is_in_bucket(self) -> bool:
        """On object storage, which has no folders, and where a file appears whole or not at all."""
        return self.cloud is not None or self.protocol == "memory"

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it, by whatever names the two go."""
        outer, inner = self._container(), other._container()
        if outer.local and inner.local:
            # Links, mounts and a file system that ignores case give one file many names.
            own = outer.local.resolve()
            theirs = inner.local.resolve()
            return any(_is_same_file(own, path) for path in (theirs, *theirs.parents))
        if outer.local or inner.local:
            return False
        (driver, server, path), (other_driver, other_server, other_path) = (
            outer._resolved(),
            inner._resolved(),
        )
        # A server that one of them leaves to its options may be the same.
        is_same_server = all(other_server.get(key, own) == own for key, own in server.items())
        return driver == other_driver and is_same_server and f"{other_path}/".startswith(f"{path}/")

    def _container(self) -> "Location":
        """Of a chain such as ``zip://sky.zarr::s3://bucket/all.zip``, the archive."""
        if self.local or "::" not in self.address:
            return self
        return Location.of(self.address.rpartition("::")[2])

    def _resolved(self) -> tuple[Any, dict[str, Any], str]:
        """The driver, the server and the path. No connection is made."""
        url = str(self)  # as a Dataset's `sources` have it
        try:
            driver = fsspec.get_filesystem_class(self.protocol)
        except (ImportError, ValueError):
            return self.protocol, {}, url
        stated = driver._get_kwargs_from_urls(url)
        server = {key: stated[key] for key in ("host", "port", "account_name") if key in stated}
        return driver, server, posixpath.normpath(driver._strip_protocol(url).strip("/"))

    def file_system(self) -> tuple[Any, str]:
        """fsspec's driver, and the path there."""
        return fsspec.url_to_fs(self.address, **self._driver_options())

    def zarr_store(self) -> Any:
        """For reading through zarr, which is slow to import and seldom needed."""
        import zarr.storage

        if self.local:
            return zarr.storage.LocalStore(self.local, read_only=True)
        options = self._driver_options()
        return zarr.storage.FsspecStore.from_url(self.address, options, read_only=True)

    def _driver_options(self) -> dict[str, Any]:
        # Workers write behind this process's back, so a remembered listing would be wrong.
        options = {"use_listings_cache": False, **self.options}
        if self.cloud != "s3" or "::" in self.address:
            return options
        configured = fsspec.config.conf.get("s3", {}) | options
        connections = {"max_pool_connections": 2 * CONCURRENCY}
        options["config_kwargs"] = connections | configured.get("config_kwargs", {})
        # With more, s3fs asks for the size of each file before it reads it.
        options["max_concurrency"] = configured.get("max_concurrency", 1)
        if "anon" not in configured:
            s3, path = fsspec.url_to_fs(self.address, **options)
            if _has_no_keys(s3, path.partition("/")[0]):
                options["anon"] = True
        return options

    def each(self, request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`request` of every item: all at once, where each would wait for a server's answer."""
        items = list(items)
        if len(items) < 2 or self.local or not self.file_system()[0].async_impl:
            return [request(item) for item in items]
        pool = ThreadPoolExecutor(CONCURRENCY)
        try:
            return list(pool.map(request, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def listing(self) -> Listing:
        """Every file below here."""
        if self.local:
            return dict(_walk(self.address, ""))
        files, root = self.file_system()
        found = files.find(root, detail=True)
        below = f"{root.strip('/')}/".lstrip("/")
        return {
            path.lstrip("/").removeprefix(below): _size_and_stamp(info)
            for path, info in found.items()
            if path.lstrip("/").startswith(below) and not path.endswith("/")
        }

    def names(self) -> list[str]:
        """What lies directly in this folder, if it is one."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.local:
                return [path.name for path in self.local.iterdir()]
            files, root = self.file_system()
            paths = (path.rstrip("/") for path in files.ls(root, detail=False))
            return [posixpath.basename(p) for p in paths if p.strip("/") != root.strip("/")]
        return []

    def has_object(self) -> bool:
        """In a bucket: whether this is an object, or has one below it. It stops at the first."""
        files, root = self.file_system()
        return bool(self.stat()) or any(any(names) for _, _, names in files.walk(root))

    def stat(self) -> tuple[int, Any] | None:
        """The size and the version stamp of this file, or None if it is no file."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.local:
                found = self.local.stat()
                return None if self.local.is_dir() else (found.st_size, found.st_mtime_ns)
            files, path = self.file_system()
            if (info := files.info(path))["type"] != "directory":
                return _size_and_stamp(info)
        return None

    def read(self, name: str = "") -> bytes | None:
        """One file's bytes, or None if it is not there."""
        try:
            if self.local:
                with open(_join(self.address, name), "rb", buffering=0) as file:  # noqa: PTH123
                    return file.read()
            files, root = self.file_system()
            return files.cat_file(_join(root, name))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_range(self, start: int, end: int) -> bytes:
        """The bytes of this file from `start` and before `end`, in one request."""
        files, path = self.file_system()
        return files.cat_file(path, start=start, end=end)

    def write(self, name: str, parts: Iterable[bytes]) -> None:
        """One file, whole or not at all, in a folder that is there.

        Only a sequence of `parts` is held in memory at once.
        """
        if self.local:
            path = _join(self.address, name)
            draft = Path(draft_name(path))
            try:
                with draft.open("wb") as file:
                    file.writelines(parts)
                draft.replace(path)
            except BaseException:
                with suppress(OSError):
                    draft.unlink()
                raise
            return
        files, root = self.file_system()
        path = _join(root, name)
        if self.protocol == "memory" or (self.is_in_bucket and isinstance(parts, Sequence)):
            files.pipe_file(path, b"".join(parts))
        elif self.is_in_bucket or type(files).mv is fsspec.AbstractFileSystem.mv:
            _upload(files, path, parts)
        else:
            _write_and_rename(files, path, parts)

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists, in one conditional request. No two `content` are equal."""
        if self.local:
            try:
                with (self.local / name).open("xb") as file:
                    file.write(content)
            except FileExistsError:
                return False
            return True
        files, root = self.file_system()
        for attempt in range(_CREATE_ATTEMPTS):
            try:
                files.pipe_file(_join(root, name), content, mode="create")
                return True
            except Exception as error:
                # A request that landed and was sent again is refused by its own file.
                if (found := self.read(name)) is not None:
                    return found == content
                if _lacks_conditions(error):
                    self.write(name, [content])
                    return True
                if isinstance(error, PermissionError) or attempt == _CREATE_ATTEMPTS - 1:
                    raise
                time.sleep(0.05 * 2**attempt)  # S3 answers 409 while another request is under way
        return False

    def make_folder(self, name: str = "") -> None:
        if self.local:
            (self.local / name).mkdir(parents=True, exist_ok=True)
        elif not self.is_in_bucket:
            files, root = self.file_system()
            files.makedirs(_join(root, name), exist_ok=True)

    def make_parent(self) -> None:
        """The folder in which this lies."""
        if self.local:
            self.local.parent.mkdir(parents=True, exist_ok=True)
        elif not self.is_in_bucket:
            files, path = self.file_system()
            files.makedirs(posixpath.dirname(path), exist_ok=True)

    def remove(self, names: Iterable[str]) -> None:
        """File by file: fsspec's `rm` takes ``[ ] * ?`` for a pattern, and hides a refusal."""
        self.each(self._remove, names)

    def _remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            if self.local:
                (self.local / name).unlink()
                return
            files, root = self.file_system()
            try:
                files.rm_file(_join(root, name))
            except PermissionError:
                raise LildaskError(
                    f"Cannot delete {name} in {self}. Allow deletes there (s3:DeleteObject on "
                    "S3), or choose another path."
                ) from None

    def check_bucket(self) -> None:
        """Refuse a bucket that does not exist, where every file would only seem missing."""
        if self.cloud is None:
            return
        files, path = self.file_system()
        bucket = path.strip("/").partition("/")[0]
        try:
            files.info(bucket)
        except FileNotFoundError:
            kind = "container" if self.cloud == "azure" else "bucket"
            raise LildaskError(
                f"The {kind} {bucket!r} of {self} does not exist. Check its name and the "
                "endpoint, or create it."
            ) from None
        except Exception:  # keys may be good for one prefix alone
            return

    @contextmanager
    def explaining(self, action: str) -> Iterator[None]:
        """Turn a failure of the storage into a message that says what was being done, and where."""
        try:
            yield
        except LildaskError:
            raise
        except Exception as error:
            # Each object store's client has exceptions of its own.
            if self.local and not isinstance(error, OSError):
                raise
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            cause = redact(cause).strip().partition("\n")[0].rstrip(".")
            raise LildaskError(f"Cannot {action} {self}: {cause}.{self._cure(error)}") from None

    def _cure(self, error: Exception) -> str:
        if (cloud := self.cloud) is None:
            return ""
        if isinstance(error, ImportError):
            return f" Install lildask's `{cloud}` extra."
        if not _is_refusal(error):
            return ""
        if cloud == "s3" and self._driver_options().get("anon"):
            return f" No credentials were used, and this is not open to all. {_KEYS[cloud]}"
        return f" The credentials are wrong, have expired, or do not allow this. {_KEYS[cloud]}"


_KEYS = {
    "s3": "Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL, or AWS_PROFILE.",
    "gcs": "Check GOOGLE_APPLICATION_CREDENTIALS, or gcloud's application-default login.",
    "azure": "Check AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY, or set "
    "AZURE_STORAGE_ANON=true for a public container.",
}


def draft_name(path: str) -> str:
    """A hidden name beside `path` that no other run uses, and that is never too long."""
    folder, name = posixpath.split(path)
    return posixpath.join(folder, f".{name[:40]}.{uuid.uuid4().hex[:8]}{DRAFT}")


def _upload(files: Any, path: str, parts: Iterable[bytes]) -> None:
    """An upload in parts, which shows nothing until it is committed."""
    stream = files.open(path, "wb", autocommit=False)
    try:
        for part in parts:
            stream.write(part)
        stream.close()
    except BaseException:
        with suppress(Exception):
            stream.discard()
            stream.closed = True  # or collecting it would send what it has
        raise
    stream.commit()


def _write_and_rename(files: Any, path: str, parts: Iterable[bytes]) -> None:
    draft = draft_name(path)
    try:
        with files.open(draft, "wb") as stream:
            for part in parts:
                stream.write(part)
        files.mv(draft, path)
    except BaseException:
        with suppress(Exception):
            files.rm_file(draft)
        raise


@lru_cache(maxsize=16)
def _has_no_keys(s3: Any, bucket: str) -> bool:
    """Signing a link looks for keys wherever a request would, and sends nothing to the bucket."""
    from botocore.exceptions import NoCredentialsError

    try:
        s3.url(f"{bucket}/key")
    except NoCredentialsError:
        return True
    return False


def _is_refusal(error: Exception) -> bool:
    status = getattr(error, "status_code", None) or getattr(error, "code", None)
    said = f"{type(error).__name__} {error}"
    is_named = re.search("Forbidden|Authentication|Credential|Invalid ?Token|Expired ?Token", said)
    return isinstance(error, PermissionError) or status in (401, 403) or bool(is_named)


def _lacks_conditions(error: Exception) -> bool:
    """Whether the driver or the server says that it has no conditional writes."""
    said = f"{type(error).__name__} {error} {error.__cause__}"
    return bool(re.search(r"(?i)not ?implemented|unsupported|not ?supported|invalid mode", said))


def _size_and_stamp(info: Mapping[str, Any]) -> tuple[int, str | None]:
    stamps = (info.get(key) for key in (*_STAMPS, *_STAMPS_OF_LAST_RESORT))
    return info["size"], next((str(stamp) for stamp in stamps if stamp is not None), None)


def _join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if name else folder


def _is_same_file(first: Path, second: Path) -> bool:
    try:
        return first == second or first.samefile(second)
    except OSError:
        return False


def _walk(folder: str, prefix: str) -> Iterator[tuple[str, tuple[int, int]]]:
    try:
        entries = list(os.scandir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(entry.path, f"{prefix}{entry.name}/")
        else:
            with suppress(FileNotFoundError):  # a draft that has since been renamed
                stat = entry.stat()
                yield prefix + entry.name, (stat.st_size, stat.st_mtime_ns)


@lru_cache(maxsize=64)
def _local_path(address: str) -> Path | None:
    return None if is_url(address) else Path(address)
