"""The command that fits."""

import time
from contextlib import suppress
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
from lildask.cli.operands import MaskColumn, SubtractCib
from lildask.errors import LildaskError

IndexNside = Annotated[
    str | None,
    typer.Option(
        metavar="N | INDEX=N,...",
        help="Share all indices over the pixels of one nside, or each over its own patches, as in "
        "dust_beta=64,dust_temperature=labels.fits,sync_beta=0. 0 is the whole sky.",
    ),
]


def parse_index_nside(text: str | None, ordering: str | None = None) -> Any:
    """`fit`'s `index_nside`, from the option's text. `ordering` is that of its label files."""
    if text is None:
        return None
    if "=" not in text:
        return _layout(text, ordering)
    layouts = {}
    for entry in text.split(","):
        index, _, layout = (part.strip() for part in entry.partition("="))
        if not index or not layout or index in layouts:
            raise LildaskError(
                f"Cannot read {entry!r} in --index-nside. Name each index once, as in "
                "dust_beta=64,dust_temperature=labels.fits,sync_beta=0."
            )
        layouts[index] = _layout(layout, ordering)
    return layouts


def _layout(text: str, ordering: str | None) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _file(text, ordering=ordering)


def _file(path: str | None, **options: str | None) -> Any:
    stated = {key: value for key, value in options.items() if value is not None}
    return {"file": path, **stated} if path and stated else path


def fit(
    inputs: Inputs,
    zarr: Zarr,
    instrument: Instrument = None,
    model: ModelName = None,
    select: Annotated[
        bool | None,
        typer.Option(help="Keep CO and the like only where χ² asks for them. Default: yes."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(min=0, help="The Δχ² that selection asks for. Default: 2.7 for CO."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            help="bounded (the default); multiscale, for channels of different beams; "
            "or paper, for section 2 to the letter."
        ),
    ] = None,
    fwhm: Annotated[
        str | None, typer.Option(help="The output beam of --method multiscale, such as 5arcmin.")
    ] = None,
    engine: Annotated[str | None, typer.Option(help="auto (the default), numba or numpy.")] = None,
    index_nside: IndexNside = None,
    mask: Annotated[
        str | None,
        typer.Option(help="A mask store or a FITS mask: only pixels above 0 are fitted."),
    ] = None,
    mask_column: MaskColumn = None,
    ordering: Annotated[
        str | None, typer.Option(help="ring or nested, for a mask or label file that states none.")
    ] = None,
    splits: Annotated[
        bool | None,
        typer.Option(help="Fit the two halves too, if the maps have them. Default: yes."),
    ] = None,
    stokes: Stokes = None,
    nside: Nside = None,
    subtract_cib: SubtractCib = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Finish an interrupted run.")] = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Separate the CMB and the foregrounds in every pixel."""
    started = time.monotonic()
    from lildask.inputs.maps import open_inputs
    from lildask.separation import fit

    if threshold is not None and select is False:
        raise LildaskError("--threshold has no effect with --no-select. Give one of them.")
    settings: dict[str, Any] = {"select": select if threshold is None else threshold}
    settings |= {"method": method, "engine": engine, "fwhm": fwhm, "splits": splits}
    settings["index_nside"] = parse_index_nside(index_nside, ordering)
    settings["mask"] = _file(mask, column=mask_column, ordering=ordering)
    maps, notes = open_inputs(
        inputs,
        instrument=instrument,
        stokes=stokes,
        nside=nside,
        model=model,
        subtract_cib=subtract_cib,
        for_fit=settings,
    )
    common.print_channels(maps, notes)
    planned = fit.fit(maps, **settings)
    location = common.destination(zarr, planned, overwrite, resume)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        run_fit(cluster, planned, location, overwrite, resume, started)


def run_fit(
    cluster: Any, planned: Any, location: Any, overwrite: bool, resume: bool, started: float
) -> Any:
    import lildask
    from lildask.analysis.summary import judge_chi2, summarise

    settings = planned.attrs["settings"]
    _say_settings(planned)
    if settings.get("engine") == "numba" and cluster.client.cluster is not None:
        from lildask.schema.patches import shared_indices
        from lildask.solver.warm_up import warm_up

        # Once here, so that worker processes find it in the cache.
        warm_up(patches=bool(shared_indices(planned)), announce=say, method=settings["method"])
    summary = common.write(
        cluster, "Fitting", planned, location, overwrite, resume, alongside=summarise(planned)
    )
    fitted = lildask.open_fit(location.address)
    if summary is None:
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


def _say_settings(planned: Any) -> None:
    from lildask.schema.patches import describe

    settings = planned.attrs["settings"]
    engine = f", engine {settings['engine']}" if "engine" in settings else ""
    say(f"Model {planned.attrs['model']['name']}, method {settings['method']}{engine}.")
    for index, patches in describe(planned).items():
        say(f"{index} is shared over {patches}.")
    if settings["method"] == "multiscale":
        beam = next(a.attrs["fwhm_arcmin"] for a in planned.values() if "fwhm_arcmin" in a.attrs)
        say(f"The output beam is {beam:.4g} arcmin. --fwhm chooses another.")
