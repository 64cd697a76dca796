"""The command that makes a sky."""

from typing import Annotated, Any

import typer

from lildask.cli.common import Job, Stokes, Writes, command
from lildask.errors import LildaskError

Knee = Annotated[
    float | None,
    typer.Option(help="The multipole of 1/f noise, or 0 for none. Default: the instrument's."),
]
KneeSlope = Annotated[float | None, typer.Option(help="Its slope, such as -2.5.")]


@command()
def simulate(
    job: Job,
    nside: Annotated[int, typer.Option(help="A power of 2.")] = 256,
    seed: Annotated[int, typer.Option(help="The same seed gives the same sky.")] = 0,
    zarr: Annotated[str | None, Writes.STORE, typer.Option(help="The maps store to write.")] = None,
    fits: Annotated[
        str | None, Writes.FOLDER, typer.Option(help="A folder for files in the archive's layout.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Obey the lil model exactly.")] = False,
    noise: Annotated[bool, typer.Option(help="Add the noise.")] = True,
    stokes: Stokes = None,
    beams: Annotated[bool, typer.Option("--beams", help="Smooth by each channel's beam.")] = False,
    coarse_lfi: Annotated[
        bool, typer.Option("--coarse-lfi", help="LFI at half the nside.")
    ] = False,
    splits: Annotated[bool, typer.Option("--splits", help="Add half-rings and hits.")] = False,
    r: Annotated[float, typer.Option("--r", help="The tensor-to-scalar ratio.")] = 0.0,
    noise_seed: Annotated[
        int | None, typer.Option(help="Another noise on the same sky. Default: --seed.")
    ] = None,
    instrument: Annotated[str, typer.Option(help="planck, litebird or so-sat.")] = "planck",
    hits: Annotated[
        str | None, typer.Option(help="A FITS map of hits, by which the noise is deeper.")
    ] = None,
    knee: Knee = None,
    knee_slope: KneeSlope = None,
    monopole: Annotated[
        bool, typer.Option("--monopole", help="Add a zero level to each channel.")
    ] = False,
    dipole: Annotated[bool, typer.Option("--dipole", help="Add a dipole to each.")] = False,
    radio_sources: Annotated[int, typer.Option(help="How many to add.")] = 0,
    dusty_sources: Annotated[int, typer.Option(help="How many to add.")] = 0,
    faintest_flux: Annotated[
        float | None,
        typer.Option(help="Of the sources, in Jy. Default: 0.1 at nside 2048, and more below."),
    ] = None,
    clusters: Annotated[int, typer.Option(help="How many SZ clusters to add.")] = 0,
    cib: Annotated[bool, typer.Option("--cib", help="Add the CIB, with its monopole.")] = False,
) -> None:
    """Make a sky as an instrument would see it, with its truth."""
    import lildask

    if not (zarr or fits):
        raise LildaskError("Say where the sky goes, with --zarr, --fits or both.")
    options: dict[str, Any] = {
        "seed": seed,
        "exact": exact,
        "noise": noise,
        "beams": beams,
        "coarse_lfi": coarse_lfi,
        "splits": splits,
        "r": r,
        "noise_seed": noise_seed,
        "instrument": instrument,
        "hits": hits,
        "knee": knee,
        "knee_slope": knee_slope,
        "monopole": monopole,
        "dipole": dipole,
        "radio_sources": radio_sources,
        "dusty_sources": dusty_sources,
        "faintest_flux": faintest_flux,
        "clusters": clusters,
        "cib": cib,
    }
    sky = lildask.simulate(nside, stokes=stokes or "I", **options)
    # The archive's files have intensity too.
    intensity = [lildask.simulate(nside, **options)] if fits and "stokes" in sky.dims else []
    if fits:
        job.check_export(fits, *intensity, sky)
    if zarr:
        job.write("Simulating", sky, zarr)
        sky = lildask.open_maps(zarr)
    if fits:
        job.export(fits, *intensity, sky)
