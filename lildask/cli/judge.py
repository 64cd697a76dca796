"""The commands by which to judge a fit."""

import io
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from lildask.cli import common
from lildask.cli.common import (
    Cores,
    Instrument,
    Overwrite,
    Scheduler,
    SchedulerFile,
    Store,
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

Maps = Annotated[
    list[str] | None,
    typer.Option(
        metavar="INPUT",
        help="The maps that were fitted, as given to `fit`. May be repeated. "
        "Default: the store that the fit was made from.",
    ),
]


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
    from lildask.inputs.single_maps import beyond_latitude, kept
    from lildask.report.tables import describe_errors, in_display_unit

    a, b = (open_operand(path, unit, column, ordering) for path in (first, second))
    weights = open_mask(mask, mask_column, ordering)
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
        check_reach(a, b, weights)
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
    maps: Maps = None,
    instrument: Instrument = None,
    mask: Annotated[str | None, typer.Option(help="A mask to use in place of the paper's.")] = None,
    mask_column: MaskColumn = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cores: Cores = None,
) -> None:
    """Write one self-contained HTML page by which to judge a fit."""
    import lildask
    from lildask.store.fits_export import check_output_file

    fitted, known = lildask.open_fit(store), lildask.open_maps(truth) if truth else None
    data = _open_fitted(fitted, maps, instrument, known)
    inputs = [store, truth, mask, *(maps or ()), *(() if data is None else data.attrs["sources"])]
    check_output_file(html, [path for path in inputs if path], overwrite)
    weights = open_mask(mask, mask_column, None)
    with common.cluster(scheduler, scheduler_file, cores) as cluster:
        if not maps and not _is_in_reach(data):
            data = None
        write_report(cluster, fitted, html, truth=known, maps=data, mask=weights)


def write_report(cluster: Any, fitted: Any, html: Path, truth: Any, maps: Any, mask: Any) -> None:
    from lildask.report.page import build_page

    check_reach(fitted, truth, maps, mask)
    page = build_page(fitted, truth, maps, mask, lambda lazy: cluster.compute("Reducing", *lazy))
    common.save_file(html, page.html.encode())
    for verdict in page.verdicts:
        say(f"{verdict.headline} {verdict.text}")
    say(f"Report: {html.absolute()}")


def _open_fitted(fitted: Any, paths: list[str] | None, instrument: str | None, truth: Any) -> Any:
    """The maps as the fit had them, or None."""
    import lildask
    from lildask import schema
    from lildask.report.page import find_maps

    if not paths:
        return find_maps(fitted, truth)
    stokes, nside = "QU" if "stokes" in fitted.dims else "I", schema.nside_of(fitted)
    model = fitted.attrs["model"]
    return lildask.open_maps(paths, instrument=instrument, stokes=stokes, nside=nside, model=model)


def _is_in_reach(maps: Any) -> bool:
    """Maps that were only found, not asked for, must not stop a report on another cluster."""
    try:
        check_reach(maps)
    except LildaskError:
        return False
    return True


def pixel(
    store: Store,
    lon: Annotated[float | None, typer.Option(help="Longitude in degrees.")] = None,
    lat: Annotated[float | None, typer.Option(help="Latitude in degrees.")] = None,
    number: Annotated[
        int | None, typer.Option("--pixel", help="A NESTED pixel, in place of a position.")
    ] = None,
    maps: Maps = None,
    instrument: Instrument = None,
    plot: Annotated[Path | None, typer.Option(help="Also draw it, as PNG, PDF or SVG.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print one pixel's data, fitted components, residuals, parameters and flags."""
    import lildask
    from lildask.report.pixel import describe_pixel, draw_pixel, pixel_table, read_pixel
    from lildask.store.fits_export import check_output_file

    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise LildaskError(f"--plot must end in .png, .pdf or .svg, not {plot.name}.")
    fitted = lildask.open_fit(store)
    if (data := _open_fitted(fitted, maps, instrument, None)) is None:
        raise LildaskError("Give --maps: the store, folder or run file that was fitted.")
    if plot:
        check_output_file(plot, [store, *data.attrs["sources"]], overwrite)
    one = read_pixel(fitted, data, lon, lat, number)
    say(one.title.capitalize())
    common.print_table(*pixel_table(one))
    for line in describe_pixel(one):
        say(line)
    if plot:
        image = io.BytesIO()
        draw_pixel(one).savefig(image, format=plot.suffix[1:].lower())
        common.save_file(plot, image.getvalue())
        say(f"Wrote {plot}")
