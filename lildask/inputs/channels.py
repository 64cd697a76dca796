"""From a channel's settings and its files' headers to a recipe for reading it."""

import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.formats.npy import read_map_header
from lildask.inputs import archive
from lildask.inputs.cib import LEFT_IN
from lildask.inputs.door import admit
from lildask.inputs.noise import NoiseFinder
from lildask.inputs.reading import Channel
from lildask.inputs.recipes import MapRecipe
from lildask.inputs.run_file import ChannelSettings, locate
from lildask.inputs.sources import Source, fits_source
from lildask.inputs.statements import Entry, Problems, Said, collecting
from lildask.inputs.tables import RESPONDS_TO, read_bandpass, read_window
from lildask.physics.bands import Band
from lildask.physics.constants import SOLAR_DIPOLE
from lildask.physics.instruments import find_band
from lildask.physics.units import parse_angle, parse_brightness, parse_frequency, parse_width
from lildask.schema.noise import History
from lildask.sphere.pixels import galactic_direction
from lildask.store.fits_export import exported_channel

# A run file speaks of one channel, so its word is taken before a header's.
_CORRECTIONS = ("unit", "ordering", "frame", "polcconv")


def find_channel_band(
    settings: ChannelSettings, folder: Path, instrument: str | None, polarized: bool
) -> Band:
    """The channel's band and beam, under the band's own name."""
    first = locate(folder, settings.first_file)
    frequency = parse_frequency(settings.frequency) if settings.frequency else None
    if settings.band and (frequency or settings.bandwidth):
        raise LildaskError("Give either `band` or `frequency`, not both.")
    if settings.bandwidth and (settings.bandpass or not frequency):
        raise LildaskError(
            "`bandwidth` is that of a top hat about `frequency`, with no `bandpass`."
        )
    band = None
    if settings.band:
        qualified = "/" in settings.band or not instrument
        band = find_band(settings.band if qualified else f"{instrument}/{settings.band}")
    if settings.bandpass:
        band = _from_bandpass(settings, folder, band, frequency)
    elif frequency:
        width = parse_frequency(settings.bandwidth) if settings.bandwidth else 0.0
        band = Band.at_frequency(f"{frequency:g} GHz", frequency, bandwidth=width)
    elif band is None:
        band = archive.band_of(first, read_map_header(first), instrument)

    if settings.fwhm and settings.beam:
        raise LildaskError("Give either `fwhm` or `beam`, not both.")
    if settings.beam:
        path = locate(folder, settings.beam)
        window = read_window(path, settings.beam_extension, band.frequency, polarized=polarized)
        return replace(band, window=window, fwhm=None)
    if settings.fwhm:
        return replace(band, fwhm=parse_width(settings.fwhm), window=())
    return replace(band, fwhm=60.0) if archive.is_smoothed_wmap(first) else band


def _from_bandpass(
    settings: ChannelSettings, folder: Path, preset: Band | None, frequency: float | None
) -> Band:
    responds_to = settings.bandpass_responds_to and settings.bandpass_responds_to.lower()
    if responds_to not in (None, *RESPONDS_TO):
        raise unknown("bandpass_responds_to", responds_to, RESPONDS_TO)
    path = locate(folder, settings.bandpass or "")
    band = read_bandpass(
        path,
        path.name,
        frequency=preset.frequency if preset else frequency,
        unit=settings.bandpass_unit,
        responds_to=responds_to,
        extension=settings.bandpass_extension,
    )
    if preset:
        return replace(band, name=preset.name, fwhm=preset.fwhm)
    return replace(band, name=f"{band.frequency:.4g} GHz")


