"""Check, before work starts, that a cluster's workers can reach the inputs and the output."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lildask.compute.workers import ask_workers, check_versions, current_client
from lildask.errors import LildaskError
from lildask.store.location import Location, is_url


def check_reach(sources: Sequence[str], output: Location | None = None) -> None:
    """Refuse workers with another lildask, or that cannot see the `sources` or the `output`."""
    client = current_client()
    if client is None:
        return
    check_versions(client)
    # A URL's secrets are not in `sources`, so only the output's can be tried.
    paths = [Location(source) for source in sources if not is_url(source)]
    with _marker_beside(output) as marked:
        for worker, problem in sorted(ask_workers(client, _first_problem, paths, marked).items()):
            if problem:
                raise LildaskError(
                    f"Worker {worker} {problem}. Put inputs and outputs on a file system that all "
                    "workers share, or on object storage. A .gz input is unpacked under TMPDIR, "
                    "which must then be shared too."
                )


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
