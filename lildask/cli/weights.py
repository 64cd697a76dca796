"""The command that applies a fit's weights to other maps."""

from typing import Annotated

import typer

from lildask.cli.common import Instrument, Job, Zarr, command
from lildask.cli.operands import SubtractCib
from lildask.errors import unknown


@command()
def apply_weights(
    job: Job,
    fit: Annotated[str, typer.Argument(help="The fit's store.")],
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="The maps that were fitted, as for `lildask fit`."),
    ],
    to: Annotated[
        list[str],
        typer.Option(help="The other maps: a store, a folder, a run file, or each FITS file."),
    ],
    zarr: Zarr,
    variable: Annotated[
        str, typer.Option(help="What to take from them, such as a simulation's true_foreground.")
    ] = "signal",
    instrument: Instrument = None,
    subtract_cib: SubtractCib = None,
) -> None:
    """Pass other maps of the same channels through the linear weights that a fit found."""
    import lildask
    from lildask.inputs.maps import open_inputs
    from lildask.inputs.paths import Folder
    from lildask.separation import weights

    fitted = lildask.open_fit(fit)
    like = weights.like_fit(fitted)
    maps, _ = open_inputs(inputs, instrument=instrument, subtract_cib=subtract_cib, **like)
    if not Folder().holds_store(to[0]):
        like |= {"instrument": instrument, "subtract_cib": False}
    other, _ = open_inputs(to, **like)
    skies = [str(name) for name, array in other.items() if array.dims == other["signal"].dims]
    if variable not in skies:
        raise unknown("variable", variable, (name for name in skies if name != "variance"))
    planned = weights.apply_weights(fitted, maps, to=other.assign(signal=other[variable]))
    job.reads(fitted, maps, other)
    job.write("Weighting", planned, zarr)
