"""Bandpasses and tabulated emission laws, from text, CSV and RIMO files."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, unknown
from lildask.formats.files import AnyPath
from lildask.formats.fits import is_fits
from lildask.formats.tables import NumberTable, read_fits_numbers, read_numbers
from lildask.inputs.paths import path_of
from lildask.inputs.tables.columns import (
    ERRORS,
    abscissa_unit,
    band_named,
    columns_named,
    columns_of_band,
    in_ghz,
    law_unit,
    own_abscissa,
    pick_table,
    sole_column,
)
from lildask.physics import model_spec
from lildask.physics.bands import Band
from lildask.physics.constants import rj_per_cmb
from lildask.physics.model import Component

RESPONDS_TO = ("intensity", "temperature")
_ABSCISSA = re.compile(
    r"fr[eé]q|wave|lambda|λ|^(nu|ν|wav|wl|lam)(?![a-z])|(?<!/)hz|cm(?!b)|micron"
    r"|^[(\[]([uµμmn]m|microns?)[)\]]$"
)
_ORDINATE = re.compile(
    r"trans|resp|weight|^tau|through|gain|pass|effic|bright|k_?(rj|cmb)|^sed|flux|intens|jy"
)
_NAMED_BY_WAVELENGTH = re.compile(r".*\d[ _]?(microns?|[uµμ]m)\)?")
_LENGTH = re.compile(r"wave[ _]?len|lambda|λ|micron|(?<![a-z])[uµμ]m(?![a-z])")
_POINTS_A_DECADE = 200
_HIGHEST_GHZ = 5000
# A band passes its own frequency by more than this share of its peak.
_PASSES = 0.1


def read_bandpass(
    path: AnyPath,
    name: str,
    *,
    frequency: float | None = None,
    unit: str | None = None,
    responds_to: str | None = None,
    extension: str | None = None,
) -> Band:
    """A band from a table. `frequency` (GHz), if known, is its reference and a check on it."""
    if is_fits(path):
        tables = [t for t in read_fits_numbers(path) if len(t.values) > 1]
        named = [t for t in tables if any(name.startswith("trans") for name in t.names)]
        table = pick_table(path, named or tables, extension, frequency, "bandpass_extension")
    else:
        table = read_numbers(path)
    column = None if is_fits(path) else extension
    first, second = _column_of_band(table, frequency, unit, column) or _two_columns(table)
    stated = unit or abscissa_unit(table, first, "Set `bandpass_unit`")
    grid, transmission = in_ghz(table.column(first), stated or "GHz"), table.column(second)
    heading = table.names[first] if table.names else ""
    if table.names and re.search(r"(?<![a-z])db(?![a-z])|decibel", table.names[second]):
        transmission = 10 ** (transmission / 10)
    # Only LFI's tables call a column in GHz a wavenumber.
    is_lfi = "wavenumber" in heading and "ghz" in heading
    if responds_to == "temperature" or (responds_to is None and is_lfi):
        transmission = transmission / np.where(grid > 0, grid, np.inf) ** 2
    try:
        band = Band.from_table(name, grid, transmission, frequency=frequency)
    except LildaskError as error:
        hint = ' Set `bandpass_unit`, such as "MHz".' if "frequency unit" in str(error) else ""
        raise LildaskError(f"{path}: {error}{hint}") from None
    span = f"{band.edges[0]:.4g} to {band.edges[1]:.4g} GHz"
    if frequency and not band.edges[0] <= frequency <= band.edges[1]:
        raise LildaskError(
            f"{path} passes {span}, which does not include the channel's {frequency:g} GHz. "
            'If the table is in other units, set `bandpass_unit`, such as "cm-1".'
        )
    # Planck's bands in cm⁻¹ end near 35; above that, a bare number can only be GHz.
    if not (stated or frequency) and (band.frequency < 40 or "wavenumber" in heading):
        raise LildaskError(
            f"{path} does not say whether its first column is in GHz or cm⁻¹. "
            'Set `bandpass_unit` to "GHz" or "cm-1".'
        )
    return band


def read_law(path: AnyPath) -> list[list[float]]:
    """Rows of GHz and brightness in K_RJ, on any scale, from the units in the table's heading."""
    if is_fits(path):
        return law_in(pick_table(path, read_fits_numbers(path), None, None, "table"))
    return law_in(read_numbers(path))


