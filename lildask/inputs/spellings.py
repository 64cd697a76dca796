"""Orderings, frames and polarization conventions, as headers and people spell them."""

from lildask.errors import LildaskError
from lildask.formats.fits import bare

_FRAMES = {
    "galactic": ("g", "gal", "galactic"),
    "ecliptic": ("e", "ecl", "ecliptic"),
    "equatorial": ("c", "q", "cel", "celestial", "equ", "equatorial", "icrs", "fk5", "j2000"),
    "unknown": ("", "unknown", "none"),
}


def parse_ordering(text: str) -> str:
    """``"ring"`` or ``"nested"``."""
    word = bare(str(text))
    if word in ("ring", "rings", "ringed", "r"):
        return "ring"
    if word in ("nested", "nest", "n"):
        return "nested"
    raise LildaskError(f'Unknown ordering {text!r}. Set `ordering` to "ring" or "nested".')


def parse_frame(text: str) -> str:
    for frame, spellings in _FRAMES.items():
        if bare(str(text)) in spellings:
            return frame
    raise LildaskError(
        f'Unknown coordinate frame {text!r}. Set `frame` to "galactic", "ecliptic" or "equatorial".'
    )


def parse_polcconv(text: str) -> str:
    convention = str(text).strip().upper()
    if convention not in ("COSMO", "IAU"):
        raise LildaskError(f'Unknown POLCCONV {text!r}. Set `polcconv` to "COSMO" or "IAU".')
    return convention


def parse_stokes(text: str | None) -> bool:
    """Whether `text` asks for polarization."""
    word = bare(str(text or "I"))
    if word not in ("i", "t", "qu"):
        raise LildaskError(
            f'`stokes` must be "I" or "QU", not {text!r}. They are fitted separately.'
        )
    return word == "qu"
