"""The commands that make maps and fits."""

import time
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
    Zarr,
    say,
)
from lildask.errors import LildaskError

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
    from lildask.cli.analyse import write_report
    from lildask.io.export import check_output_file

    sky, html = lildask.simulate(_DEMO_NSIDE, seed=1), out / "report.html"
    stores = [
        common.destination(str(out / name), sky, overwrite) for name in ("sky.zarr", "fit.zarr")
    ]
    check_output_file(html, [], overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Simulating", sky, stores[0], overwrite)
        sky = lildask.open_maps(stores[0].address)
        fitted = _run_fit(cluster, lildask.fit(sky), stores[1], overwrite, False, time.monotonic())
        write_report(cluster, fitted, html, truth=sky, mask=None)


def simulate(
    nside: Annotated[int, typer.Option(help="A power of 2.")] = 256,
    seed: Annotated[int, typer.Option(help="The same seed gives the same sky.")] = 0,
    zarr: Annotated[str | None, typer.Option(help="The maps store to write.")] = None,
    fits: Annotated[
        Path | None, typer.Option(help="A folder for files in the archive's layout.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Obey the lil model exactly.")] = False,
    noise: Annotated[bool, typer.Option(help="Add the noise.")] = True,
    stokes: Stokes = None,
    beams: Annotated[bool, typer.Option("--beams", help="Smooth by each channel's beam.")] = False,
    coarse_lfi: Annotated[
        bool, typer.Option("--coarse-lfi", help="LFI at half the nside.")
    ] = False,
    splits: Annotated[bool, typer.Option("--splits", help="Add half-rings and hits.")] = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Make a sky like Planck's, with its truth."""
    import lildask
    from lildask.io.export import plan_files, write_fits

    if not (zarr or fits):
        raise LildaskError("Say where the sky goes, with --zarr, --fits or both.")
    options: dict[str, Any] = {"seed": seed, "exact": exact, "noise": noise, "beams": beams}
    options |= {"coarse_lfi": coarse_lfi, "splits": splits}
    sky = lildask.simulate(nside, stokes=stokes or "I", **options)
    location = zarr and common.destination(zarr, sky, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        if location:
            common.write(cluster, "Simulating", sky, location, overwrite)
            sky = lildask.open_maps(location.address)
        if fits:
            # The archive's files have intensity too.
            parts = [lildask.simulate(nside, **options), sky] if "stokes" in sky.dims else [sky]
            run = cluster.runner("Writing FITS")
            paths = write_fits(plan_files(*parts), sky, fits, overwrite=overwrite, run=run)
            say(f"Wrote {len(paths)} files to {fits}")


def ingest(
    inputs: Inputs,
    zarr: Zarr,
    instrument: Instrument = None,
    stokes: Stokes = None,
    nside: Nside = None,
    model: Annotated[str | None, typer.Option(help="Keep only the bands of this model.")] = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Convert frequency maps to a maps store, in K_CMB and NESTED order."""
    from lildask.inputs import open_inputs

    maps, notes = open_inputs(
        inputs, instrument=instrument, stokes=stokes, nside=nside, model=model
    )
    common.print_channels(maps, notes)
    location = common.destination(zarr, maps, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Reading", maps, location, overwrite)


def fit(
    inputs: Inputs,
    zarr: Zarr,
    instrument: Instrument = None,
    model: ModelName = None,
    select: Annotated[
        bool, typer.Option(help="Keep CO and the like only where χ² asks for them.")
    ] = True,
    threshold: Annotated[
        float | None,
        typer.Option(min=0, help="The Δχ² that selection asks for. Default: 2.7 for CO."),
    ] = None,
    method: Annotated[
        str, typer.Option(help="bounded, or paper for section 2 to the letter.")
    ] = "bounded",
    engine: Annotated[str, typer.Option(help="auto, numba or numpy.")] = "auto",
    index_nside: Annotated[
        int | None, typer.Option(help="Share indices over pixels of this nside.")
    ] = None,
    splits: Annotated[
        bool, typer.Option(help="Fit the two halves too, if the maps have them.")
    ] = True,
    stokes: Stokes = None,
    nside: Nside = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Finish an interrupted run.")] = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Separate the CMB and the foregrounds in every pixel."""
    started = time.monotonic()
    from lildask import fitting
    from lildask.inputs import open_inputs

    if threshold is not None and not select:
        raise LildaskError("--threshold has no effect with --no-select. Give one of them.")
    settings: dict[str, Any] = {"select": select if threshold is None else threshold}
    settings |= {"method": method, "engine": engine, "index_nside": index_nside}
    maps, notes = open_inputs(
        inputs, instrument=instrument, stokes=stokes, nside=nside, model=model, for_fit=settings
    )
    common.print_channels(maps, notes)
    planned = fitting.fit(maps, splits=splits, **settings)
    location = common.destination(zarr, planned, overwrite, resume)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        _run_fit(cluster, planned, location, overwrite, resume, started)


def _run_fit(
    cluster: Any, planned: Any, location: Any, overwrite: bool, resume: bool, started: float
) -> Any:
    import lildask
    from lildask.analysis.summary import judge_chi2, summarise

    settings = planned.attrs["settings"]
    say(
        "Model {name}, method {method}, engine {engine}.".format(
            **planned.attrs["model"], **settings
        )
    )
    if settings["engine"] == "numba" and cluster.client.cluster is not None:
        from lildask.solver.warm_up import warm_up

        # Once here, so that worker processes find it in the cache.
        warm_up(
            patches=(settings["index_nside"] or planned.attrs["nside"]) < planned.attrs["nside"],
            announce=say,
        )
    common.write(cluster, "Fitting", planned, location, overwrite, resume)
    fitted = lildask.open_fit(location.address)
    (summary,) = cluster.compute("Summing up", summarise(fitted))
    say(
        f"Fitted {int(summary['fitted']):,} of {int(summary['pixels']):,} pixels "
        f"in {time.monotonic() - started:.1f} s."
    )
    say(
        f"Mean χ² {float(summary['mean_chi2']):,.2f}, "
        f"for {float(summary['mean_dof']):.3g} degrees of freedom."
    )
    for name, share in zip(summary["component"].values, summary["share_with"].values, strict=True):
        say(f"Share with {name}: {share:.1%}.")
    for flag in ("channel_missing", "not_converged"):
        if count := int(summary["flagged"].sel(flag=flag)):
            say(f"Flagged {flag}: {count:,} pixels.")
    if not summary["fitted"]:
        common.ERRORS.print(
            "Warning: no pixel had enough valid channels. Check the maps' noise and coverage."
        )
    elif judge_chi2(fitted, summary)[0] in ("high", "low"):
        say("That is not what a right model and noise give. `lildask report` shows where.")
    return fitted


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
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Smooth or sharpen channels to a common beam."""
    import lildask
    from lildask.inputs import open_inputs

    maps, notes = open_inputs(inputs, instrument=instrument, stokes=stokes)
    common.print_channels(maps, notes)
    changed = lildask.rebeam(maps, fwhm=fwhm, channels=channel or None, lmax=lmax, preset=preset)
    location = common.destination(zarr, changed, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Rebeaming", changed, location, overwrite)
