"""Beam windows, from text, FITS tables and FITS images."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.formats.files import AnyPath
from lildask.formats.fits import is_fits
from lildask.formats.tables import NumberTable, columns_of, read_fits_numbers, read_numbers
from lildask.inputs.metadata import parsed
from lildask.inputs.paths import path_of
from lildask.inputs.tables.columns import (
    ERRORS,
    band_named,
    columns_named,
    columns_of_band,
    is_band,
    own_abscissa,
    pick_table,
    sole_column,
)
from lildask.physics.instruments import find_band
from lildask.physics.units import parse_width

_MULTIPOLE = re.compile(r"(l|ℓ|ell|multipole)s?\b")
_PROFILE = re.compile(r"theta|θ|angle|radius|arcmin|deg")
_WINDOW = re.compile(r"b_?(l|ell|ℓ)|b\b|beam|window|w_?(l|ell)|nominal|transfer")
# The name of a beam, or of its square, for intensity and for E modes.
_OF_INTENSITY = re.compile(r"(.*[^a-z])?(t|tt|i|temp\w*|intensity)([^a-z].*)?|b_?l?t")
_OF_POLARIZATION = re.compile(r"(.*[^a-z])?(e|ee|p|pol\w*|grad\w*)([^a-z].*)?|b_?l?[ep]")
_SQUARED = re.compile(r"^(tt|ee)(_2_\1)?$|\^ ?2|\*\* ?2|²|squared|^b_?(l|ell)_?(2|sq)$")
_LEAKAGE = re.compile(r"([teb]{2})_2_(?!\1)")
_MAYBE_SQUARED = re.compile(r"w_?(l|ell|ℓ)\b")
# How a file's name, or a comment in it, tells a band.
_BAND_NAMES = (
    r"(?<![\d.])(\d{2,3})(?:x(\d{2,3})(?!\d)|(?:\.\d+)?[ _-]?ghz)",
    r"[_f](030|044|070|100|143|217|353|545|857)\.[a-z]+(?:\.gz)?$",
)
_WMAP_NAME = re.compile(r"wmap.*_(ka|k|q|v|w)[1-4]?[_.]")


def read_window(
    path: AnyPath,
    extension: str | None = None,
    frequency: float | None = None,
    *,
    polarized: bool = False,
    setting: str = "beam_extension",
) -> tuple[float, ...]:
    """A beam's b_ℓ from ℓ = 0, scaled to 1 there. For Q and U it is that of E, if there is one.

    `extension` names a FITS table, a text's column, or its band. `frequency`, in GHz, picks and
    checks the band. Messages call the extension by the name of its `setting`.
    """
    if is_fits(path):
        tables = [
            t
            for t in read_fits_numbers(path)
            if "BANDPASS" not in t.title and "PARAM" not in t.title
        ]
        beams = [table for table in tables if "BEAM" in table.title] or tables
        if not beams:
            raise LildaskError(
                f"{path} holds no beam window. Give a file that does, or a Gaussian's `fwhm`."
            )
        if not (extension or len(beams) < 2) and {"T", "E"} <= {table.title for table in beams}:
            extension = "E" if polarized else "T"
        table = pick_table(path, beams, extension, frequency, setting)
        return _window_in(table, frequency, polarized, setting=setting)
    table = read_numbers(path)
    if extension and (named := columns_named(table, extension)):
        return _window_in(table, None, polarized, sole_column(table, named, setting))
    if extension and not band_named(extension):
        raise LildaskError(f"{path}: {unknown('column', extension, table.names or ['no name'])}")
    band = band_named(extension) if extension else frequency
    return _window_in(table, band, polarized, setting=setting)


def as_window(
    given: Any, frequency: float | None = None, polarized: bool = False, label: str = "`beam`"
) -> tuple[float, ...]:
    """`read_window`, of a path, of b_ℓ from ℓ = 0, or of healpy's columns T, E, B and TE."""
    if hasattr(given, "to_value") or (isinstance(given, str) and parsed(parse_width, given)):
        raise LildaskError(f"{label} is b_ℓ or its file. Give a Gaussian's width as `fwhm`.")
    if isinstance(given, str | os.PathLike):
        return read_window(path_of(given), None, frequency, polarized=polarized)
    try:
        columns = columns_of(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        columns = []
    if not columns:
        raise LildaskError(f"{label} must be b_ℓ from ℓ = 0, as an array or a file.")
    return _window_in(NumberTable(Path(label), [], columns), None, polarized)


def _window_in(
    table: NumberTable,
    frequency: float | None,
    polarized: bool,
    column: int | None = None,
    setting: str = "beam_extension",
) -> tuple[float, ...]:
    _doubt_band(table, frequency)
    _, others = _multipoles(table, 0)
    if column is not None:
        window = _from_zero(table, column)
        return tuple((window / window[0]).tolist())
    window = _from_zero(table, _beam_column(table, others, frequency, polarized, setting))
    level = window[0]
    if polarized:
        # E's window is not 1 at ℓ = 0, as healpy's shows. The intensity's is what calibrates both.
        with suppress(LildaskError):
            level = _from_zero(table, _beam_column(table, others, frequency, False, setting))[0]
    return tuple((window / level).tolist())


def _from_zero(table: NumberTable, column: int) -> Floats:
    """One column as b_ℓ at every ℓ from 0, on its own scale."""
    path, ell, values = table.path, _multipoles(table, column)[0], table.column(column)
    if table.names and _SQUARED.search(table.names[column]):
        values = np.sqrt(np.maximum(values, 0))
    elif table.names and _MAYBE_SQUARED.match(table.names[column]):
        _warn(
            f"{path.name}: its column {table.names[column]} is taken as b_ℓ. Head it b_l if that "
            "is right, or b_l^2 if it is the square."
        )
    if ell[0] > 2 or (np.diff(ell) <= 0).any() or ell[-1] > 1e5:
        raise LildaskError(f"{path}: ℓ must rise from 0, 1 or 2.")
    # Polarization has no multipole below 2, where its tables hold zeros.
    is_given = (ell >= 2) | (values != 0)
    window = (
        np.interp(np.arange(int(ell[-1]) + 1), ell[is_given], values[is_given])
        if ell[-1] >= 2
        else values
    )
    if window.size < 3 or not np.isfinite(window).all() or not 0 < window.max() <= 2 * window[0]:
        raise LildaskError(
            f"{path} is not a beam window: b_ℓ must be finite, and fall from a positive value at "
            "ℓ = 0. Give one column of b_ℓ, or two headed like: ell, b_ell."
        )
    return window


def _multipoles(table: NumberTable, column: int) -> tuple[Floats, list[int]]:
    """Those of `column`, and the columns that are no multipoles.

    They are a column that is named so or rises as they do, or else the rows' numbers.
    """
    every = range(len(table.values))
    if any(_PROFILE.match(name) for name in table.names):
        raise LildaskError(f"{table.path} is a beam's profile in angle. Give its window, b_ℓ.")
    rising = [k for k in every if len(every) > 1 and _rises(table.values[k])]
    named = [k for k, name in enumerate(table.names) if _MULTIPOLE.match(name)]
    others = [k for k in every if k not in (*named, *rising)]
    if named or rising:
        # A counter of rows comes before ℓ.
        return table.column(own_abscissa(named, column) if named else rising[-1]), others
    first = float(table.cards.get("LMIN", 0))
    return np.arange(first, first + len(table.values[0]), dtype=float), others


def _rises(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.size and np.median(steps) >= 1)


def _beam_column(
    table: NumberTable, among: list[int], frequency: float | None, polarized: bool, setting: str
) -> int:
    names = table.names
    among = [k for k in among if not (names and ERRORS.search(names[k]))]
    among = columns_of_band(table, among, frequency) or among
    if not among:
        raise LildaskError(f"{table.path} has no column of b_ℓ.")
    if not names:
        return _unnamed_beam(table, among, polarized)
    intensity, polarization, general = (
        [k for k in among if matches(names[k])]
        for matches in (_OF_INTENSITY.fullmatch, _OF_POLARIZATION.fullmatch, _WINDOW.match)
    )
    # Planck's tables also hold the leakage of one spectrum into another.
    intensity = [k for k in intensity if not _LEAKAGE.search(names[k])]
    polarization = [k for k in polarization if not _LEAKAGE.search(names[k])]
    if polarized and intensity and not polarization:
        polarization = [k for k in among if names[k] in ("b", "bb")]
    if polarized and polarization:
        first = names[polarization[0]]
        return sole_column(table, [k for k in polarization if names[k] == first], setting)
    found = intensity or [k for k in general or among if k not in polarization]
    if not found:
        raise LildaskError(f"{table.path} has no beam of intensity, only {', '.join(names)}.")
    return sole_column(table, found, setting)


def _unnamed_beam(table: NumberTable, among: list[int], polarized: bool) -> int:
    """healpy gives T, E, B and TE. A column that is far below the first is its error."""
    peaks = {k: np.nanmax(table.values[k]) for k in among}
    beams = [k for k in among if peaks[k] > 0.5 * max(peaks.values())] or among
    if len(beams) > 1:
        first = table.column(beams[0])
        # The beams of one band differ little. Those of several bands do not.
        if len(beams) > 4 or any(
            np.abs(table.column(k) - first)[2:].max() > 0.1 * peaks[k] for k in beams
        ):
            raise LildaskError(
                f"{table.path} holds {len(beams)} different beams, and does not name them. "
                "Keep one, or head them like: ell, T, E, B or ell, 100, 143."
            )
    return beams[1] if polarized and len(beams) > 1 else beams[0]


def _doubt_band(table: NumberTable, frequency: float | None) -> None:
    name = table.path.name.lower()
    named = [
        float(band)
        for pattern in _BAND_NAMES
        for match in re.finditer(pattern, name)
        for band in match.groups()
        if band
    ]
    if wmap := _WMAP_NAME.search(name):
        named.append(find_band(f"wmap/{wmap[1]}").frequency)
    # A comment may list other bands beside the file's own.
    noted = [float(m[1]) for m in re.finditer(_BAND_NAMES[0], table.preamble.lower())]
    if frequency and not (
        all(is_band(band, frequency) for band in named)
        and (not noted or any(is_band(band, frequency) for band in noted))
    ):
        _warn(
            f"{table.path.name} is named for another band than this channel's, at "
            f"{frequency:.4g} GHz."
        )


def _warn(text: str) -> None:
    warnings.warn(text, LildaskWarning, stacklevel=4)
