"""The command that fits."""

import inspect
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from lildask.cli.common import (
    Inputs,
    Instrument,
    Job,
    Nside,
    Resume,
    Stokes,
    Zarr,
    command,
    complain,
    print_channels,
    say,
)
from lildask.cli.operands import MaskColumn, SubtractCib
from lildask.errors import LildaskError
from lildask.settings import OPTIONS, method_of, with_files


def flag(name: str) -> Any:
    """The annotation that makes a setting of `fit` an option of a command."""
    option = OPTIONS[name]
    text = option.flag_help or option.doc.replace("`", "")
    if option.can_cancel:
        text += " 'none' cancels a run file's."
    return Annotated[option.flag_type | None, typer.Option(help=text)]


def from_flag(name: str, given: Any, **of_files: str | None) -> Any:
    """A setting of `fit`, from its option. `of_files` is what is stated of the files it names."""
    if given is None:
        return None
    stated = {key: value for key, value in of_files.items() if value is not None}
    return with_files(name, OPTIONS[name].from_text(given), partial(_described, stated))


def _described(stated: dict[str, str], path: str) -> Any:
    return {"file": path, **stated} if stated else path


def _with_flags(function: Callable[..., None]) -> Callable[..., None]:
    """Show ``**flags`` as an option for each setting of `fit`."""
    *own, _ = inspect.signature(function).parameters.values()
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    flags = [inspect.Parameter(name, kind, default=None, annotation=flag(name)) for name in OPTIONS]
    parameters = [*own[:3], *flags, *own[3:]]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


@command()
@_with_flags
def fit(
    job: Job,
    inputs: Inputs,
    zarr: Zarr,
    threshold: Annotated[
        float | None,
        typer.Option(min=0, help="The Δχ² that selection asks for. Default: 2.7 for CO."),
    ] = None,
    trust_zero: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CHANNEL",
            help="Fit the zero levels, with this channel's known to be 0. May be repeated.",
        ),
    ] = None,
    mask_column: MaskColumn = None,
    ordering: Annotated[
        str | None, typer.Option(help="ring or nested, for a mask or label file that states none.")
    ] = None,
    instrument: Instrument = None,
    stokes: Stokes = None,
    nside: Nside = None,
    subtract_cib: SubtractCib = None,
    resume: Resume = False,
    **flags: Any,
) -> None:
    """Separate the CMB and the foregrounds in every pixel."""
    started = time.monotonic()
    import lildask
    from lildask.inputs.maps import open_inputs

    settings = {name: from_flag(name, given, ordering=ordering) for name, given in flags.items()}
    settings["mask"] = from_flag("mask", flags["mask"], column=mask_column, ordering=ordering)
    if threshold is not None:
        if settings["select"] is False:
            raise LildaskError("--threshold has no effect with --no-select. Give one of them.")
        settings["select"] = threshold
    if trust_zero:
        if settings["zero_levels"] not in (None, "fit"):
            raise LildaskError("--trust-zero goes with --zero-levels fit.")
        settings["zero_levels"] = {"trusted": trust_zero}
    maps, notes = open_inputs(
        inputs,
        instrument=instrument,
        stokes=stokes,
        nside=nside,
        model=settings["model"],
        subtract_cib=subtract_cib,
        for_fit=settings,
    )
    print_channels(maps, notes)
    run_fit(job, lildask.fit(maps, **settings), zarr, started)


def run_fit(job: Job, planned: Any, zarr: str, started: float) -> Any:
    """Write a lazy fit, say how it went, and return it as stored."""
    import lildask
    from lildask.analysis.summary import summarise

    settings = planned.attrs["settings"]
    job.reads(planned)
    _say_settings(planned)
    if settings["engine"] == "numba" and job.cluster.client.cluster is not None:
        from lildask.schema.patches import shared_indices
        from lildask.solver.warm_up import warm_up

        # Once here, so that worker processes find it in the cache.
        warm_up(patches=bool(shared_indices(planned)), announce=say, method=settings["method"])
    written = job.write("Fitting", planned, zarr, alongside=summarise(planned))
    fitted, summary = lildask.open_fit(zarr), written.alongside
    if not written.computed:
        say("The fit was finished already.")
        return fitted
    if summary is None:
        (summary,) = job.compute("Summing up", summarise(fitted))
    _say_summary(fitted, summary, started)
    return fitted


def _say_summary(fitted: Any, summary: Any, started: float) -> None:
    from lildask.analysis.summary import judge_chi2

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
        complain("Warning: no pixel had enough valid channels. Check the maps' noise and coverage.")
    elif judge_chi2(fitted, summary)[0] in ("high", "low"):
        say("That is not what a right model and noise give. `lildask report` shows where.")


def _say_settings(planned: Any) -> None:
    from lildask.schema.patches import describe

    settings = planned.attrs["settings"]
    model = planned.attrs["model"]["name"]
    say(f"Model {model}, method {settings['method']}, engine {settings['engine']}.")
    for index, patches in describe(planned).items():
        say(f"{index} is shared over {patches}.")
    if method_of(planned).by_scale:
        beam = next(a.attrs["fwhm_arcmin"] for a in planned.values() if "fwhm_arcmin" in a.attrs)
        say(f"The output beam is {beam:.4g} arcmin. --fwhm chooses another.")
