"""Catalogues of sources, as a Dataset, CSV or FITS, and the discs that they mark on a fit's sky."""

import csv
import gzip
import io
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Angle, Floats
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning
from lildask.physics.units import parse_angle, parse_width
from lildask.sphere import sources
from lildask.sphere.pixels import pixel_size
from lildask.store.location import Location

#: The result of `find_sources`, or a CSV or FITS table.
Catalogue = xr.Dataset | str | os.PathLike[str]
MAX_SOURCES = 1_000_000
# Pairs of columns, and the frame that they imply. None is that of the maps.
_POSITIONS = {
    ("glon", "glat"): "galactic",
    ("l", "b"): "galactic",
    ("ra", "dec"): "equatorial",
    ("raj2000", "dej2000"): "equatorial",
    ("radeg", "decdeg"): "equatorial",
    ("elon", "elat"): "ecliptic",
    ("lon", "lat"): None,
    ("longitude", "latitude"): None,
}
# Each frame's name in astropy, and its headings in a CSV file that lildask writes.
_FRAMES = {"galactic": "galactic", "equatorial": "icrs", "ecliptic": "barycentricmeanecliptic"}
_HEADINGS = {
    "galactic": ("glon", "glat"),
    "equatorial": ("ra", "dec"),
    "ecliptic": ("elon", "elat"),
}
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]")


class _Column(NamedTuple):
    values: Any
    unit: str


def discs_of(
    catalogue: Catalogue, fit: xr.Dataset, chunk: int, radius: Angle | None = None
) -> tuple[Any, list[str]]:
    """Lazy booleans that are True around each source, and the files that were read.

    The radius is `radius`, or else the catalogue's, or else the FWHM of the fit's widest channel.
    """
    nside, frame = schema.nside_of(fit), fit.attrs.get("frame", "unknown")
    if isinstance(catalogue, xr.Dataset):
        label, read, stated = "The catalogue", [], catalogue.attrs.get("frame", "unknown")
        columns = {
            str(name).lower(): _Column(own.values, own.attrs.get("units", ""))
            for name, own in catalogue.variables.items()
        }
    elif isinstance(catalogue, str | os.PathLike):
        location = Location.of(catalogue)
        label, read, stated = str(location), [str(location)], "unknown"
        columns = _read(location)
    else:
        raise LildaskError(
            "`sources` must be the result of lildask.find_sources, or a CSV or FITS file, not "
            f"{type(catalogue).__name__}."
        )
    centres = _centres(columns, label, stated, frame)
    if radius is not None:
        radii = np.full(len(centres), parse_width(radius, "source_radius"))
    elif "radius" in columns:
        radii = _angles(columns, "radius", label, "arcmin")
        if ((radii < 0) | (radii > 180 * 60)).any():
            raise LildaskError(f"{label}: each `radius` must lie between 0 and 180 degrees.")
    else:
        beams = [band.get("fwhm") or 0.0 for band in fit.attrs.get("bands", ())]
        radii = np.full(len(centres), max(1.5 * pixel_size(nside), *beams, 0))
    arguments = nside, centres, radii
    whole = blocks.in_one_task(
        "mark-sources", sources.in_discs, *arguments, shape=(12 * nside**2,), dtype=bool
    )
    return blocks.split(whole, chunk), read


def catalogue_csv(found: xr.Dataset) -> str:
    """The result of `find_sources`, under headings that say its frame and its units."""
    lon, lat = _HEADINGS.get(found.attrs["frame"], ("lon", "lat"))
    columns = {f"{lon} (deg)": found["lon"], f"{lat} (deg)": found["lat"], "snr": found["snr"]}
    columns["radius (arcmin)"] = found["radius"]
    for k, channel in enumerate(found["channel"].values):
        for name in ("flux", "flux_sigma"):
            columns[f"{name} {channel} (Jy)"] = found[name][k]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, "kind"])
    numbers = ([f"{x:.8g}" for x in column.values] for column in columns.values())
    writer.writerows(zip(*numbers, found["kind"].values, strict=True))
    return text.getvalue()


def _read(location: Location) -> dict[str, _Column]:
    from astropy.table import Table

    with location.explaining("read"):
        content = location.read()
    if content is None:
        raise LildaskError(f"There is no catalogue at {location}.")
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units that the FITS standard does not know
            if content.startswith(b"SIMPLE"):
                table = Table.read(io.BytesIO(content), format="fits", unit_parse_strict="silent")
            else:
                lines = content.decode("utf-8-sig", "replace").splitlines()
                table = Table.read(lines, format="ascii.csv", comment=r"\s*#", guess=False)
    except (OSError, ValueError, EOFError) as error:
        raise LildaskError(f"{location} cannot be read as a CSV or FITS table: {error}") from None
    columns = {}
    for heading, column in table.columns.items():
        named = _WITH_UNIT.fullmatch(heading.strip())
        name, unit = named.groups() if named else (heading.strip(), str(column.unit or ""))
        columns[name.lower()] = _Column(column, unit)
    return columns


def _angles(columns: Mapping[str, _Column], name: str, label: str, usual: str) -> Floats:
    """A column in the `usual` unit, which is also its own if it states none."""
    values, unit = columns[name]
    if values.ndim != 1 or (len(values) and values.dtype.kind not in "fiu"):
        raise LildaskError(f"{label}: `{name}` must hold one number for each source, in {usual}.")
    numbers = np.array(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
    if (gaps := np.flatnonzero(~np.isfinite(numbers))).size:
        raise LildaskError(f"{label}: source {gaps[0] + 1} has no `{name}`.")
    return numbers * parse_angle(f"1 {unit or usual}") / parse_angle(f"1 {usual}")


def _centres(columns: Mapping[str, _Column], label: str, stated: str, frame: str) -> Floats:
    """Unit vectors in `frame`, (source, 3)."""
    pairs = [pair for pair in _POSITIONS if set(pair) <= columns.keys()]
    if not pairs:
        raise LildaskError(
            f"{label} has no positions. It needs the columns glon and glat, ra and dec, or lon "
            f"and lat, in degrees, but has: {', '.join(list(columns)[:12]) or 'none'}."
        )
    pair = next((pair for pair in pairs if _POSITIONS[pair] == frame), pairs[0])
    lon, lat = (_angles(columns, name, label, "deg") for name in pair)
    if len(lon) > MAX_SOURCES:
        raise LildaskError(f"{label} has {len(lon):,} sources, and the limit is {MAX_SOURCES:,}.")
    if (np.abs(lat) > 90).any():
        raise LildaskError(f"{label}: `{pair[1]}` must lie between −90 and 90 degrees.")
    own = _POSITIONS[pair] or stated
    if frame == "unknown" and own != "unknown":
        warnings.warn(
            "The maps state no frame: taking it as Galactic.", LildaskWarning, stacklevel=4
        )
        frame = "galactic"
    from astropy.coordinates import SkyCoord

    there = SkyCoord(lon, lat, unit="deg", frame=_FRAMES.get(own, "icrs"))
    if own not in (frame, "unknown"):
        there = there.transform_to(_FRAMES[frame])
    return np.asarray(there.cartesian.xyz.value.T)