def plan_channel(
    settings: ChannelSettings, folder: Path, band: Band, stokes: str, problems: list[str]
) -> Channel | None:
    """The recipes for a channel's files, or None with the reasons added to `problems`."""

    def plan(name: str, is_half: bool) -> MapRecipe | None:
        with collecting(problems, Path(name).name):
            source = fits_source(read_map_header(locate(folder, name)))
            return _plan_map(settings, folder, source, band, stokes, is_half)
        return None

    whole = plan(settings.file, False) if settings.file else None
    halves = [plan(name, True) for name in settings.halves or ()]
    if (settings.file and not whole) or None in halves:
        return None
    table, history = read_map_header(locate(folder, settings.first_file)), None
    stated = table.cards.get("BEAMAMIN")
    beam: dict[str, Any] = {"fwhm": float(stated)} if isinstance(stated, int | float) else {}
    if exported := exported_channel(table):
        beam = {"fwhm": exported["band"]["fwhm"], "window": tuple(exported["band"]["window"])}
        history = None if settings.gives_noise else History.from_dict(exported["history"])
        if band.name == exported["band"]["name"] and not (settings.bandpass or settings.frequency):
            band = replace(Band.from_dict(exported["band"]), fwhm=band.fwhm, window=band.window)
    state = exported["cib"] if exported else LEFT_IN if archive.holds_cib(table, band) else None
    is_presets = band.fwhm and not (beam or settings.fwhm or settings.beam)
    if is_presets and archive.tells_another_beam(table.path):
        warnings.warn(
            f"{table.path.name}: Its name says that its beam was changed, but it is taken to have "
            f"that of {band.name}, {band.fwhm:g} arcmin. In a run file, set `fwhm`.",
            LildaskWarning,
            stacklevel=2,
        )
    band = replace(band, name=settings.name or band.name)
    band = band if settings.fwhm or settings.beam else replace(band, **beam)
    if stokes == "QU" or (settings.monopole and state == LEFT_IN):
        state = None
    return Channel(band, whole, tuple(half for half in halves if half), history, state)


def _plan_map(
    settings: ChannelSettings, folder: Path, source: Source, band: Band, stokes: str, is_half: bool
) -> MapRecipe:
    keys = settings.model_dump(include={"column", "missing", *_CORRECTIONS})
    said, problems = Said(**keys, corrects=_CORRECTIONS), list[str]()
    sky = None
    with collecting(problems, source.label):
        sky = admit(source, "channel", said, stokes=stokes)
    sky = sky or _stand_in(source, said, stokes)
    if sky:
        with collecting(problems, source.label):
            offsets = (
                offsets_of(settings.monopole, settings.dipole, band, sky.frame)
                if stokes == "I"
                else ()
            )
        with collecting(problems, source.label):
            finder = NoiseFinder(settings, sky, band, stokes, is_half, partial(locate, folder))
            noise = finder.find()
    if problems or not sky:
        raise Problems(*problems)
    return MapRecipe.of(sky, band, noise, offsets)


def _stand_in(source: Source, said: Said, stokes: str) -> Entry | None:
    """A source in any ordering and unit, so that what else it lacks is found too."""
    stated = {"ordering": "nested"}
    guess = replace(said, unit="K_CMB", ordering="nested", frame="unknown", polcconv="COSMO")
    try:
        return admit(replace(source, stated=stated), "channel", guess, stokes=stokes)
    except LildaskError:
        return None


def offsets_of(monopole: str | None, dipole: Any, band: Band, frame: str) -> tuple[float, ...]:
    """The monopole and the dipole's vector in the band's unit, or nothing if both are zero."""

    def reading(text: Any) -> float:
        value, unit = parse_brightness(text)
        return value * unit.to_reading(band)

    def degrees(given: str | float) -> float:
        return parse_angle(given) / 60 if isinstance(given, str) else given

    if dipole is None:
        vector = [0.0, 0.0, 0.0]
    elif isinstance(dipole, str) and dipole.lower() == "solar":
        vector = list(SOLAR_DIPOLE[0] * band.per_cmb * galactic_direction(*SOLAR_DIPOLE[1:], frame))
    elif isinstance(dipole, list) and len(dipole) == 3:
        vector = [reading(part) for part in dipole]
    elif isinstance(dipole, dict) and dipole.keys() == {"amplitude", "l", "b"}:
        direction = galactic_direction(degrees(dipole["l"]), degrees(dipole["b"]), frame)
        vector = list(reading(dipole["amplitude"]) * direction)
    else:
        vector = [math.nan]
    if not all(map(math.isfinite, vector)):
        raise LildaskError(
            '`dipole` must be "solar", or x, y and z like ["1 uK", "2 uK", "0 uK"], or a table '
            'like { amplitude = "3 uK", l = 264.0, b = 48.3 }.'
        )
    offsets = (reading(monopole) if monopole else 0.0, *map(float, vector))
    return offsets if any(offsets) else ()
