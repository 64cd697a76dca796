"""The command line: parse, call the library, print. Heavy libraries load inside the commands."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from lildask._version import __version__
from lildask.cli import (
    demo,
    files,
    fit,
    forecast,
    judge,
    masks,
    resolution,
    simulate,
    spectra,
    weights,
)
from lildask.cli.common import Terminated, complain, say
from lildask.errors import LildaskError, LildaskWarning

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    simulate.simulate,
    files.ingest,
    fit.fit,
    weights.apply_weights,
    forecast.measure_r,
    forecast.forecast,
    resolution.rebeam,
    resolution.degrade,
    masks.find_sources,
    masks.mask,
    spectra.spectrum,
    judge.compare,
    judge.report,
    judge.pixel,
    files.export,
    files.info,
):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        say(f"lildask {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Separate the CMB and the Galactic foregrounds in every pixel (LIL, Khatri 2015)."""


def _show_warning(message: Warning | str, category: type[Warning], *where: Any) -> None:
    if issubclass(category, LildaskWarning):
        complain(f"Warning: {message}")
    elif "already in use" not in str(message):  # the dashboard's other port is printed anyway
        complain(f"{category.__name__}: {message}")


def _terminate(number: int, frame: object) -> None:
    """Stop as for Ctrl-C, so that locks are released. A pod's first process would ignore it."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second must not cut the clean-up short
    raise Terminated


def main() -> None:
    """A user's mistake is a short message and exit status 2."""
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every terminal has χ² and µ
    # dask supplies the threads, and idle BLAS threads would spin beside them.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Imports and graphs make millions of objects that live on: frequent collection is waste.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, _terminate)
    try:
        app(prog_name="lildask")
    except LildaskError as error:
        if os.environ.get("LILDASK_DEBUG"):
            raise
        complain(f"Error: {error}")
        sys.exit(2)
