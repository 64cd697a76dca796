"""Units as people spell them, and their conversion through a band."""

import math
import re
import unicodedata
import warnings
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, LildaskWarning
from lildask.physics.constants import GHZ_PER_INVERSE_CM, LIGHT_SPEED

if TYPE_CHECKING:
    from lildask.physics.bands import Band

_PREFIXES = {
    "": 1.0,
    "p": 1e-12,
    "pico": 1e-12,
    "n": 1e-9,
    "nano": 1e-9,
    "u": 1e-6,
    "mu": 1e-6,
    "micro": 1e-6,
    "m": 1e-3,
    "milli": 1e-3,
    "k": 1e3,
    "kilo": 1e3,
    "mega": 1e6,
    "g": 1e9,
}
_PREFIX = f"(?P<prefix>{'|'.join(_PREFIXES)})"
_KELVIN = re.compile(
    _PREFIX
    + r"k(?:elvin)?(?:(?P<cmb>t?cmb|thermo(?:dynamic)?)|(?P<rj>rj|rayleighjeans|ant(?:enna)?|b))?"
)
_JANSKY = re.compile(_PREFIX + r"(?:jy|jansky)(?:(?:/|per)(?:sr|ster(?:adian)?)|sr\^?1)")
_LINE = re.compile(r"(.+?)[\s.*·-]*km[\s.*·]*(?:/ ?s(?:ec)?|s\^?[({]?-1[)}]?)", re.IGNORECASE)
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)

_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3} | dict.fromkeys(
    ("cm-1", "cm^-1", "1/cm", "/cm", "invcm"), GHZ_PER_INVERSE_CM
)
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "angstrom": 1e-10} | dict.fromkeys(
    ("um", "mum", "micron", "microns"), 1e-6
)
_ARCMIN = {
    **dict.fromkeys(("arcsec", "arcsecond", "arcseconds", '"', "′′"), 1 / 60),
    **dict.fromkeys(("arcmin", "arcminute", "arcminutes", "amin", "'", "′"), 1.0),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 60.0),
    **dict.fromkeys(("rad", "radian", "radians"), 10800 / math.pi),
    "mrad": 10.8 / math.pi,
}
# Any beam up to 43° is below this in radians, and the sharpest surveys are above it in arcminutes.
_NARROWEST_BARE_BEAM = 0.75
# MJy/sr per K_CMB. Below this, a sky in µK_CMB could not be told from UNSEEN.
_FAINTEST_CMB = 1e-6


@dataclass(frozen=True)
class Unit:
    """`scale` times the base unit `kind`. A kelvin `is_bare` if it did not say which it is."""

    kind: Literal["K_CMB", "K_RJ", "MJy/sr", "K_RJ km/s"]
    scale: float = 1.0
    is_bare: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        scale = self.scale * (1e6 if self.kind == "MJy/sr" else 1)
        prefixes = _PREFIXES | {"M": 1e6}
        prefix = min((p for p in prefixes if math.isclose(prefixes[p], scale)), key=len)
        return prefix + self.kind.removeprefix("M")

    def to_reading(self, band: "Band") -> float:
        """What `band` reads for one of this unit. A reading is in ``band.unit``."""
        if self.kind == band.unit:
            return self.scale
        if self.kind == "K_CMB" and band.per_cmb < _FAINTEST_CMB:
            raise LildaskError(
                f"The CMB is dark at {band.frequency:.4g} GHz, so K_CMB and a bare K are no units "
                "there. Give the map and its noise in MJy/sr or K_RJ."
            )
        factors = {"K_CMB": band.per_cmb, "K_RJ": band.per_rj, "MJy/sr": band.per_mjy}
        return self.scale * factors[self.kind]


def parse_unit(text: str) -> Unit:
    """Read a brightness unit in any letter case. A bare kelvin is thermodynamic.

    Before K, M means milli. Before Jy it means mega, unless the spelling is exactly ``mJy``.
    """
    plain = _normalise(text)
    squeezed = re.sub(r"[\s_,.*(){}\[\]$\\-]", "", plain.lower())
    if match := _KELVIN.fullmatch(squeezed):
        is_bare = not (match["rj"] or match["cmb"])
        return Unit("K_RJ" if match["rj"] else "K_CMB", _PREFIXES[match["prefix"]], is_bare)
    if match := _JANSKY.fullmatch(squeezed):
        is_mega = match["prefix"] == "m" and "mJy" not in plain
        return Unit("MJy/sr", 1.0 if is_mega else _PREFIXES[match["prefix"]] / 1e6)
    raise LildaskError(
        f"Unknown unit {text!r}. Use K_CMB, K_RJ or MJy/sr, with any prefix, such as uK_CMB."
    )


def parse_map_unit(text: str) -> Unit:
    """`parse_unit`, or that of a spectral line, such as K km/s, whose kelvin is always K_RJ."""
    match = _LINE.fullmatch(_normalise(text).strip())
    if match and (kelvin := parse_unit(match[1])) and (kelvin.is_bare or kelvin.kind == "K_RJ"):
        return Unit("K_RJ km/s", kelvin.scale)
    return parse_unit(text)


