"""The commands that measure and forecast r."""

from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import Html, Inputs, Job, Resume, Zarr, command, say
from lildask.cli.fit import from_flag
from lildask.cli.operands import MaskColumn
from lildask.cli.simulate import Knee, KneeSlope
from lildask.errors import LildaskError


def _option(text: str, **details: Any) -> Any:
    return typer.Option(help=text, show_default=False, **details)


_PATCHES = "auto | N | INDEX=N,..."
Instrument = Annotated[str | None, _option("litebird or so-sat.")]
ModelName = Annotated[str | None, typer.Option("--model", help="A preset, such as dust-sync.")]
Mask = Annotated[str | None, _option("An apodised mask: a store or FITS.")]
Ordering = Annotated[str | None, _option("RING or NESTED, for a mask or labels that state none.")]
Marginalize = Annotated[bool | None, _option("Fit leftover foreground beside r.")]
Lensing = Annotated[float | None, _option("The share of lensing's BB that is left. Default: 1.")]
Lmin = Annotated[int | None, _option("Default: 2, or 30 on a small sky.")]
Lmax = Annotated[int | None, _option("Default: twice the nside, at most 260.")]
BinWidth = Annotated[int | None, _option("Default: 10.")]
Simulations = Annotated[
    int | None, _option("The skies that give the noise bias and σ. Default: 40.")
]
Seed = Annotated[int | None, _option("Of the simulated CMB and noise. Default: 0.")]
NoiseSpectrum = Annotated[
    str | None, _option("A text file of ℓ and N_ℓ in K_CMB², for all channels or for each.")
]
Transfer = Annotated[
    str | None, _option("A text file of ℓ and the share of the power that filtering leaves.")
]
#: The arguments of a command that its function does not take as they are.
_OF_THE_COMMAND = ("job", "inputs", "zarr", "html", "resume", "mask_column", "ordering")


@command()
def measure_r(
    job: Job,
    inputs: Inputs,
    zarr: Zarr,
    html: Html = None,
    instrument: Instrument = None,
    nside: Annotated[int | None, _option("Regrade to this first.")] = None,
    model: ModelName = None,
    index_nside: Annotated[
        str | None, _option("The patches of the indices, as for fit.", metavar=_PATCHES)
    ] = None,
    mask: Mask = None,
    mask_column: MaskColumn = None,
    ordering: Ordering = None,
    marginalize: Marginalize = None,
    lensing: Lensing = None,
    lmin: Lmin = None,
    lmax: Lmax = None,
    bin_width: BinWidth = None,
    noise_simulations: Simulations = None,
    seed: Seed = None,
    splits: Annotated[
        bool | None, _option("Cross the two halves, if the maps have them. Default: yes.")
    ] = None,
    noise_maps: Annotated[
        list[str] | None, _option("A store or run file of noise alone. Repeat it for each draw.")
    ] = None,
    knee: Knee = None,
    knee_slope: KneeSlope = None,
    noise_spectrum: NoiseSpectrum = None,
    transfer: Transfer = None,
    pixel_window: Annotated[
        bool | None, _option("The pixels are averages. Default: only if lildask degraded them.")
    ] = None,
    resume: Resume = False,
) -> None:
    """Measure r in observed Q and U, with its limit and a test for leftover foreground."""
    options = _options(dict(locals()))
    from lildask import forecasting
    from lildask.report.forecast import measurement_html, measurement_verdicts

    options["index_nside"] = from_flag("index_nside", index_nside, ordering=ordering)
    options["noise_maps"] = noise_maps or None
    maps = _open(inputs, options.pop("instrument"), options.pop("nside"))
    job.write("Simulations", forecasting.measure_r(maps, **options), zarr)
    (found,) = job.compute("Reading", forecasting.open_measurement(zarr).drop_vars("simulations"))
    for _, headline, text in measurement_verdicts(found):
        say(f"{headline} {text}")
    if html:
        say(f"Wrote {job.save(html, measurement_html(found))}")


