"""The command that shows the whole job on a small sky."""

import time
from typing import Annotated

import typer

from lildask.cli.common import Job, Writes, command
from lildask.cli.fit import run_fit
from lildask.cli.judge import write_report

_DEMO_NSIDE = 128


@command()
def demo(
    job: Job,
    out: Annotated[
        str, Writes.FOLDER, typer.Option(help="The folder for the results.")
    ] = "lildask-demo",
) -> None:
    """Simulate a small sky, fit it, and write a report."""
    import lildask

    names = ("sky.zarr", "fit.zarr", "report.html")
    sky_store, fit_store, html = (f"{out.rstrip('/')}/{name}" for name in names)
    job.will_write(Writes.STORE, sky_store)
    job.will_write(Writes.STORE, fit_store)
    job.will_write(Writes.FILE, html)
    job.write("Simulating", lildask.simulate(_DEMO_NSIDE, seed=1), sky_store)
    sky = lildask.open_maps(sky_store)
    fitted = run_fit(job, lildask.fit(sky), fit_store, time.monotonic())
    write_report(job, fitted, html, truth=sky, maps=sky, mask=None)
