"""The commands by which to judge a fit."""

import math
from typing import Annotated, Any

import typer

from lildask.cli.common import Instrument, Job, Plot, Store, Writes, command, print_table, say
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

Maps = Annotated[
    list[str] | None,
    typer.Option(
        metavar="INPUT",
        help="The maps that were fitted, as given to `fit`. May be repeated. "
        "Default: the store that the fit was made from.",
    ),
]


@command()
def compare(
    job: Job,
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
) -> None:
    """Print how far a fit is from a truth, another fit or a FITS map."""
    import lildask
    from lildask.inputs.masks import beyond_latitude, kept
    from lildask.report.tables import describe_errors, in_display_unit

    a, b = (
        open_operand(path, unit, column, ordering, component=component) for path in (first, second)
    )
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
    job.reads(a, b, weights)
    result, *pdfs = job.compute("Comparing", *wanted)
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


@command()
def report(
    job: Job,
    store: Store,
    html: Annotated[str, Writes.FILE, typer.Option(help="The page to write, by path or URL.")],
    truth: Truth = None,
    maps: Maps = None,
    instrument: Instrument = None,
    mask: Annotated[str | None, typer.Option(help="A mask to use in place of the paper's.")] = None,
    mask_column: MaskColumn = None,
) -> None:
    """Write one self-contained HTML page by which to judge a fit."""
    import lildask

    fitted, known = lildask.open_fit(store), lildask.open_maps(truth) if truth else None
    data = _open_fitted(fitted, maps, instrument, known)
    weights = open_mask(mask, mask_column, None)
    job.reads(fitted, known, weights)
    if not maps and not _is_in_reach(job, data):
        data = None
    write_report(job, fitted, html, truth=known, maps=data, mask=weights)


def write_report(job: Job, fitted: Any, html: str, truth: Any, maps: Any, mask: Any) -> None:
    from lildask.report.page import build_page

    job.reads(fitted, truth, maps, mask)
    page = build_page(fitted, truth, maps, mask, lambda lazy: job.compute("Reducing", *lazy))
    location = job.save(html, page.html)
    for verdict in page.verdicts:
        say(f"{verdict.headline} {verdict.text}")
    say(f"Report: {location}")


def _open_fitted(fitted: Any, paths: list[str] | None, instrument: str | None, truth: Any) -> Any:
    """The maps as the fit had them, or None."""
    from lildask import schema
    from lildask.inputs.maps import open_inputs
    from lildask.report.page import find_maps

    if not paths:
        return find_maps(fitted, truth)
    stokes, nside = "QU" if "stokes" in fitted.dims else "I", schema.nside_of(fitted)
    return open_inputs(
        paths,
        instrument=instrument,
        stokes=stokes,
        nside=nside,
        model=fitted.attrs["model"],
        for_fit={"method": fitted.attrs["settings"]["method"]},
    )[0]


def _is_in_reach(job: Job, maps: Any) -> bool:
    """Maps that were only found, not asked for, must not stop a report on another cluster."""
    from lildask.store.worker_access import check_reach

    if maps is None:
        return False
    job.cluster  # noqa: B018, its workers are the ones to ask
    try:
        check_reach(maps.attrs.get("sources", []))
    except LildaskError:
        return False
    return True


@command(computes=False)
def pixel(
    job: Job,
    store: Store,
    lon: Annotated[float | None, typer.Option(help="Longitude in degrees.")] = None,
    lat: Annotated[float | None, typer.Option(help="Latitude in degrees.")] = None,
    number: Annotated[
        int | None, typer.Option("--pixel", help="A NESTED pixel, in place of a position.")
    ] = None,
    maps: Maps = None,
    instrument: Instrument = None,
    plot: Plot = None,
) -> None:
    """Print one pixel's data, fitted components, residuals, parameters and flags."""
    import lildask
    from lildask.report.pixel import describe_pixel, draw_pixel, pixel_table, read_pixel

    fitted = lildask.open_fit(store)
    if (data := _open_fitted(fitted, maps, instrument, None)) is None:
        raise LildaskError("Give --maps: the store, folder or run file that was fitted.")
    job.reads(fitted, data)
    one = read_pixel(fitted, data, lon, lat, number)
    say(one.title.capitalize())
    print_table(*pixel_table(one))
    for line in describe_pixel(one):
        say(line)
    if plot:
        say(f"Wrote {job.save_figure(plot, draw_pixel(one))}")