def law_in(table: NumberTable) -> list[list[float]]:
    first, second = _two_columns(table)
    stated = abscissa_unit(table, first, "Head the column like: wavelength (micron)")
    ghz, values = in_ghz(table.column(first), stated or "GHz"), table.column(second)
    if not (ghz > 0).all():
        raise LildaskError(f"{table.path}: the frequencies of a law must be positive.")
    if not stated and ghz.min() > _HIGHEST_GHZ:
        raise LildaskError(
            f"{table.path} starts at {ghz.min():g}, so it is not in GHz. Head the column like: "
            "frequency (Hz)."
        )
    unit = law_unit(table, second)
    ghz, values = _from_cmb(ghz, values) if isinstance(unit, str) else (ghz, values / ghz**unit)
    return np.column_stack([ghz, values]).tolist()


def _from_cmb(ghz: Floats, values: Floats) -> tuple[Floats, Floats]:
    """In K_RJ. A law that is nearer a power law in K_CMB gets more rows, interpolated there."""
    order = np.argsort(ghz)
    ghz, values = ghz[order], values[order]
    in_rj = values * rj_per_cmb(ghz)
    is_positive = (in_rj > 0).all()
    if is_positive and _bending(ghz, in_rj) < _bending(ghz, values):
        return ghz, in_rj
    count = int(_POINTS_A_DECADE * np.log10(ghz[-1] / ghz[0])) + 2
    fine = np.union1d(ghz, np.geomspace(ghz[0], ghz[-1], count)[1:-1])
    if is_positive:
        return fine, np.exp(np.interp(np.log(fine), np.log(ghz), np.log(values))) * rj_per_cmb(fine)
    return fine, np.interp(fine, ghz, values) * rj_per_cmb(fine)


def _bending(ghz: Floats, values: Floats) -> float:
    """How much the logarithmic slope changes over the table."""
    ghz, first = np.unique(ghz, return_index=True)
    return float(np.abs(np.diff(np.diff(np.log(values[first])) / np.diff(np.log(ghz)))).sum())


def _usable(table: NumberTable) -> tuple[list[int], list[int]]:
    """The columns that are no errors, and those of them that are named as an abscissa."""
    names = table.names
    usable = [k for k in range(len(table.values)) if not (names and ERRORS.search(names[k]))]
    abscissae = [
        k
        for k in usable
        if names
        and _ABSCISSA.search(names[k])
        and not _ORDINATE.search(names[k])
        and not band_named(names[k])
        and not _NAMED_BY_WAVELENGTH.fullmatch(names[k])
    ]
    return usable, abscissae


def _column_of_band(
    table: NumberTable, frequency: float | None, unit: str | None, name: str | None
) -> tuple[int, int] | None:
    """The abscissa and the ordinate, where a table has named columns for several bands."""
    usable, abscissae = _usable(table)
    rest = [k for k in usable if k not in abscissae]
    if not abscissae and not name:
        return None
    if name and not columns_named(table, name) and not band_named(name):
        raise LildaskError(f"{table.path}: {unknown('column', name, table.names or ['no name'])}")

    def passes(column: int) -> bool:
        across = own_abscissa(abscissae, column)
        stated = unit or abscissa_unit(table, across, "Set `bandpass_unit`")
        ghz, passed = in_ghz(table.values[across], stated or "GHz"), table.values[column]
        order = np.argsort(ghz)
        there = np.interp(frequency or 0, ghz[order], passed[order], left=0, right=0)
        return bool(there > _PASSES * np.nanmax(passed))

    are_wavelengths = any(_LENGTH.search(table.names[k]) for k in abscissae)
    if name:
        found = columns_named(table, name) or columns_of_band(table, rest, band_named(name))
    elif are_wavelengths and len(rest) > 1 and (passing := list(filter(passes, rest))):
        found = passing  # their names may be in µm
    else:
        found = columns_of_band(table, rest, frequency)
    if not found:
        found = [k for k in rest if _ORDINATE.search(table.names[k])] or rest
        found = list(filter(passes, found)) or found if len(found) > 1 and abscissae else found
    if not found:
        return None
    column = sole_column(table, found, "bandpass_extension")
    return own_abscissa(abscissae or [0], column), column


