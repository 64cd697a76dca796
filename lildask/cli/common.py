"""The options and the printing that the commands share."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from lildask.errors import LildaskError

# Names from users are printed as they are: brackets are not markup, and long paths do not wrap.
_PLAIN: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False, "soft_wrap": True}
OUTPUT, ERRORS = Console(**_PLAIN), Console(stderr=True, **_PLAIN)

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...", help="A maps store, FITS files, a folder of them, or a run file."
    ),
]
Store = Annotated[str, typer.Argument(help="A store, by path or URL.")]
Zarr = Annotated[str, typer.Option(help="The store to write, by path or URL.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Instrument = Annotated[
    str | None, typer.Option(help="The release of Planck files, such as planck-pr2.")
]
Stokes = Annotated[str | None, typer.Option(help="I (the default) or QU.")]
Nside = Annotated[int | None, typer.Option(help="Regrade to this nside first.")]
ModelName = Annotated[
    str | None,
    typer.Option(
        "--model",
        help="lil, lil-select-lowfreq, lil-dust-temperature or sz-or-co. "
        "Default: the run file's model, or lil.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Compute on this dask scheduler. Default: DASK_SCHEDULER_ADDRESS, or a local cluster.",
    ),
]
SchedulerFile = Annotated[Path | None, typer.Option(help="The same, from a scheduler file.")]
Cores = Annotated[int | None, typer.Option(min=1, help="Cores of the local cluster. Default: all.")]


def say(text: str = "") -> None:
    OUTPUT.print(text)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """At its natural width, so that no file name is cut short."""
    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(**_PLAIN, width=10_000).print(table)


def print_channels(maps: Any, notes: Sequence[str] = ()) -> None:
    """What was understood of the input."""
    from lildask.report.tables import channel_table

    for note in notes:
        say(note)
    print_table(*channel_table(maps))
    stokes = "Q and U" if "stokes" in maps.dims else "intensity"
    halves = ", with two halves" if "split" in maps.dims else ""
    say(f"Maps of {stokes} at nside {maps.attrs['nside']}{halves}; frame: {maps.attrs['frame']}.")


@contextmanager
def cluster(scheduler: str | None, scheduler_file: Path | None, cores: int | None) -> Iterator[Any]:
    from lildask.cluster import connect

    try:
        with connect(
            OUTPUT, scheduler=scheduler, scheduler_file=scheduler_file, cores=cores
        ) as joined:
            yield joined
    except KeyboardInterrupt:
        ERRORS.print(
            "Interrupted. Nothing unfinished is marked complete; "
            "a fit or a forecast goes on with --resume."
        )
        raise typer.Exit(130) from None


def destination(target: str, dataset: Any, overwrite: bool, resume: bool = False) -> Any:
    """Where a store will go, checked before a cluster is started for it."""
    from lildask.store.location import Location
    from lildask.store.outputs import check_destination

    location = Location.of(target)
    check_destination(
        location, dataset.attrs.get("sources", []), overwrite=overwrite, resume=resume
    )
    return location


def write(
    joined: Any,
    label: str,
    dataset: Any,
    location: Any,
    overwrite: bool,
    resume: bool = False,
    *,
    alongside: Any = None,
) -> Any:
    """Returns `alongside`, computed in the same pass, or None if some chunks were there already."""
    from lildask.store.write import write_store

    switches = {"overwrite": overwrite, "resume": resume}
    computed, count, found = write_store(
        dataset, location, run=joined.runner(label), alongside=alongside, **switches
    )
    parts = "chunks" if "pix" in dataset.dims else "realizations"
    resumed = f" ({count - computed} of {count} {parts} were there already)"
    say(f"Wrote {location}{resumed if computed < count else ''}")
    return found


def save_file(path: Path, content: bytes) -> None:
    """Whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise LildaskError(f"Cannot write {path}: {error.strerror}.") from None
