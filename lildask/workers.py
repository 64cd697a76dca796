"""Check, before work starts, that a `distributed` cluster can do it."""

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lildask._version import __version__
from lildask.errors import LildaskError
from lildask.io.location import Location, is_url


def current_client() -> Any:
    """The `distributed` Client that dask would compute on, or None."""
    if "distributed" not in sys.modules:
        return None
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def check(sources: Sequence[str], output: Location | None = None) -> None:
    """Refuse workers with another lildask, or that cannot see the `sources` or the `output`."""
    client = current_client()
    if client is None:
        return
    check_versions(client)
    # A URL's secrets are not in `sources`, so only the output's can be tried.
    paths = [Location(source) for source in sources if not is_url(source)]
    with _marker_beside(output) as marked:
        for worker, problem in sorted(client.run(_first_problem, paths, marked).items()):
            if problem:
                raise LildaskError(
                    f"Worker {worker} {problem}. Put inputs and outputs on a file system that all "
                    "workers share, or on object storage. A .gz input is unpacked under TMPDIR, "
                    "which must then be shared too."
                )


def check_versions(client: Any) -> None:
    """The scheduler needs lildask too: it unpacks the graph."""
    installed = _version_probe()
    found = {f"Worker {address}": version for address, version in client.run(installed).items()}
    found["The scheduler"] = client.run_on_scheduler(installed)
    for who, version in found.items():
        if version != __version__:
            has = f"has lildask {version}" if version else "does not have lildask"
            raise LildaskError(f"{who} {has}. Install lildask {__version__} there, as here.")


def _version_probe() -> Callable[[], str | None]:
    # Nested, so that it is sent as code, to a process that may not be able to import it.
    def installed() -> str | None:
        try:
            import lildask
        except ImportError:
            return None
        return getattr(lildask, "__version__", None)

    return installed


@contextmanager
def _marker_beside(output: Location | None) -> Iterator[tuple[Location, Location] | None]:
    """The output, and what a worker must see to reach it: a folder of that name is no proof."""
    if output is None or output.local is None:
        yield None if output is None else (output, output)
        return
    marker = output.local.with_name(f".lildask-{uuid.uuid4().hex}")
    with output.explaining("write"):
        marker.touch()
    try:
        yield output, Location(str(marker))
    finally:
        marker.unlink(missing_ok=True)


def _first_problem(sources: list[Location], marked: tuple[Location, Location] | None) -> str | None:
    for source in sources:
        if not Path(source.address).exists():
            return f"cannot see {source}"
    if marked is None:
        return None
    output, marker = marked
    if marker.local:
        return None if marker.local.exists() else f"cannot see the folder of {output}"
    try:
        with output.explaining("reach"):
            output.read("zarr.json")
    except LildaskError as error:
        return f"failed: {str(error).rstrip('.')}"
    return None
