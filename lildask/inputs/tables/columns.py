"""Which table or column belongs to a band, and the units that its heading states."""

import re
import warnings

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.formats.files import AnyPath
from lildask.formats.fits import bare
from lildask.formats.tables import NumberTable
from lildask.physics.constants import GHZ_PER_INVERSE_CM
from lildask.physics.units import to_ghz

#: Columns that describe another.
ERRORS = re.compile(
    r"(?<![a-z])(err|unc(?!orr|al))|err(or)?s?(?![a-z])|uncert|sigma|std|eigen|flag"
)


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


def columns_named(table: NumberTable, name: str) -> list[int]:
    """Those with this heading, whatever unit follows it."""
    wanted = bare(name)
    headings = [(text, re.split(r"[(\[]", text)[0]) for text in table.names]
    return [k for k, forms in enumerate(headings) if wanted in map(bare, forms)]


def sole_column(table: NumberTable, among: list[int], setting: str) -> int:
    """The one that `among` holds, however often. A choice between several is the user's."""
    first, names = table.values[among[0]], [table.names[k] for k in among]
    if all(np.array_equal(first, table.values[k], equal_nan=True) for k in among):
        return among[0]
    if len(set(names)) == 1:
        raise LildaskError(f"{table.path} has different columns named {names[0]}. Keep one.")
    raise LildaskError(
        f"{table.path}: it is not clear which column to use. Set `{setting}` to one of: "
        f"{', '.join(names)}."
    )


def own_abscissa(abscissae: list[int], column: int) -> int:
    """Tables that lie side by side repeat their abscissa: a column's is the last before it."""
    firsts = [k for k in abscissae if k - 1 not in abscissae]  # one may come in several units
    return max((k for k in firsts if k < column), default=firsts[0])


