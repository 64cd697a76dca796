"""The commands that change the nside or the beam."""

from typing import Annotated

import typer

from lildask.cli import common
from lildask.cli.common import (
    Cores,
    Inputs,
    Instrument,
    Overwrite,
    Scheduler,
    SchedulerFile,
    Stokes,
    Store,
    Zarr,
)
from lildask.cli.operands import SubtractCib


def degrade(
    store: Store,
    nside: Annotated[int, typer.Option(help="The coarser nside.")],
    zarr: Zarr,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Average a fit, maps or a mask down to larger pixels."""
    import lildask
    from lildask.store.read import open_store

    coarse = lildask.degrade(open_store(store), nside=nside)
    location = common.destination(zarr, coarse, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Degrading", coarse, location, overwrite)


def rebeam(
    inputs: Inputs,
    zarr: Zarr,
    fwhm: Annotated[str | None, typer.Option(help="The new beam, such as 5arcmin.")] = None,
    channel: Annotated[
        list[str] | None, typer.Option(help="Change only this channel. May be repeated.")
    ] = None,
    lmax: Annotated[
        int | None, typer.Option(help="Cut the changed channels at this multipole.")
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option(help="paper: HFI to 5′, 100 and 143 GHz cut at 2800, LFI as it is."),
    ] = None,
    instrument: Instrument = None,
    stokes: Stokes = None,
    subtract_cib: SubtractCib = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Smooth or sharpen channels to a common beam."""
    import lildask
    from lildask.inputs.maps import open_inputs

    maps, notes = open_inputs(
        inputs, instrument=instrument, stokes=stokes, subtract_cib=subtract_cib
    )
    common.print_channels(maps, notes)
    changed = lildask.rebeam(maps, fwhm=fwhm, channels=channel or None, lmax=lmax, preset=preset)
    location = common.destination(zarr, changed, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Rebeaming", changed, location, overwrite)
