"""The options and the printing that the commands share."""

import inspect
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.table import Table
from typer.models import ArgumentInfo

from lildask.errors import LildaskError
from lildask.settings import PRESET_NAMES

if TYPE_CHECKING:
    from lildask.cluster import Cluster
    from lildask.store.location import Location
    from lildask.store.write import Written

# Names from users are printed as they are: brackets are not markup, and long paths do not wrap.
_PLAIN: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False, "soft_wrap": True}
OUTPUT, ERRORS = Console(**_PLAIN), Console(stderr=True, **_PLAIN)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_PICTURE_FORMATS = ("png", "pdf", "svg")
#: What lildask's pages say of themselves.
_OWN_PAGE = b"<title>lildask: "


class Terminated(KeyboardInterrupt):
    """SIGTERM has come, as from a batch system or Kubernetes."""


class Writes(Enum):
    """What an option names. As an annotation, it puts the option under the guard."""

    STORE = auto()
    FOLDER = auto()
    FILE = auto()
    PICTURE = auto()


Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...", help="A maps store, FITS files, a folder of them, or a run file."
    ),
]
Store = Annotated[str, typer.Argument(help="A store, by path or URL.")]
Zarr = Annotated[str, Writes.STORE, typer.Option(help="The store to write, by path or URL.")]
Html = Annotated[str | None, Writes.FILE, typer.Option(help="The page to write, by path or URL.")]
Plot = Annotated[str | None, Writes.PICTURE, typer.Option(help="Also draw it, as PNG, PDF or SVG.")]
Resume = Annotated[bool, typer.Option("--resume", help="Finish an interrupted run.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Instrument = Annotated[
    str | None, typer.Option(help="The release of Planck files, such as planck-pr2.")
]
Stokes = Annotated[str | None, typer.Option(help="I (the default) or QU.")]
Nside = Annotated[int | None, typer.Option(help="Regrade to this nside first.")]
ModelName = Annotated[
    str | None,
    typer.Option(
        "--model", help=f"{', '.join(PRESET_NAMES)}. Default: the run file's model, or lil."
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


def printable(text: object) -> str:
    """With control characters spelt out, so that a name in a file cannot drive the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def say(text: str = "") -> None:
    OUTPUT.print(printable(text))


def complain(text: str) -> None:
    """A warning or an error, on the standard error."""
    ERRORS.print(printable(text))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """At its natural width, so that no file name is cut short."""
    table = Table(*map(printable, headings), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(printable, row))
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


@dataclass
class Job:
    """One run of a command: its outputs under the guard, and a cluster once it needs one."""

    overwrite: bool
    resume: bool
    _cluster_options: dict[str, Any]
    _exits: ExitStack
    #: The text of the command's other arguments, any of which may name a file that it reads.
    _words: list[str]
    #: The stores and files that the workers read, and all that those were made from.
    _sources: list[str] = field(default_factory=list)
    _inputs: list[str] = field(default_factory=list)
    _outputs: list[tuple[Writes, "Location"]] = field(default_factory=list)

    @cached_property
    def cluster(self) -> "Cluster":
        """Started or joined at its first use, and left when the command ends."""
        from lildask.cluster import connect

        return self._exits.enter_context(connect(OUTPUT, **self._cluster_options))

    def will_write(self, kind: Writes, target: str) -> None:
        """Check an output now. `command` does this for every option that `Writes`."""
        from lildask.store import outputs
        from lildask.store.location import Location

        location = Location.of(target)
        self._check_apart(kind, location)
        if kind is Writes.STORE:
            switches = {"overwrite": self.overwrite, "resume": self.resume}
            outputs.check_destination(location, self._sources, **switches)
        elif kind is Writes.FOLDER:
            outputs.check_folder(location, self._sources)
        else:
            if kind is Writes.PICTURE:
                _picture_format(location)
            outputs.check_file(location, self._named(), overwrite=self._may_replace(location))
        self._outputs.append((kind, location))

    def reads(self, *datasets: Any) -> None:
        """Refuse an output that any of these was opened from. None is passed over."""
        from lildask.store import outputs

        self._inputs += outputs.inputs_of(*datasets)
        self._sources += _sources_of(datasets)
        for kind, location in self._outputs:
            if kind is Writes.STORE:
                outputs.check_spares(location, self._sources)
            elif kind is not Writes.FOLDER:
                outputs.check_spares(location, self._inputs)

    def compute(self, label: str, *collections: Any) -> tuple[Any, ...]:
        """`dask.compute` on the cluster, whose workers must see what `reads` was told of."""
        from lildask.store.worker_access import check_reach

        self.reads(*collections)
        joined = self.cluster
        check_reach(sorted(set(self._sources)))
        return joined.compute(label, *collections)

    def write(self, label: str, dataset: Any, target: str, *, alongside: Any = None) -> "Written":
        """Compute a Dataset into a store. `alongside` is as for `write_store`."""
        from lildask.store.location import Location
        from lildask.store.write import write_store

        self.reads(dataset)
        location, run = Location.of(target), self.cluster.runner(label)
        switches = {"overwrite": self.overwrite, "resume": self.resume}
        written = write_store(dataset, location, run=run, alongside=alongside, **switches)
        # The command may go on to read what it wrote.
        self._outputs = [own for own in self._outputs if own[1] != location]
        parts = "chunks" if "pix" in dataset.dims else "realizations"
        kept = written.count - written.computed
        resumed = f" ({kept} of {written.count} {parts} were there already)" if kept else ""
        say(f"Wrote {location}{resumed}")
        return written

    def check_export(self, folder: str, *maps: Any) -> None:
        """Refuse now what `export` would refuse later."""
        from lildask.store.fits_export import check_fits, plan_files
        from lildask.store.location import Location

        self.reads(*maps)
        check_fits(plan_files(*maps), Location.of(folder), self._named(), overwrite=self.overwrite)

    def export(self, folder: str, *maps: Any) -> None:
        """Compute a Dataset into FITS files. A second one fills their columns of Q and U."""
        from lildask.store.fits_export import plan_files, write_fits
        from lildask.store.location import Location

        self.check_export(folder, *maps)
        location, run = Location.of(folder), self.cluster.runner("Writing FITS")
        files = write_fits(plan_files(*maps), maps[-1], location, overwrite=self.overwrite, run=run)
        say(f"Wrote {len(files)} files to {location}")

    def save(self, target: str, content: str | bytes) -> "Location":
        """Write a page or a table, whole or not at all. Returns where, without any secret."""
        from lildask.store.location import Location
        from lildask.store.outputs import write_file

        location, data = (
            Location.of(target),
            content.encode() if isinstance(content, str) else content,
        )
        write_file(location, data, self._named(), overwrite=self._may_replace(location))
        return location

    def save_figure(self, target: str, figure: Any) -> "Location":
        """`save` for a matplotlib figure, in the format that its name ends in."""
        from lildask.store.location import Location

        image = io.BytesIO()
        figure.savefig(image, format=_picture_format(Location.of(target)))
        return self.save(target, image.getvalue())

    def _named(self) -> list[str]:
        from lildask.store.location import is_url

        files = [word for word in self._words if is_url(word) or _exists(word)]
        return [*files, *self._sources, *self._inputs]

    def _may_replace(self, file: "Location") -> bool:
        """A run that is resumed makes its own page anew."""
        if self.overwrite or not self.resume:
            return self.overwrite
        with file.explaining("write"):
            return file.stat() is not None and _OWN_PAGE in file.read_range(0, 1024)

    def _check_apart(self, kind: Writes, location: "Location") -> None:
        for other_kind, other in self._outputs:
            is_around = location.holds(other) and kind is not Writes.FOLDER
            if is_around or (other.holds(location) and other_kind is not Writes.FOLDER):
                raise LildaskError(
                    f"The outputs {other} and {location} overlap. Give each a path of its own."
                )


def _exists(word: str) -> bool:
    from lildask.store.location import Location

    try:
        return Path(Location.of(word).address).exists()
    except (OSError, ValueError, RuntimeError):  # text that no path could be
        return False


def _sources_of(datasets: Sequence[Any]) -> list[str]:
    return [path for own in datasets for path in getattr(own, "attrs", {}).get("sources", ())]


def _picture_format(file: "Location") -> str:
    ending = Path(file.name).suffix[1:].lower()
    if ending not in _PICTURE_FORMATS:
        raise LildaskError(f"--plot must end in .png, .pdf or .svg, not {file.name}.")
    return ending


def command(*, computes: bool = True) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a command of a function whose first parameter is a `Job`.

    Options that are annotated with `Writes` are checked before it is called, and bring
    ``--overwrite``. A command that `computes` gets the options of the cluster. A parameter
    called `resume` tells the job too.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        _, *own = inspect.signature(function).parameters.values()
        outputs = {p.name: kind for p in own if (kind := _mark(p, Writes))}
        shared: list[tuple[str, Any, Any]] = [("overwrite", Overwrite, False)] if outputs else []
        if computes:
            shared += [(name, option, None) for name, option in _CLUSTER_OPTIONS.items()]

        @wraps(function)
        def run(**given: Any) -> None:
            overwrite = given.pop("overwrite", False)
            cluster_options = {name: given.pop(name, None) for name in _CLUSTER_OPTIONS}
            words = [word for p in own if p.name not in outputs for word in _words(given[p.name])]
            operands = [w for p in own if _mark(p, ArgumentInfo) for w in _words(given[p.name])]
            # The name of a model or a method may be that of a store too, but not with this ending.
            operands += [word for word in words if word.rstrip("/").endswith(".zarr")]
            with _saying_if_interrupted(), ExitStack() as exits:
                job = Job(overwrite, given.get("resume", False), cluster_options, exits, words)
                for name, kind in outputs.items():
                    if given[name] is not None:
                        _check_operands(kind, given[name], operands)
                        job.will_write(kind, given[name])
                function(job, **given)

        added = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=option
            )
            for name, option, default in shared
        ]
        parameters = [*own, *added]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


_CLUSTER_OPTIONS = {"scheduler": Scheduler, "scheduler_file": SchedulerFile, "cores": Cores}


@contextmanager
def _saying_if_interrupted() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        complain(
            "Interrupted. Nothing unfinished is marked complete; "
            "a fit or a forecast goes on with --resume."
        )
        raise typer.Exit(143 if isinstance(stop, Terminated) else 130) from None


def _check_operands(kind: Writes, target: str, operands: Sequence[str]) -> None:
    """First, so that nobody is told to pass --overwrite for what is an input."""
    from lildask.store import outputs
    from lildask.store.location import Location

    if kind is Writes.STORE:
        outputs.check_spares(Location.of(target), operands)
    elif kind is Writes.FOLDER:
        outputs.check_folder(Location.of(target), operands)


def _mark(parameter: inspect.Parameter, kind: type) -> Any:
    marks = getattr(parameter.annotation, "__metadata__", ())
    return next((mark for mark in marks if isinstance(mark, kind)), None)


def _words(value: Any) -> list[str]:
    values = value if isinstance(value, list | tuple) else [value]
    return [str(own) for own in values if isinstance(own, str | Path) and str(own)]
