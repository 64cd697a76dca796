"""The bands of Planck, WMAP, LiteBIRD and the Simons Observatory, and the last two's noise."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, unknown
from lildask.physics.bands import Band
from lildask.physics.units import parse_frequency

INSTRUMENTS = (
    "planck",
    "planck-pr1",
    "planck-pr2",
    "planck-pr3",
    "planck-pr4",
    "wmap",
    "litebird",
    "so-sat",
)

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

# By GHz: the top hat's width (GHz), the beam (arcmin) and the depth in Q and U (µK arcmin).
_LITEBIRD = {
    40: (12, 70.5, 37.42),
    50: (15, 58.5, 33.46),
    60: (14, 51.1, 21.31),
    68: (16, 47.1, 16.87),
    78: (18, 43.8, 12.07),
    89: (20, 41.5, 11.30),
    100: (23, 37.8, 6.56),
    119: (36, 33.6, 4.58),
    140: (42, 30.8, 4.79),
    166: (50, 28.9, 5.57),
    195: (59, 28.6, 5.85),
    235: (71, 24.7, 10.79),
    280: (84, 22.5, 13.80),
    337: (101, 20.9, 21.95),
    402: (92, 17.9, 47.45),
}

# The small telescopes, as single frequencies. By GHz: the beam (arcmin), the baseline depth in
# intensity (µK arcmin), and the pessimistic knee and slope of the 1/f noise.
_SO_SAT = {
    27: (91.0, 35.0, 30, -2.4),
    39: (63.0, 21.0, 30, -2.4),
    93: (30.0, 2.6, 50, -2.5),
    145: (17.0, 3.3, 50, -3.0),
    225: (11.0, 6.3, 70, -3.0),
    280: (9.0, 16.0, 100, -3.0),
}


@dataclass(frozen=True)
class BandNoise:
    """The noise that a band is designed to have: N_ℓ = depth² (1 + (ℓ / knee)^slope).

    `depth` is that of intensity, in µK_CMB arcmin. A `knee` of 0 is white noise.
    """

    depth: float
    knee: float = 0.0
    slope: float = 0.0

    def sigma(self, nside: int, polarized: bool) -> float:
        """K_CMB of the white part, in one pixel. Q and U have √2 times that of intensity."""
        side = np.degrees(np.sqrt(np.pi / 3) / nside) * 60
        return float(1e-6 * self.depth * np.sqrt(1 + polarized) / side)


def knee_shape(knee: float, slope: float, lmax: int) -> Floats:
    """N_ℓ over its white level, from ℓ = 0. Below ℓ = 2 it is held at its value there."""
    ell = np.maximum(np.arange(lmax + 1.0), 2)
    return 1 + (ell / knee) ** slope if knee else np.ones_like(ell)


def band_noise(name: str) -> BandNoise | None:
    """The design noise of the preset band called `name`, if its instrument states one."""
    instrument, _, label = name.lower().partition("/")
    ghz = int(label) if label.isdecimal() else 0
    if instrument == "litebird" and ghz in _LITEBIRD:
        return BandNoise(_LITEBIRD[ghz][2] / 2**0.5)
    if instrument == "so-sat" and ghz in _SO_SAT:
        return BandNoise(*_SO_SAT[ghz][1:])
    return None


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
    if name == "litebird":
        return tuple(
            Band.at_frequency(f"litebird/{ghz}", ghz, bandwidth=width, fwhm=fwhm)
            for ghz, (width, fwhm, _) in _LITEBIRD.items()
        )
    if name == "so-sat":
        return tuple(
            Band.at_frequency(f"so-sat/{ghz}", ghz, fwhm=row[0]) for ghz, row in _SO_SAT.items()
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
