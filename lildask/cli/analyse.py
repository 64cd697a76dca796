"""The commands that read a result."""

import io
import math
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
    Store,
    Zarr,
    say,
)
from lildask.errors import LildaskError

Operand = Annotated[str, typer.Argument(help="A fit store, simulated maps, or a FITS map.")]
Mask = Annotated[str | None, typer.Option(help="A mask store or a FITS mask: 1 keeps a pixel.")]
MaskColumn = Annotated[str | None, typer.Option(help="The column of a FITS mask that has several.")]
ComponentName = Annotated[str, typer.Option(help="The variable to take from a store.")]
Truth = Annotated[str | None, typer.Option(help="The simulated maps that were fitted.")]
Unit = Annotated[str | None, typer.Option(help="The unit of a FITS map that states none.")]
Column = Annotated[str | None, typer.Option(help="The column of a FITS map that has several.")]
Ordering = Annotated[
    str | None, typer.Option(help="ring or nested, for FITS files that state none.")
]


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
    from lildask.io.store import open_store

    coarse = lildask.degrade(open_store(store), nside=nside)
    location = common.destination(zarr, coarse, overwrite)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        common.write(cluster, "Degrading", coarse, location, overwrite)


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
        float, typer.Option(help="Mask pixels with this χ² or more; inf for none.")
    ] = 10.0,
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
        chi2=None if chi2 == float("inf") else chi2,
        fwhm=fwhm,
        sky_fraction=sky_fraction,
        smooth_chi2=smooth_chi2,
    )
    made = lildask.apodize(made, apodize) if apodize else made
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
        Path | None, typer.Option(help="Divide out this table of ell and b_ell.")
    ] = None,
    pixel_window: Annotated[
        bool, typer.Option("--pixel-window", help="Divide that out too.")
    ] = False,
    lmax: Annotated[int | None, typer.Option(help="Default: twice the nside.")] = None,
    bin_width: Annotated[int, typer.Option(min=1, help="Multipoles in a bin.")] = 10,
    plot: Annotated[Path | None, typer.Option(help="Also draw it, as PNG, PDF or SVG.")] = None,
    unit: Unit = None,
    column: Column = None,
    ordering: Ordering = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Write a power spectrum, with the mask undone. Of a split fit, the cross spectrum."""
    import lildask
    from lildask.io.export import check_output_file
    from lildask.io.tables import read_window
    from lildask.report.tables import spectrum_csv

    if fwhm and beam:
        raise LildaskError("Give either --fwhm or --beam, not both.")
    if apodize and not mask:
        raise LildaskError("--apodize needs a --mask.")
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise LildaskError(f"--plot must end in .png, .pdf or .svg, not {plot.name}.")
    for path in filter(None, (csv, plot)):
        check_output_file(path, [p for p in (first, second, mask, truth, beam) if p], overwrite)
    operands = [_open(path, unit, column, ordering) for path in (first, second) if path]
    weights = _open_mask(mask, mask_column, ordering)
    options: dict[str, Any] = {"component": component, "pixel_window": pixel_window, "lmax": lmax}
    options |= {"bin_width": bin_width, "beam": read_window(beam, None, 0) if beam else fwhm}
    options["mask"] = lildask.apodize(weights, apodize) if apodize else weights
    known = _open(truth, unit, column, ordering) if truth else None
    if not second and f"{component}_half_sum" in getattr(operands[0], "data_vars", ()):
        lazy = lildask.fit_spectra(operands[0], truth=known, **options)
    elif truth:
        raise LildaskError("--truth needs one fit of maps with two halves.")
    else:
        lazy = lildask.power_spectrum(*operands, **options)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        _check_reach(*operands, weights, known)
        (result,) = cluster.compute("Transforming", lazy)
    common.save_file(csv, spectrum_csv(result).encode())
    say("Wrote {}: cl is the {long_name}, in {units}.".format(csv, **result["cl"].attrs))
    window = "divided out" if pixel_window else "left in"
    say(f"Beam divided out: {result.attrs['beam']}. Pixel window: {window}.")
    if "fwhm" in result:
        say(f"Effective beam: {float(result['fwhm']):.2f}′ FWHM.")
    if plot:
        image = io.BytesIO()
        lildask.plot_spectrum(result).savefig(image, format=plot.suffix[1:].lower())
        common.save_file(plot, image.getvalue())


def compare(
    first: Operand,
    second: Operand,
    component: ComponentName = "cmb",
    nside: Annotated[int | None, typer.Option(help="Default: the coarser of the two.")] = None,
    mask: Mask = None,
    mask_column: MaskColumn = None,
    latitude: Annotated[
        float, typer.Option(min=0, max=90, help="Compare beyond this |b|, in degrees.")
    ] = 30.0,
    unit: Unit = None,
    column: Column = None,
    ordering: Ordering = None,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Print how far a fit is from a truth, another fit or a FITS map."""
    import lildask
    from lildask.analysis.operands import beyond_latitude, kept
    from lildask.report.tables import describe_errors, in_display_unit

    a, b = (_open(path, unit, column, ordering) for path in (first, second))
    weights = _open_mask(mask, mask_column, ordering)
    residual = lildask.residual_map(a, b, component, nside=nside, mask=weights, latitude=latitude)
    wanted = [residual.drop_vars("residual")]
    if f"{component}_sigma" in getattr(a, "data_vars", ()) and f"true_{component}" in getattr(
        b, "data_vars", ()
    ):
        region = beyond_latitude(residual, latitude) & kept(weights, residual)
        wanted.append(
            lildask.normalized_error_pdf(
                a, b, component, mask=region, nside=residual.attrs["nside"]
            )
        )
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        _check_reach(a, b, weights)
        result, *pdfs = cluster.compute("Comparing", *wanted)
    if not result["count"]:
        raise LildaskError(f"The two have no pixel with data in common at |b| > {latitude:g}°.")
    say(f"{component}, first minus second, nside {result.attrs['nside']}, |b| > {latitude:g}°:")
    size = result["monopole"].copy(data=math.hypot(*result["dipole"].values))
    rows = [("values compared", f"{int(result['count']):,}")]
    for label, value in {
        "monopole removed": result["monopole"],
        "dipole removed": size,
        "rms": result["rms"],
        "largest": result["largest"],
    }.items():
        number, shown = in_display_unit(value)
        rows.append((label, f"{float(number):.4g} {shown}"))
    for pdf in pdfs:
        figures = describe_errors(pdf)
        rows.append(("(out − in)/σ, as fitted", figures))
    for label, text in rows:
        say(f"  {label:<25}{text}")


