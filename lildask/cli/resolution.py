"""The commands that change the nside or the beam."""

from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import Inputs, Instrument, Job, Stokes, Store, Zarr, command
from lildask.cli.operands import SubtractCib


@command()
def degrade(
    job: Job,
    store: Store,
    nside: Annotated[int, typer.Option(help="The coarser nside.")],
    zarr: Zarr,
) -> None:
    """Average a fit, maps or a mask down to larger pixels."""
    import lildask
    from lildask.store.read import open_store

    job.write("Degrading", lildask.degrade(open_store(store), nside=nside), zarr)


@command()
def rebeam(
    job: Job,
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
    from_fwhm: Annotated[
        str | None, typer.Option(help="The present beam of a fit that states none.")
    ] = None,
    instrument: Instrument = None,
    stokes: Stokes = None,
    subtract_cib: SubtractCib = None,
) -> None:
    """Smooth or sharpen channels to a common beam, or smooth a fit's maps."""
    import lildask
    from lildask.inputs.maps import open_inputs
    from lildask.inputs.paths import Folder
    from lildask.store.read import open_store

    data = open_store(inputs[0]) if len(inputs) == 1 and Folder().holds_store(inputs[0]) else None
    if data is None or data.attrs["kind"] != "fit":
        data, notes = open_inputs(
            inputs, instrument=instrument, stokes=stokes, subtract_cib=subtract_cib
        )
        common.print_channels(data, notes)
    options: dict[str, Any] = {"channels": channel or None, "lmax": lmax, "preset": preset}
    changed = lildask.rebeam(data, fwhm=fwhm, from_fwhm=from_fwhm, **options)
    job.write("Rebeaming", changed, zarr)