@command()
def forecast(
    job: Job,
    zarr: Zarr,
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[INPUT...]",
            help="Q and U of the Galaxy, with the noise to draw: a maps store, FITS files or a "
            "run file. Default: the simulated Galaxy, seen by --instrument.",
        ),
    ] = None,
    html: Html = None,
    r: Annotated[
        float | None, typer.Option("--r", help="Of the simulated CMB. Default: 0.")
    ] = None,
    realizations: Annotated[int | None, _option("How many skies. Default: 100.")] = None,
    seed: Seed = None,
    instrument: Instrument = None,
    nside: Annotated[int | None, _option("Regrade to this, or simulate at it.")] = None,
    model: ModelName = None,
    method: Annotated[str | None, _option("As for fit. Default: bounded.")] = None,
    index_nside: Annotated[
        list[str] | None,
        _option(
            "The patches of the indices, as for fit. Repeat it to compare several.",
            metavar=_PATCHES,
        ),
    ] = None,
    mask: Mask = None,
    mask_column: MaskColumn = None,
    ordering: Ordering = None,
    marginalize: Marginalize = None,
    lensing: Lensing = None,
    gain_error: Annotated[float | None, _option("The σ of each gain, such as 0.01.")] = None,
    angle_error: Annotated[
        str | None, _option("The σ of each polarization angle, such as 0.2deg.")
    ] = None,
    lmin: Lmin = None,
    lmax: Lmax = None,
    bin_width: BinWidth = None,
    noise_simulations: Simulations = None,
    knee: Knee = None,
    knee_slope: KneeSlope = None,
    noise_spectrum: NoiseSpectrum = None,
    transfer: Transfer = None,
    galaxy: Annotated[
        str | None, _option("The variable that is the Galaxy, such as signal or true_foreground.")
    ] = None,
    beamed: Annotated[bool | None, _option("The input is smoothed by its beams already.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish a run, or add realizations to one.")
    ] = False,
) -> None:
    """Forecast the bias and the error of r, from many simulated skies."""
    options = _options(dict(locals()))
    from lildask.forecasting import open_forecast
    from lildask.report.forecast import comparison_table, forecast_html, summarise

    layouts = {
        text: from_flag("index_nside", text, ordering=ordering) for text in index_nside or ()
    }
    options["index_nside"] = next(iter(layouts.values())) if len(layouts) == 1 else None
    if len(layouts) > 1:
        options["compare"] = {
            f"nside {text}" if text.isdecimal() else text: {"index_nside": own}
            for text, own in layouts.items()
        }
    job.write("Realizations", _lazy_forecast(inputs or [], options), zarr)
    (found,) = job.compute("Reading", open_forecast(zarr))
    summaries = summarise(found)
    if len(summaries) == 1:
        say(summaries[0].headline())
        say(summaries[0].words())
    else:
        say("1000 r:")
        common.print_table(*comparison_table(summaries))
    if html:
        say(f"Wrote {job.save(html, forecast_html(found))}")


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """For the function, from the command's arguments."""
    if given["mask_column"] and not given["mask"]:
        raise LildaskError("--mask-column needs --mask.")
    mask = from_flag("mask", given["mask"], column=given["mask_column"], ordering=given["ordering"])
    return {name: own for name, own in given.items() if name not in _OF_THE_COMMAND} | {
        "mask": mask
    }


def _lazy_forecast(inputs: list[str], options: dict[str, Any]) -> Any:
    from lildask.forecasting import forecast
    from lildask.inputs.run_file import forecast_without_maps

    of_run_file = forecast_without_maps(inputs)
    if inputs and of_run_file is None:
        maps = _open(inputs, options.pop("instrument"), options.pop("nside"))
        return forecast(maps, **options)
    given = {key: value for key, value in options.items() if value is not None}
    return forecast(**(of_run_file or {}) | given)


def _open(inputs: list[str], instrument: str | None, nside: int | None) -> Any:
    from lildask.inputs.maps import open_inputs
    from lildask.inputs.paths import Folder

    # A store has its own Stokes parameters, and is refused later if they are not Q and U.
    stokes = None if Folder().holds_store(inputs[0]) else "QU"
    maps, notes = open_inputs(inputs, instrument=instrument, stokes=stokes, nside=nside)
    common.print_channels(maps, notes)
    return maps
