"""The commands that read, describe and export files."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import (
    Cores,
    Inputs,
    Instrument,
    ModelName,
    Nside,
    Overwrite,
    Scheduler,
    SchedulerFile,
    Stokes,
    Store,
    Zarr,
    say,
)
from lildask.cli.operands import SubtractCib


def export(
    store: Store,
    fits: Annotated[Path, typer.Option(help="The folder to write to.")],
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Write a store as HEALPix FITS files."""
    from lildask.store.fits_export import plan_files, write_fits
    from lildask.store.read import open_store

    dataset = open_store(store)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        run = cluster.runner("Writing FITS")
        paths = write_fits(plan_files(dataset), dataset, fits, overwrite=overwrite, run=run)
    say(f"Wrote {len(paths)} files to {fits}")


def info(
    inputs: Inputs,
    instrument: Instrument = None,
    model: ModelName = None,
    stokes: Stokes = None,
    nside: Nside = None,
    subtract_cib: SubtractCib = None,
) -> None:
    """Say what a store holds, or what `fit` would understand of its input."""
    from lildask.inputs.maps import open_inputs
    from lildask.report.tables import channel_table, settings_table
    from lildask.store.read import holds_store, open_store

    if len(inputs) > 1 or not holds_store(inputs[0]):
        options: dict[str, Any] = {"instrument": instrument, "stokes": stokes, "nside": nside}
        common.print_channels(
            *open_inputs(inputs, model=model, subtract_cib=subtract_cib, for_fit={}, **options)
        )
        return
    dataset = open_store(inputs[0])
    say(f"A finished {dataset.attrs['kind']} store, in format {dataset.attrs['format_version']}.")
    common.print_table(*settings_table(dataset))
    if "bands" in dataset.attrs:
        say()
        common.print_table(*channel_table(dataset))
    say()
    rows = [
        (name, ", ".join(map(str, a.dims)), a.attrs.get("units", ""), a.attrs.get("long_name", ""))
        for name, a in dataset.items()
    ]
    common.print_table(("variable", "dimensions", "unit", "meaning"), rows)


def ingest(
    inputs: Inputs,
    zarr: Zarr,
    instrument: Instrument = None,
    stokes: Stokes = None,
    nside: Nside = None,
    model: Annotated[str | None, typer.Option(help="Keep only the bands of this model.")] = None,
    subtract_cib: SubtractCib = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Convert frequency maps to a maps store, in K_CMB and NESTED order."""
    from lildask.inputs.maps import open_inputs

    maps, notes = open_inputs(
        inputs,
        instrument=instrument,
        stokes=stokes,
        nside=nside,
        model=model,
        subtract_cib=subtract_cib,
    )
    common.print_channels(maps, notes)
    location = common.destination(zarr, maps, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Reading", maps, location, overwrite)
