"""The bands of Planck and WMAP."""

import json
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from lildask.errors import LildaskError, unknown
from lildask.physics.bands import Band
from lildask.physics.units import parse_frequency

INSTRUMENTS = ("planck", "planck-pr1", "planck-pr2", "planck-pr3", "planck-pr4", "wmap")

# Effective frequency (GHz) and beam (arcmin). WMAP's bands are taken as single frequencies.
_WMAP = {
    "K": (22.8, 52.8),
    "Ka": (33.0, 39.6),
    "Q": (40.6, 30.6),
    "V": (60.8, 21.0),
    "W": (93.5, 13.2),
}

#: Noise of one observation in the unsmoothed nine-year maps, K_CMB: σ = σ0 / √N_OBS.
WMAP_SIGMA0 = {"K": 1.429e-3, "Ka": 1.466e-3, "Q": 2.188e-3, "V": 3.131e-3, "W": 6.544e-3}


@cache
def instrument_bands(instrument: str) -> tuple[Band, ...]:
    """All bands of a preset, by rising frequency, named like ``planck-pr3/100`` or ``wmap/Ka``."""
    name = instrument.strip().lower()
    if name not in INSTRUMENTS:
        raise unknown("instrument", instrument, INSTRUMENTS)
    if name == "wmap":
        return tuple(
            Band.at_frequency(f"wmap/{label}", frequency, fwhm=fwhm)
            for label, (frequency, fwhm) in _WMAP.items()
        )
    prefix = "planck-pr3/" if name == "planck" else f"{name}/"
    text = files("lildask.physics").joinpath("planck_bands.json").read_text(encoding="utf-8")
    return tuple(
        Band.from_dict(fields)
        for fields in json.loads(text)["bands"]
        if fields["name"].startswith(prefix)
    )


def find_band(name: str) -> Band:
    """The preset band called ``instrument/band``, in any letter case."""
    instrument, slash, label = name.partition("/")
    if not slash:
        raise LildaskError(f'Name a band with its instrument, like "planck/100", not {name!r}.')
    bands = {band.name.partition("/")[2]: band for band in instrument_bands(instrument)}
    wanted = label.lower().removesuffix("ghz").strip().lstrip("0")
    for known, band in bands.items():
        if known.lower() == wanted:
            return band
    raise unknown(f"{instrument.strip()} band", label, bands)


def resolve_bands(
    count: int, instrument: str | None, bands: Sequence[Band | str] | None
) -> list[Band]:
    """The bands of `count` channels, from a preset or one by one."""
    if bands is None:
        if instrument is None:
            raise LildaskError(
                'Say what the channels are, with instrument="planck" or bands=[...].'
            )
        preset = list(instrument_bands(instrument))
        # Seven of Planck's nine can only mean the paper's.
        if count == len(preset) or (count, len(preset)) == (7, 9):
            return preset[:count]
        raise LildaskError(
            f"There are {count} channels, but {instrument} has {len(preset)} bands. "
            f'Say which they are, like bands=["{preset[0].name}", ...].'
        )
    if len(bands) != count:
        raise LildaskError(f"There are {count} channels, but {len(bands)} bands.")
    return [
        band if isinstance(band, Band) else _named_band(str(band), instrument) for band in bands
    ]


def _named_band(name: str, instrument: str | None) -> Band:
    if "/" in name:
        return find_band(name)
    if instrument:
        return find_band(f"{instrument}/{name}")
    frequency = parse_frequency(name)
    return Band.at_frequency(f"{frequency:g} GHz", frequency)