def parse_noise_unit(text: str) -> tuple[Unit, int]:
    """A brightness unit and its power: 1 for σ, 2 for a variance, −2 for an inverse variance."""
    plain = _normalise(text).strip()
    inverse = re.match(r"1\s*/", plain)
    plain = plain[inverse.end() :] if inverse else plain
    power = 1
    # Jy^2/sr^2 and K^2_CMB carry their power inside.
    if match := re.search(r"(?:\^|\*\*)?[({]?(-?)2[)}]?", plain):
        power = -2 if match[1] else 2
        rest = re.sub(r"(-?)2", lambda inner: inner[1] and "-1", plain[match.end() :])
        plain = plain[: match.start()] + re.sub(r"(\^|\*\*)(?!-)", "", rest)
    try:
        if inverse and power == 1:
            raise LildaskError
        return parse_unit(plain), -power if inverse else power
    except LildaskError:
        raise LildaskError(
            f"Unknown noise unit {text!r}. Use a unit like uK_CMB, uK_CMB^2 or 1/uK_CMB^2."
        ) from None


def split_quantity(text: Any, example: str) -> tuple[float, str]:
    """The number and the unit of a text such as `example`, or of an astropy Quantity."""
    if hasattr(text, "unit"):
        text = f"{text.value} {text.unit}"
    match = _NUMBER.fullmatch(_normalise(text)) if isinstance(text, str) else None
    if not match or not match[2] or match[2][0] in ",." or not math.isfinite(float(match[1])):
        raise LildaskError(f'{text!r} is not a number with a unit, such as "{example}".')
    return float(match[1]), match[2]


def parse_brightness(text: str) -> tuple[float, Unit]:
    """The number and the unit of a text such as "6 uK_CMB"."""
    value, unit = split_quantity(text, "6 uK_CMB")
    return value, parse_unit(unit)


def parse_depth(text: str) -> tuple[float, Unit]:
    """The number and the brightness unit of a text such as "37 uK_CMB arcmin"."""
    value, unit = split_quantity(text, "37 uK_CMB arcmin")
    brightness, count = re.subn(r"[\s.*·-]*(arcmin|amin|['′])[\s.*·-]*", "", unit, flags=re.I)
    if count != 1 or brightness.endswith("/"):
        raise LildaskError(f'Write `depth` like "37 uK_CMB arcmin", not {text!r}.')
    return value, parse_unit(brightness)


def parse_frequency(text: object) -> float:
    """GHz, from a text such as "30 GHz"."""
    return _convert(text, _GHZ, "30 GHz")


def parse_spectral(text: str) -> float:
    """`parse_frequency`, where a wavelength such as "100 um" may stand for it."""
    value, unit = split_quantity(text, "30 GHz")
    if unit.lower() in _METRES:
        return float(to_ghz(np.array(value), unit))
    return parse_frequency(text)


def to_ghz(values: Floats, unit: str) -> Floats:
    """Frequencies, wavenumbers or wavelengths in `unit`, as GHz."""
    if metres := _METRES.get(_normalise(unit).strip().lower()):
        return LIGHT_SPEED / 1e9 / metres / np.where(values != 0, values, np.inf)
    return values * parse_frequency(f"1 {unit}")


def parse_angle(given: Any, name: str | None = None) -> float:
    """Arcminutes, from a text such as "5 arcmin" or "1 deg", or from an astropy angle.

    A bare number other than 0 is refused: healpy's is in radians, and a paper's in arcminutes.
    `name` is the argument's, for messages.
    """
    label = f"`{name}`" if name else "An angle"
    if isinstance(given, Real) and not isinstance(given, bool):
        if given == 0:
            return 0.0
        raise LildaskError(
            f'{label} needs a unit: write "{given:g} arcmin", "{given:g} deg" or "{given:g} rad".'
        )
    if hasattr(given, "to_value"):
        if np.ndim(given) or not given.unit.is_equivalent("arcmin"):
            raise LildaskError(f'{label} must be one angle, such as "5 arcmin", not {given}.')
        given = f"{float(given.to_value('arcmin'))!r} arcmin"
    try:
        return _convert(given, _ARCMIN, "5 arcmin")
    except LildaskError as error:
        raise LildaskError(f"{label}: {error}" if name else str(error)) from None


def parse_width(given: object, name: str | None = None) -> float:
    """`parse_angle`, for a beam or a taper."""
    if (width := parse_angle(given, name)) < 0:
        raise LildaskError(f"A width cannot be negative, as {given!r} is.")
    if width > 180 * 60:
        raise LildaskError(f"A width must be at most 180 deg, not {given!r}.")
    return width


def parse_fwhm(given: object) -> float:
    """`parse_width`, for a channel's own beam: like `Band.fwhm`, a bare number is arcminutes."""
    if not isinstance(given, Real):
        return parse_width(given, "fwhm")
    if 0 < float(given) < _NARROWEST_BARE_BEAM:
        warnings.warn(
            f"A `fwhm` of {given:.3g} is taken as arcminutes, though it may be radians, as "
            f'healpy has them, or degrees. Give its unit, like "{given:.3g} rad".',
            LildaskWarning,
            stacklevel=3,
        )
    return parse_width(f"{float(given)!r} arcmin", "fwhm")


def parse_temperature(text: str) -> float:
    """Kelvin, from a text such as "18 K"."""
    return _convert(text, {"k": 1.0, "kelvin": 1.0}, "18 K")


def _convert(text: object, factors: dict[str, float], example: str) -> float:
    value, unit = split_quantity(text, example)
    factor = factors.get(unit.lower().replace(" ", ""))
    if factor is None:
        raise LildaskError(f'Unknown unit {unit!r} in {text!r}. Write it like "{example}".')
    return value * factor


def _normalise(text: str) -> str:
    """Fold the micro sign, superscripts and typographic minus signs to ASCII."""
    folded = unicodedata.normalize("NFKC", text)
    return folded.replace("μ", "u").replace("Μ", "u").replace("−", "-")
