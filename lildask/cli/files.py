"""The commands that read, describe and export files."""

from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import (
    Inputs,
    Instrument,
    Job,
    ModelName,
    Nside,
    Stokes,
    Store,
    Writes,
    Zarr,
    command,
    say,
)
from lildask.cli.operands import SubtractCib


@command()
def export(
    job: Job,
    store: Store,
    fits: Annotated[str, Writes.FOLDER, typer.Option(help="The folder to write, by path or URL.")],
) -> None:
    """Write a store as HEALPix FITS files."""
    from lildask.store.read import open_store

    job.export(fits, open_store(store))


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
    from lildask.inputs.paths import Folder
    from lildask.report.tables import channel_table, settings_table
    from lildask.store.read import open_store

    if len(inputs) > 1 or not Folder().holds_store(inputs[0]):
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


@command()
def ingest(
    job: Job,
    inputs: Inputs,
    zarr: Zarr,
    instrument: Instrument = None,
    stokes: Stokes = None,
    nside: Nside = None,
    model: Annotated[str | None, typer.Option(help="Keep only the bands of this model.")] = None,
    subtract_cib: SubtractCib = None,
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
    job.write("Reading", maps, zarr)