def pick_table(
    path: AnyPath,
    tables: list[NumberTable],
    extension: str | None,
    frequency: float | None,
    key: str,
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


def _per(length: str) -> str:
    """A pattern for the inverse of `length`: 1/cm, cm^-1, cm⁻¹, per cm."""
    divided = rf"(?:/ ?|per[ _]?|inv[ _]?){length}(?![a-z\d^²])"
    return rf"{divided}|(?<![a-z]){length} ?\^? ?[({{]?[-−⁻] ?[1¹]"


_WAVENUMBERS = {"1/cm": _per("cm") + "|icm", "1/mm": _per("mm"), "1/m": _per("m")}
_PER_CM = {"1/mm": 10.0, "1/m": 0.01}
_FREQUENCIES = {
    "GHz": "ghz|gigahertz",
    "MHz": "mhz|megahertz",
    "THz": "thz|terahertz",
    "kHz": "khz|kilohertz",
    "Hz": "(?<![a-z])(hz|hertz)",
}
# U+FFFD is what is left of a µ in a legacy code page.
_LENGTHS = {
    "um": r"micron|micromet|(?<![a-z])(u|µ|μ|mu|\ufffd)m(?![a-z])",
    "mm": r"millimet|(?<![a-z])mm(?![a-z])",
    "cm": r"centimet|(?<![a-z])cm(?![a-z])",
    "nm": r"nanomet|(?<![a-z])nm(?![a-z])",
    "angstrom": r"angstr|å",
    "m": r"[(\[_/] ?m(et(er|re)s?)?\b",
}
WAVELENGTH = re.compile(r"wave[ _]?len|lambda|λ|^(wave?|wl|wvl|lam)(?![a-z]| ?num|_num)")

# What a law may be in, and the power of frequency by which that exceeds K_RJ. In order.
_ENERGY = (
    r"(?<![a-z])([pnµμum]?w|watts?|ergs?)(?=[ /.*·(]+(s(?![a-z])|c?m(?![a-z])|hz|sr|[unµμ]m|angs))"
)
_PER_WAVELENGTH = r"(?<![a-z])([uµμn]m|micron|å|angstrom)(?![a-z])|/ ?aa?(?![a-z])"
_LAW_UNITS: list[tuple[str, int | str]] = [
    (r"(nu|ν)[ _*·]*[ifbl]_?(nu|ν)|(lambda|λ)[ _*·]*[ifbl]_?(lambda|λ)", 3),
    (r"(?<![a-z])[munµμ]?[kt][ _({\[,-]*cmb|thermodyn|cmb[ _](units?|temp)", "K_CMB"),
    (r"(?<![a-z])[munµμ]?k(elvin)?(?![a-z])|k_?rj|rayleigh|antenna", 0),
    (r"jy|jansky", 2),
    (rf"{_ENERGY}.*(?<![a-z])hz", 2),
    (rf"{_ENERGY}.*({_PER_WAVELENGTH})|\b[ifb]_?(lambda|λ)", 4),
    (_ENERGY, 3),
    (r"flux|\b[ifbsj]_?(nu|ν)", 2),
]
_NOT_LINEAR = re.compile(r"(?<![a-z])(log|ln(?![a-z])|db(?![a-z]))|k_?(rj|cmb)?[ )]*(\^ ?2|²|2)")
_ANY_SCALE = re.compile(r"arb|norm|rel|a\.? ?u|rj|dimensionless|unitless|[(\[][-1 ]*[)\]]")


def in_ghz(values: Floats, unit: str) -> Floats:
    """Frequencies, wavelengths or wavenumbers in `unit`."""
    return values * _PER_CM[unit] * GHZ_PER_INVERSE_CM if unit in _PER_CM else to_ghz(values, unit)


def abscissa_unit(table: NumberTable, column: int, remedy: str) -> str | None:
    """From the column's name or else, if it names just one, from the text above the numbers."""
    heading = table.names[column] if table.names else ""
    comments = _comments(table, column)
    is_wavelength = WAVELENGTH.search(heading or comments)
    for text in (heading, comments):
        # "the 100 GHz band" names a band, not the unit of a column.
        bare = re.sub(r"(?<![-−^({])\b\d[\d.]*[ _-]?([gmt]?hz|[mµμu]m|microns?)|/ ?hz", "", text)
        per_length = [] if is_wavelength else _found(_WAVENUMBERS, bare)
        found = per_length + _found(_FREQUENCIES, bare)
        if heading and is_wavelength and text != heading:
            found = []
        if not found and (text == heading or is_wavelength or not heading):
            found = _found(_LENGTHS, bare)
        if len(found) == 1:
            return found[0]
    if is_wavelength or re.search(r"[(\[].*\w|log|energy|(?<![a-z])m?ev(?![a-z])", heading):
        raise LildaskError(
            f"{table.path}: the unit of {heading or 'its wavelengths'!r} is not known. {remedy}, "
            "if it is a frequency, a wavelength or cm-1, and else convert it to one."
        )
    return None


def law_unit(table: NumberTable, column: int) -> int | str:
    """``"K_CMB"``, or the power of frequency by which the column exceeds K_RJ."""
    heading = table.names[column] if table.names else ""
    comments = _comments(table, column)
    stated = next((unit for pattern, unit in _LAW_UNITS if re.search(pattern, heading)), None)
    is_clear = not _NOT_LINEAR.search(heading) and not re.search(r"\blog10\b", comments)
    if stated is None:
        # In a comment, "19.6 K" is a temperature and no unit.
        text = re.sub(r"\d[ _]?k(elvin)?(?![a-z_])", "", comments)
        # Above named columns, a symbol may only describe the law.
        known = _LAW_UNITS[1:-1] if heading else _LAW_UNITS
        found = [unit for pattern, unit in known if re.search(pattern, text)]
        is_clear &= not (re.search("k_?rj", text) and set(found) != {0})
        stated = found[0] if found else None
    if stated is None:
        has_unit = re.search(r"[(\[].*\w|intens|emissiv|radiance|lumin", heading)
        is_clear &= not has_unit or bool(_ANY_SCALE.search(heading) and "intens" not in heading)
    if not is_clear:
        raise LildaskError(
            f"{table.path}: the unit of {heading or 'its values'!r} is not known. Give the law on "
            "a linear scale, and head it with K_RJ, K_CMB or MJy/sr."
        )
    return stated or 0


def _found(patterns: dict[str, str], text: str) -> list[str]:
    return [unit for unit, pattern in patterns.items() if re.search(pattern, text)]


def _comments(table: NumberTable, column: int) -> str:
    """The text above the numbers, without the other columns' names: their units are their own."""
    text = table.preamble.lower()
    for name in (name for k, name in enumerate(table.names) if k != column):
        if words := re.findall(r"[^\s(\[]+", name):
            text = re.sub(
                r"(?<!\w)" + r"[\s(\[]*".join(map(re.escape, words)) + r"(?!\w)", " ", text
            )
    return text
