"""Which table of a file, or column of a table, belongs to a band."""

import re
import warnings
from pathlib import Path

import numpy as np

from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.formats.tables import NumberTable

#: Columns that describe another.
ERRORS = re.compile(r"err|unc|sigma|std|eigen|flag")


def band_named(text: str) -> float | None:
    """The band in a name like BEAMWF_100X100, BANDPASS_F143 or bl_353ghz, in GHz."""
    match = re.fullmatch(
        r"(?:.*[^\d.\-x])?(\d{2,3})(?:x\1)?[ _(]*(?:ghz)?\)?", text.lower().strip()
    )
    return float(match[1]) if match and int(match[1]) >= 20 else None


def is_band(named: float | None, frequency: float | None) -> bool:
    """Bands are named by round numbers."""
    return bool(named and frequency and abs(named / frequency - 1) < 0.1)


def columns_of_band(table: NumberTable, among: list[int], frequency: float | None) -> list[int]:
    """Where columns are named by band, this channel's. Else none."""
    bands = {k: band for k in among if table.names and (band := band_named(table.names[k]))}
    own = [k for k, band in bands.items() if is_band(band, frequency)]
    if bands and not own and (frequency or len(set(bands.values())) > 1):
        raise LildaskError(
            f"{table.path} has columns for {', '.join(f'{band:g}' for band in bands.values())} GHz"
            + (
                f", and none for {frequency:.4g} GHz."
                if frequency
                else ". Say which band is meant."
            )
        )
    if not own:
        return []
    nearest = min((bands[k] for k in own), key=lambda band: abs(band - (frequency or 0)))
    return [k for k in own if bands[k] == nearest]


def pick_table(
    path: Path, tables: list[NumberTable], extension: str | None, frequency: float | None, key: str
) -> NumberTable:
    """The extension that is named, or else that of the band at `frequency`, or the only one."""
    if not tables:
        raise LildaskError(f"{path} has no table of the kind that is needed.")
    titles = ", ".join(dict.fromkeys(table.title for table in tables))
    bands = [
        band_named(table.title) or band_named(str(table.cards.get("FREQ", ""))) for table in tables
    ]
    found = [k for k, table in enumerate(tables) if extension and table.title == extension.upper()]
    if extension and not found and not band_named(extension):
        raise LildaskError(f"{path}: {unknown('extension', extension, titles.split(', '))}")
    if not found:
        wanted = band_named(extension) if extension else frequency
        found = [k for k, band in enumerate(bands) if is_band(band, wanted)]
        # The polarized detectors' own average must be asked for by name.
        found = [k for k in found if "PSB" not in tables[k].title] or found
        if not found and wanted and any(bands):
            raise LildaskError(
                f"{path} has no table for {wanted:.4g} GHz. To take another band's, set `{key}` "
                f"to one of: {titles}."
            )
    first, *others = (tables[k] for k in found or range(len(tables)))
    if not all(_are_same(first, other) for other in others):
        if len({table.title for table in (first, *others)}) == 1:
            raise LildaskError(f"{path} has different tables named {first.title}. Keep one.")
        raise LildaskError(f"{path} has several tables. Set `{key}` to one of: {titles}.")
    if extension and frequency and (band := bands[found[0]]) and not is_band(band, frequency):
        text = f"{path}: {first.title} is of {band:g} GHz, and is used at {frequency:.4g} GHz."
        warnings.warn(text, LildaskWarning, stacklevel=2)
    return first


def _are_same(first: NumberTable, second: NumberTable) -> bool:
    pairs = zip(first.values, second.values, strict=False)
    return first.title == second.title and all(
        np.array_equal(*pair, equal_nan=True) for pair in pairs
    )
