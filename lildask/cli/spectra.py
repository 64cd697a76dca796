"""The commands that make a mask and a spectrum."""

import io
from pathlib import Path
from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import (
    Cores,
    Overwrite,
    Scheduler,
    SchedulerFile,
    Store,
    Zarr,
    say,
)
from lildask.cli.operands import (
    Column,
    ComponentName,
    Mask,
    MaskColumn,
    Operand,
    Ordering,
    Truth,
    Unit,
    check_reach,
    open_mask,
    open_operand,
)
from lildask.errors import LildaskError

Taper = Annotated[
    str, typer.Option(help="The shape of --apodize: gaussian, or cosine, which suits --purify.")
]


def mask(
    store: Store,
    zarr: Zarr,
    threshold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LIMIT",
            help="Such as 'dust=1 MJy/sr' or lowfreq=none. May be repeated. "
            "Default: dust 2 MJy/sr, lowfreq 600 uK_RJ, cmb_sigma 75 uK_CMB.",
        ),
    ] = None,
    chi2: Annotated[
        float | None,
        typer.Option(
            help="Mask pixels with this χ² or more; inf for none. "
            "Default: 10, or more for a model with over two degrees of freedom."
        ),
    ] = None,
    smooth_chi2: Annotated[
        bool, typer.Option("--smooth-chi2", help="Smooth χ² too, so that noise makes no holes.")
    ] = False,
    fwhm: Annotated[str, typer.Option(help="Smooth the maps by this first.")] = "30 arcmin",
    sky_fraction: Annotated[
        float | None, typer.Option(help="Scale the thresholds to keep this share.")
    ] = None,
    apodize: Annotated[
        str | None, typer.Option(help="Taper the edges over this, such as 30arcmin.")
    ] = None,
    taper: Taper = "gaussian",
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Make the paper's mask of the sky that is clean enough for the CMB."""
    import lildask

    made = lildask.make_mask(
        lildask.open_fit(store),
        thresholds=dict(map(_parse_threshold, threshold or ())),
        chi2="auto" if chi2 is None else None if chi2 == float("inf") else chi2,
        fwhm=fwhm,
        sky_fraction=sky_fraction,
        smooth_chi2=smooth_chi2,
    )
    made = lildask.apodize(made, apodize, shape=taper) if apodize else made
    location = common.destination(zarr, made, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Masking", made, location, overwrite)
        (share,) = cluster.compute(
            "Counting", lildask.open_mask(location.address)["mask"].data.mean(dtype=float)
        )
    say(f"The mask keeps {share:.1%} of the sky.")


def _parse_threshold(text: str) -> tuple[str, str | float | None]:
    name, equals, limit = (part.strip() for part in text.rpartition("="))
    if not (name and equals and limit):
        raise LildaskError(f"Write --threshold like 'dust=1 MJy/sr', not {text!r}.")
    try:
        return name, float(limit)
    except ValueError:
        return name, None if limit.lower() == "none" else limit


def spectrum(
    first: Operand,
    csv: Annotated[Path, typer.Option(help="The table to write: ell, cl (K^2) and more.")],
    second: Annotated[str | None, typer.Argument(help="Another, for the cross spectrum.")] = None,
    mask: Mask = None,
    mask_column: MaskColumn = None,
    apodize: Annotated[
        str | None, typer.Option(help="Taper the mask over this, such as 30arcmin.")
    ] = None,
    component: ComponentName = "cmb",
    truth: Truth = None,
    fwhm: Annotated[str | None, typer.Option(help="Divide out this Gaussian beam.")] = None,
    beam: Annotated[
        Path | None, typer.Option(help="Divide out this table of b_ell: text, FITS or a RIMO.")
    ] = None,
    beam_extension: Annotated[
        str | None,
        typer.Option(help="The table or band of --beam, such as 143, if it has several."),
    ] = None,
    pixel_window: Annotated[
        bool, typer.Option("--pixel-window", help="Divide that out too.")
    ] = False,
    lmax: Annotated[int | None, typer.Option(help="Default: twice the nside.")] = None,
    bin_width: Annotated[int, typer.Option(min=1, help="Multipoles in a bin.")] = 10,
    bin_weights: Annotated[
        str, typer.Option(help="dl takes D_ell as level in a bin; flat takes C_ell, as NaMaster.")
    ] = "dl",
    stokes: Annotated[
        str | None, typer.Option(help="QU gives EE, BB and EB of a FITS file that also holds I.")
    ] = None,
    purify: Annotated[
        bool, typer.Option("--purify", help="Keep E out of B. It implies --stokes QU.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Also draw it, as PNG, PDF or SVG.")] = None,
    unit: Unit = None,
    column: Column = None,
    ordering: Ordering = None,
    taper: Taper = "gaussian",
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Write a power spectrum, with the mask undone. Of a split fit, the cross spectrum."""
    import lildask
    from lildask.inputs.spellings import parse_stokes
    from lildask.inputs.tables import read_window
    from lildask.report.tables import spectrum_csv
    from lildask.store.fits_export import check_output_file

    if fwhm and beam:
        raise LildaskError("Give either --fwhm or --beam, not both.")
    if beam_extension and not beam:
        raise LildaskError("--beam-extension needs a --beam.")
    if apodize and not mask:
        raise LildaskError("--apodize needs a --mask.")
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise LildaskError(f"--plot must end in .png, .pdf or .svg, not {plot.name}.")
    for path in filter(None, (csv, plot)):
        check_output_file(path, [p for p in (first, second, mask, truth, beam) if p], overwrite)
    stokes = stokes or ("QU" if purify else None)
    operands = [open_operand(p, unit, column, ordering, stokes) for p in (first, second) if p]
    polarized = "stokes" in operands[0].dims
    if stokes and polarized != bool(parse_stokes(stokes)):
        held = "Q and U" if polarized else "intensity"
        raise LildaskError(f"{first} holds {held} alone, where {stokes} is asked for.")
    weights = open_mask(mask, mask_column, ordering)
    options: dict[str, Any] = {"component": component, "pixel_window": pixel_window, "lmax": lmax}
    options |= {"bin_width": bin_width, "bin_weights": bin_weights, "purify": purify}
    options["beam"] = (
        read_window(beam, beam_extension, polarized=polarized, setting="--beam-extension")
        if beam
        else fwhm
    )
    options["mask"] = lildask.apodize(weights, apodize, shape=taper) if apodize else weights
    known = open_operand(truth, unit, column, ordering, stokes) if truth else None
    if not second and f"{component}_half_sum" in getattr(operands[0], "data_vars", ()):
        lazy = lildask.fit_spectra(operands[0], truth=known, **options)
    elif truth:
        raise LildaskError("--truth needs one fit of maps with two halves.")
    else:
        lazy = lildask.power_spectrum(*operands, **options)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        check_reach(*operands, weights, known)
        (result,) = cluster.compute("Transforming", lazy)
    common.save_file(csv, spectrum_csv(result).encode())
    say("Wrote {}: cl is the {long_name}, in {units}.".format(csv, **result["cl"].attrs))
    window = "divided out" if pixel_window else "left in"
    say(f"Beam divided out: {result.attrs['beam']}. Pixel window: {window}.")
    if "fwhm" in result and result["fwhm"].notnull():
        say(f"Effective beam: {float(result['fwhm']):.2f}′ FWHM.")
    elif "fwhm" in result:
        say("These multipoles and this noise cannot tell the fit's beam from none.")
    if plot:
        image = io.BytesIO()
        lildask.plot_spectrum(result).savefig(image, format=plot.suffix[1:].lower())
        common.save_file(plot, image.getvalue())
