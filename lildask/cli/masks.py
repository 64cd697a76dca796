"""The commands that find sources and make a mask."""

from typing import Annotated, Any, cast

import typer

from lildask.cli.common import Inputs, Instrument, Job, Nside, Store, Writes, Zarr, command, say
from lildask.errors import LildaskError

Taper = Annotated[
    str, typer.Option(help="The shape of --apodize: gaussian, or cosine, which suits --purify.")
]


@command()
def find_sources(
    job: Job,
    inputs: Inputs,
    csv: Annotated[str, Writes.FILE, typer.Option(help="The catalogue to write, by path or URL.")],
    threshold: Annotated[float, typer.Option(help="The least signal-to-noise.")] = 5.5,
    instrument: Instrument = None,
    nside: Nside = None,
) -> None:
    """List the compact sources in frequency maps, with their flux in each channel."""
    from lildask.inputs.maps import open_inputs
    from lildask.separation.sources import sources_later
    from lildask.separation.sources.catalogues import catalogue_csv

    maps, _ = open_inputs(inputs, instrument=instrument, nside=nside, subtract_cib=False)
    lazy = sources_later(maps, threshold=threshold)
    job.reads(maps)
    found = job.compute("Finding sources", lazy)[0].item()
    say(f"Wrote {found.sizes['source']:,} sources to {job.save(csv, catalogue_csv(found))}")


@command()
def mask(
    job: Job,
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
    sources: Annotated[
        str | None,
        typer.Option(help="Cut a disc around each source of this CSV or FITS catalogue."),
    ] = None,
    source_radius: Annotated[
        str | None,
        typer.Option(help="Such as 15arcmin. Default: the catalogue's, or the widest beam."),
    ] = None,
    apodize: Annotated[
        str | None, typer.Option(help="Taper the edges over this, such as 30arcmin.")
    ] = None,
    taper: Taper = "gaussian",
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
        sources=sources,
        source_radius=source_radius,
    )
    made = lildask.apodize(made, apodize, shape=cast(Any, taper)) if apodize else made
    job.write("Masking", made, zarr)
    (share,) = job.compute("Counting", lildask.open_mask(zarr)["mask"].data.mean(dtype=float))
    say(f"The mask keeps {share:.1%} of the sky.")


def _parse_threshold(text: str) -> tuple[str, str | float | None]:
    name, equals, limit = (part.strip() for part in text.rpartition("="))
    if not (name and equals and limit):
        raise LildaskError(f"Write --threshold like 'dust=1 MJy/sr', not {text!r}.")
    try:
        return name, float(limit)
    except ValueError:
        return name, None if limit.lower() == "none" else limit