def report(
    store: Store,
    html: Annotated[Path, typer.Option(help="The page to write.")],
    truth: Truth = None,
    mask: Annotated[str | None, typer.Option(help="A mask to use in place of the paper's.")] = None,
    mask_column: MaskColumn = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Write one self-contained HTML page by which to judge a fit."""
    import lildask
    from lildask.io.export import check_output_file

    fitted, known = lildask.open_fit(store), truth and lildask.open_maps(truth)
    check_output_file(html, [path for path in (store, truth, mask) if path], overwrite)
    weights = _open_mask(mask, mask_column, None)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        write_report(cluster, fitted, html, truth=known, mask=weights)


def write_report(cluster: Any, fitted: Any, html: Path, truth: Any, mask: Any) -> None:
    from lildask.report.page import build_page

    _check_reach(fitted, truth, mask)
    page = build_page(fitted, truth, mask, lambda lazy: cluster.compute("Reducing", *lazy))
    common.save_file(html, page.encode())
    say(f"Report: {html.absolute()}")


def export(
    store: Store,
    fits: Annotated[Path, typer.Option(help="The folder to write to.")],
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Write a store as HEALPix FITS files."""
    from lildask.io.export import plan_files, write_fits
    from lildask.io.store import open_store

    dataset = open_store(store)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        run = cluster.runner("Writing FITS")
        paths = write_fits(plan_files(dataset), dataset, fits, overwrite=overwrite, run=run)
    say(f"Wrote {len(paths)} files to {fits}")


def info(
    inputs: Inputs,
    instrument: Instrument = None,
    model: ModelName = None,
    stokes: Stokes = None,
    nside: Nside = None,
) -> None:
    """Say what a store holds, or what `fit` would understand of its input."""
    from lildask.inputs import is_store, open_inputs
    from lildask.io.store import open_store
    from lildask.report.tables import channel_table, settings_table

    if len(inputs) > 1 or not is_store(inputs[0]):
        options: dict[str, Any] = {"instrument": instrument, "stokes": stokes, "nside": nside}
        common.print_channels(*open_inputs(inputs, model=model, for_fit={}, **options))
        return
    dataset = open_store(inputs[0])
    say(f"A finished {dataset.attrs['kind']} store, in format {dataset.attrs['format_version']}.")
    common.print_table(*settings_table(dataset))
    if "bands" in dataset.attrs:
        say()
        common.print_table(*channel_table(dataset))
    say()
    rows = [
        (name, ", ".join(map(str, a.dims)), a.attrs.get("units", ""), a.attrs.get("long_name", ""))
        for name, a in dataset.items()
    ]
    common.print_table(("variable", "dimensions", "unit", "meaning"), rows)


def _open(path: str, unit: str | None, column: str | None, ordering: str | None) -> Any:
    import lildask
    from lildask.inputs import is_store
    from lildask.io.store import open_store

    if is_store(path):
        return open_store(path)
    return lildask.open_map(path, unit=unit, column=column, ordering=ordering)


def _open_mask(path: str | None, column: str | None, ordering: str | None) -> Any:
    import lildask

    return path and lildask.open_mask(path, column=column, ordering=ordering)


def _check_reach(*opened: Any) -> None:
    from lildask import workers

    workers.check([path for item in opened if item is not None for path in item.attrs["sources"]])
