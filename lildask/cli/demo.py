"""The command that shows the whole job on a small sky."""

import time
from pathlib import Path
from typing import Annotated

import typer

from lildask.cli import common
from lildask.cli.common import (
    Cores,
    Overwrite,
    Scheduler,
    SchedulerFile,
)
from lildask.cli.fit import run_fit

_DEMO_NSIDE = 128


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("lildask-demo"),
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Simulate a small sky, fit it, and write a report."""
    import lildask
    from lildask.cli.judge import write_report
    from lildask.store.fits_export import check_output_file

    sky, html = lildask.simulate(_DEMO_NSIDE, seed=1), out / "report.html"
    stores = [
        common.destination(str(out / name), sky, overwrite) for name in ("sky.zarr", "fit.zarr")
    ]
    check_output_file(html, [], overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Simulating", sky, stores[0], overwrite)
        sky = lildask.open_maps(stores[0].address)
        fitted = run_fit(cluster, lildask.fit(sky), stores[1], overwrite, False, time.monotonic())
        write_report(cluster, fitted, html, truth=sky, maps=sky, mask=None)
