"""The command that forecasts r."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import Cores, Overwrite, Scheduler, SchedulerFile, Zarr, say
from lildask.cli.fit import from_flag
from lildask.cli.operands import MaskColumn
from lildask.cli.simulate import Knee, KneeSlope
from lildask.errors import LildaskError


def _whole(text: str) -> Any:
    return typer.Option(help=text, show_default=False)


def forecast(
    zarr: Zarr,
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[INPUT...]",
            help="Q and U of the Galaxy, with the noise to draw: a maps store, FITS files or a "
            "run file. Default: the simulated Galaxy, seen by --instrument.",
        ),
    ] = None,
    html: Annotated[Path | None, typer.Option(help="The page to write.")] = None,
    r: Annotated[
        float | None, typer.Option("--r", help="Of the simulated CMB. Default: 0.")
    ] = None,
    realizations: Annotated[int | None, _whole("How many skies. Default: 100.")] = None,
    seed: Annotated[int | None, _whole("Of the CMB and the noise. Default: 0.")] = None,
    instrument: Annotated[str | None, typer.Option(help="litebird or so-sat.")] = None,
    nside: Annotated[int | None, _whole("Regrade to this, or simulate at it.")] = None,
    model: Annotated[str | None, typer.Option(help="A preset, such as dust-sync.")] = None,
    index_nside: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N | INDEX=N,...",
            help="The patches of the indices, as for fit. Repeat it to compare several.",
        ),
    ] = None,
    mask: Annotated[str | None, typer.Option(help="An apodised mask: a store or FITS.")] = None,
    mask_column: MaskColumn = None,
    ordering: Annotated[
        str | None, typer.Option(help="RING or NESTED, for a mask or labels that state none.")
    ] = None,
    marginalize: Annotated[
        bool | None, typer.Option(help="Fit a foreground residual beside r.")
    ] = None,
    lmin: Annotated[int | None, _whole("Default: 2, or 30 on a small sky.")] = None,
    lmax: Annotated[int | None, _whole("Default: twice the nside, at most 260.")] = None,
    bin_width: Annotated[int | None, _whole("Default: 10.")] = None,
    noise_simulations: Annotated[
        int | None, _whole("The skies that give the noise bias and σ. Default: 40.")
    ] = None,
    knee: Knee = None,
    knee_slope: KneeSlope = None,
    beamed: Annotated[
        bool | None, typer.Option(help="The input is smoothed by its beams already.")
    ] = None,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish a run, or add realizations to one.")
    ] = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Forecast the bias and the error of r, from many simulated skies."""
    from lildask.forecasting import open_forecast

    if mask_column and not mask:
        raise LildaskError("--mask-column needs --mask.")
    stated = {
        key: value for key, value in (("column", mask_column), ("ordering", ordering)) if value
    }
    options: dict[str, Any] = {"mask": {"file": mask, **stated} if mask and stated else mask}
    options |= {"model": model}
    options |= {"r": r, "realizations": realizations, "seed": seed, "marginalize": marginalize}
    options |= {"lmin": lmin, "lmax": lmax, "bin_width": bin_width, "beamed": beamed}
    options |= {"noise_simulations": noise_simulations, "knee": knee, "knee_slope": knee_slope}
    layouts = {
        text: from_flag("index_nside", text, ordering=ordering) for text in index_nside or ()
    }
    if len(layouts) > 1:
        options["compare"] = {
            f"nside {text}" if text.isdecimal() else text: {"index_nside": own}
            for text, own in layouts.items()
        }
    else:
        options["index_nside"] = next(iter(layouts.values()), None)
    planned = _plan(inputs or [], {"instrument": instrument, "nside": nside}, options)
    location = common.destination(zarr, planned, overwrite, resume)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Realizations", planned, location, overwrite, resume)
        (found,) = cluster.compute("Reading", open_forecast(location.address))
    _print_results(found)
    if html:
        from lildask.report.forecast import forecast_html

        common.save_file(html, forecast_html(found).encode())
        say(f"Wrote {html}")


def _plan(inputs: list[str], source: dict[str, Any], options: dict[str, Any]) -> Any:
    from lildask.forecasting import forecast
    from lildask.inputs.run_file import forecast_without_maps

    of_run_file = forecast_without_maps(inputs)
    if inputs and of_run_file is None:
        return forecast(_open(inputs, **source), **options)
    given = {key: value for key, value in (source | options).items() if value is not None}
    return forecast(**(of_run_file or {}) | given)


def _open(inputs: list[str], instrument: str | None, nside: int | None) -> Any:
    from lildask.inputs.maps import open_inputs
    from lildask.store.read import holds_store

    # A store has its own Stokes parameters, and the forecast says if they are not Q and U.
    stokes = None if holds_store(inputs[0]) else "QU"
    maps, notes = open_inputs(inputs, instrument=instrument, stokes=stokes, nside=nside)
    common.print_channels(maps, notes)
    return maps


def _print_results(found: Any) -> None:
    from lildask.forecasting.summary import comparison_table, summarise

    summaries = summarise(found)
    if len(summaries) == 1:
        say(summaries[0].headline())
        say(summaries[0].words())
    else:
        say("1000 r:")
        common.print_table(*comparison_table(summaries))