def _two_columns(table: NumberTable) -> tuple[int, int]:
    """The abscissa and the ordinate: by their names, or else by their values."""
    names, (usable, abscissae) = table.names, _usable(table)
    if len(usable) < 2:
        raise LildaskError(
            f"{table.path} does not hold two or more columns of numbers, besides their errors."
        )
    first = abscissae[0] if abscissae else None
    rest = [k for k in usable if k != first]
    seconds = [k for k in rest if names and _ORDINATE.search(names[k])]
    if first is not None and len(seconds) == 1:
        return first, seconds[0]
    one, two, *more = usable
    if not more and (first is not None or seconds):
        return (two, one) if first == two or seconds == [one] else (one, two)
    counts_rows = (np.diff(table.column(one)) == 1).mean() > 0.5 and _is_monotonic(
        table.column(two)
    )
    # More than a column of errors would be the tables of several bands.
    if more and (names or counts_rows or not all(_is_error(table, k, two) for k in more)):
        raise LildaskError(
            f"{table.path} has {len(table.values)} columns of numbers, and it is not clear which "
            "two to use. Keep two, or head them like: frequency_ghz, transmission."
        )
    across, up = table.column(one), table.column(two)
    if not _is_monotonic(across) and (_is_monotonic(up) or np.abs(across).max() <= 1 < up.min()):
        return two, one
    if len(across) == 2 and max(across[1], up[1]) <= 1 < across[0] < up[0]:
        raise LildaskError(f"{table.path} may lie in rows. Give a line for each frequency.")
    return one, two


def _is_monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(((steps >= 0).all() or (steps <= 0).all()) and np.mean(steps != 0) > 0.5)


def _is_error(table: NumberTable, column: int, of: int) -> bool:
    size, other = (np.nanmax(np.abs(table.values[k])) for k in (column, of))
    return bool(size < 0.5 * other or np.ptp(table.values[column]) == 0)


def component(name: str, sed: str | Callable[..., Any], **settings: Any) -> Component:
    """Describe one component, with the keys of a run file's ``[[component]]`` table.

    Parameters
    ----------
    name
        The name of its amplitude in the result.
    sed
        A built-in law, or a function ``f(frequency_in_GHz, **parameters)`` that broadcasts like
        numpy and returns brightness in K_RJ, on any scale.
    **settings
        ``reference``, the law's parameters, and the rules in docs/reference/models.md. A parameter
        is a value, or a dict with ``min`` and ``max``, ``mean`` and ``sigma``, or ``map``. The
        ``table`` of ``sed="table"`` is rows of GHz and K_RJ; or a text, CSV or FITS file, whose
        heading may name other units; or an astropy Table, or a pair of Quantities.

    Examples
    --------
    >>> dust = component("dust", "modified_blackbody", reference="353 GHz",
    ...                  beta={"min": 1, "max": 2}, temperature="18 K")
    """
    table = settings.get("table")
    if isinstance(table, str | os.PathLike):
        settings["table"] = read_law(path_of(table))
    elif columns := _columns_with_units(table):
        names = [f"{key} ({getattr(own, 'unit', None) or ''})" for key, own in columns.items()]
        values = [np.asarray(own, dtype=float) for own in columns.values()]
        names = [text.lower().removesuffix(" ()") for text in names]
        settings["table"] = law_in(NumberTable(Path(f"The table of {name}"), names, values))
    return model_spec.component(name, sed, **_as_texts(settings))


def _columns_with_units(table: Any) -> dict[str, Any]:
    """Of an astropy Table, a pair of Quantities, or rows of them. None of plain numbers."""
    if hasattr(table, "colnames"):
        return {key: table[key] for key in table.colnames}
    if not isinstance(table, list | tuple) or not table:
        return {}
    if isinstance(table[0], list | tuple) and any(hasattr(cell, "unit") for cell in table[0]):
        from astropy.units import Quantity

        table = [Quantity(list(cells)) for cells in zip(*table, strict=True)]
    if len(table) != 2 or not any(hasattr(column, "unit") for column in table):
        return {}
    return dict(zip(("first", "second"), table, strict=True))


def _as_texts(value: Any) -> Any:
    """A Quantity as a run file would give it, so that its unit counts and the model is JSON."""
    if isinstance(value, dict):
        return {key: _as_texts(item) for key, item in value.items()}
    if getattr(value, "unit", None) is None or not getattr(value, "isscalar", False):
        return value
    return f"{value.value} {value.unit}" if str(value.unit) else float(value.value)
