"""The command that writes a power spectrum."""

from pathlib import Path
from typing import Annotated, Any, cast

import typer

from lildask.cli.common import Job, Plot, Writes, command, say
from lildask.cli.masks import Taper
from lildask.cli.operands import (
    Column,
    ComponentName,
    Mask,
    MaskColumn,
    Operand,
    Ordering,
    Truth,
    Unit,
    open_mask,
    open_operand,
)
from lildask.errors import LildaskError


@command()
def spectrum(
    job: Job,
    first: Operand,
    second: Annotated[str | None, typer.Argument(help="Another, for the cross spectrum.")] = None,
    csv: Annotated[
        str | None, Writes.FILE, typer.Option(help="The table to write: ell, cl and more.")
    ] = None,
    sacc: Annotated[
        str | None,
        Writes.FILE,
        typer.Option(help="A SACC file to write, with the covariance and the windows."),
    ] = None,
    mask: Mask = None,
    mask_column: MaskColumn = None,
    apodize: Annotated[
        str | None, typer.Option(help="Taper the mask over this, such as 30arcmin.")
    ] = None,
    component: ComponentName = "cmb",
    truth: Truth = None,
    fwhm: Annotated[
        str | None,
        typer.Option(help="Divide out this Gaussian beam. Default: the one a map states."),
    ] = None,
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
    plot: Plot = None,
    unit: Unit = None,
    column: Column = None,
    ordering: Ordering = None,
    taper: Taper = "gaussian",
) -> None:
    """Write a power spectrum, with the mask undone. Of a split fit, the cross spectrum."""
    import lildask
    from lildask.inputs.metadata import parse_stokes
    from lildask.inputs.tables import read_window
    from lildask.report.tables import spectrum_csv
    from lildask.store.sacc_export import require_sacc, sacc_bytes

    if not (csv or sacc or plot):
        raise LildaskError("Say what to write: --csv, --sacc or --plot.")
    if sacc:
        require_sacc()
    if fwhm and beam:
        raise LildaskError("Give either --fwhm or --beam, not both.")
    if beam_extension and not beam:
        raise LildaskError("--beam-extension needs a --beam.")
    if apodize and not mask:
        raise LildaskError("--apodize needs a --mask.")
    # With --purify alone, a store of intensity stays so, and gives TE and TB with the other.
    taken = stokes or ("QU" if purify else None)
    operands = [
        open_operand(p, unit, column, ordering, taken, component) for p in (first, second) if p
    ]
    polarized = any("stokes" in operand.dims for operand in operands)
    if taken and polarized != bool(parse_stokes(taken)):
        held = "Q and U" if polarized else "intensity"
        raise LildaskError(f"{first} holds {held} alone, where {taken} is asked for.")
    weights = open_mask(mask, mask_column, ordering)
    known = open_operand(truth, unit, column, ordering, taken, component) if truth else None
    job.reads(*operands, weights, known)
    table = None
    if beam:
        table = read_window(beam, beam_extension, polarized=polarized, setting="--beam-extension")
    options: dict[str, Any] = {
        "component": component,
        "mask": lildask.apodize(weights, apodize, shape=cast(Any, taper)) if apodize else weights,
        "beam": fwhm if table is None else table,
        "pixel_window": pixel_window,
        "lmax": lmax,
        "bin_width": bin_width,
        "bin_weights": bin_weights,
        "purify": purify,
    }
    if not second and f"{component}_half_sum" in getattr(operands[0], "data_vars", ()):
        lazy = lildask.fit_spectra(operands[0], truth=known, **options)
    elif truth:
        raise LildaskError("--truth needs one fit of maps with two halves.")
    else:
        lazy = lildask.power_spectrum(*operands, **options)
    (result,) = job.compute("Transforming", lazy)
    held = "cl is the {long_name}, in {units}".format(**result["cl"].attrs)
    if csv:
        say(f"Wrote {job.save(csv, spectrum_csv(result))}: {held}.")
    if sacc:
        say(f"Wrote {job.save(sacc, sacc_bytes(result))}: {held}.")
    window = "divided out" if pixel_window else "left in"
    say(f"Beam divided out: {result.attrs['beam']}. Pixel window: {window}.")
    if "fwhm" in result and result["fwhm"].notnull():
        say(f"Effective beam: {float(result['fwhm']):.2f}′ FWHM.")
    elif "fwhm" in result:
        say("These multipoles and this noise cannot tell the fit's beam from none.")
    if plot:
        job.save_figure(plot, lildask.plot_spectrum(result))
