"""From a channel's settings and its files' headers to its band, noise and recipe."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.formats.files import AnyPath
from lildask.formats.fits import next_table, read_map_header
from lildask.inputs import metadata
from lildask.inputs.channels import Channel, MapRecipe, offsets_of
from lildask.inputs.cib import LEFT_IN
from lildask.inputs.door import admit, paired
from lildask.inputs.files import archive
from lildask.inputs.metadata import Entry, Problems, Said, collecting, parsed
from lildask.inputs.noise import Noise, even_noise, find_knee, noise_from_entry, noise_level
from lildask.inputs.paths import Folder
from lildask.inputs.readers import Layer, Source, fits_source
from lildask.inputs.run_file import NOISE_FILES, ChannelSettings, Files
from lildask.inputs.tables import RESPONDS_TO, read_bandpass, read_window
from lildask.physics.bands import Band
from lildask.physics.instruments import band_noise, find_band
from lildask.physics.units import (
    parse_brightness,
    parse_depth,
    parse_frequency,
    parse_noise_unit,
    parse_spectral,
    parse_width,
)
from lildask.schema.noise import History
from lildask.sphere.pixels import pixel_size
from lildask.store.fits_export import exported_channel

# A run file speaks of one channel, so its word is taken before a header's.
_CORRECTIONS = ("unit", "ordering", "frame", "polcconv")


def find_channel_band(
    settings: ChannelSettings, folder: Folder, instrument: str | None, polarized: bool
) -> Band:
    """The channel's band and beam, under the band's own name."""
    first = folder.locate(settings.first_file)
    frequency = parse_spectral(settings.frequency) if settings.frequency else None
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
        path = folder.locate(settings.beam)
        window = read_window(path, settings.beam_extension, band.frequency, polarized=polarized)
        return replace(band, window=window, fwhm=None)
    if settings.fwhm:
        return replace(band, fwhm=parse_width(settings.fwhm), window=())
    return replace(band, fwhm=60.0) if archive.is_smoothed_wmap(first) else band


def _from_bandpass(
    settings: ChannelSettings, folder: Folder, preset: Band | None, frequency: float | None
) -> Band:
    responds_to = settings.bandpass_responds_to and settings.bandpass_responds_to.lower()
    if responds_to not in (None, *RESPONDS_TO):
        raise unknown("bandpass_responds_to", responds_to, RESPONDS_TO)
    path = folder.locate(settings.bandpass or "")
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
    settings: ChannelSettings, folder: Folder, band: Band, stokes: str, problems: list[str]
) -> Channel | None:
    """The recipes for a channel's files, or None with the reasons added to `problems`."""

    def plan(files: Files, is_half: bool) -> MapRecipe | None:
        names, sources = [files] if isinstance(files, str) else files, []
        for name in names:
            with collecting(problems, folder.locate(name).name):
                sources.append(fits_source(read_map_header(folder.locate(name))))
        if len(sources) == len(names):
            with collecting(problems, sources[0].label if len(sources) == 1 else ""):
                return _plan_map(settings, folder, sources, band, stokes, is_half)
        return None

    whole = plan(settings.file, False) if settings.file else None
    halves = [plan(name, True) for name in settings.halves or ()]
    if (settings.file and not whole) or None in halves:
        return None
    table, history = read_map_header(folder.locate(settings.first_file)), None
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
    settings: ChannelSettings,
    folder: Folder,
    sources: list[Source],
    band: Band,
    stokes: str,
    is_half: bool,
) -> MapRecipe:
    """`sources` are one file, or Q's and U's."""
    problems: list[str] = []
    label = sources[0].label
    has_two_noises = any(isinstance(getattr(settings, key), list) for key in NOISE_FILES)
    if stokes == "I" and (len(sources) > 1 or has_two_noises):
        raise LildaskError(f'{label}: A list of two files is Q and U. Set stokes = "QU".')
    if len(sources) == 1:
        sky = _sky(settings, sources[0], stokes, problems)
        by_stokes = dict.fromkeys(stokes, sky)
    else:
        pairs = zip(stokes, sources, strict=True)
        by_stokes = {s: _sky(settings.of_stokes(s), own, s, problems) for s, own in pairs}
        sky = paired(by_stokes["Q"], by_stokes["U"])

    def find_noise(own: ChannelSettings, beside: Entry, of: str) -> Noise:
        return NoiseFinder(own, beside, band, of, is_half, folder.locate).find()

    with collecting(problems, label):
        is_intensity = stokes == "I"
        offsets = (
            offsets_of(settings.monopole, settings.dipole, band, sky.frame) if is_intensity else ()
        )
    with collecting(problems, label):
        has_one_noise = any(isinstance(getattr(settings, key), str) for key in NOISE_FILES)
        if has_two_noises or (len(sources) > 1 and not has_one_noise):
            q, u = (find_noise(settings.of_stokes(s), own, s) for s, own in by_stokes.items())
            noise = _noise_of_both(q, u)
        else:
            noise = find_noise(settings, sky, stokes)
    if problems:
        raise Problems(*problems)
    return MapRecipe.of(sky, band, noise, offsets)


def _sky(settings: ChannelSettings, source: Source, stokes: str, problems: list[str]) -> Entry:
    """A source's sky or, with what is wrong added to `problems`, a stand-in for it."""
    keys = settings.model_dump(include={"column", "missing", *_CORRECTIONS})
    said = Said(**keys, corrects=_CORRECTIONS)
    with collecting(problems, source.label):
        return admit(source, "channel", said, stokes=stokes)
    if sky := _stand_in(source, said, stokes):
        return sky
    raise Problems(*problems)


def _noise_of_both(q: Noise, u: Noise) -> Noise:
    if q.is_inverse or u.is_inverse:
        raise LildaskError("Give an inverse covariance as one file, with all its columns.")
    text = "; ".join(dict.fromkeys((q.description, u.description)))
    return replace(q, parts={**q.parts, **u.parts}, description=text)


def _stand_in(source: Source, said: Said, stokes: str) -> Entry | None:
    """A source in any ordering and unit, so that what else it lacks is found too."""
    stated = {"ordering": "nested"}
    guess = replace(said, unit="K_CMB", ordering="nested", frame="unknown", polcconv="COSMO")
    try:
        return admit(replace(source, stated=stated), "channel", guess, stokes=stokes)
    except LildaskError:
        return None


@dataclass(frozen=True)
class NoiseFinder:
    """What the settings give comes before what the files hold.

    Settings describe the whole data, so a half gets twice their variance.
    """

    settings: ChannelSettings
    sky: Entry
    band: Band
    stokes: str
    is_half: bool
    locate: Callable[[str], AnyPath]

    def find(self) -> Noise:
        settings = self.settings
        given = [
            key for key in ("sigma", "depth", "sigma0", *NOISE_FILES) if getattr(settings, key)
        ]
        if len(given) > 1 and set(given) != {"variance_file", "sigma0"}:
            raise LildaskError(f"Give its noise one way, not as {' and '.join(given)}.")
        if settings.hits and set(given) - {"sigma", "depth"}:
            raise LildaskError("`hits` shapes a `depth` or a `sigma`. Here, use `hits_file`.")
        noise = self._from_settings(given[0]) if given else self._from_files()
        knee = find_knee(
            settings.knee, settings.knee_slope, None if given else noise.knee, self.band.name
        )
        return replace(noise, hits=noise.hits or self._hits, knee=knee)

    @property
    def _share(self) -> float:
        return 2.0 if self.is_half else 1.0

    @property
    def _path(self) -> AnyPath:
        assert self.sky.source.table is not None
        return self.sky.source.table.path

    def _from_settings(self, key: str) -> Noise:
        text = getattr(self.settings, key)
        if key in NOISE_FILES:
            return self._from_map(self._other(self.locate(text)), NOISE_FILES[key], self._share)
        value = noise_level(
            *(parse_depth if key == "depth" else parse_brightness)(text), key, self.band
        )
        if key == "sigma0":
            return self._from_hits(value, text)
        return self._even(
            value / pixel_size(self.sky.source.nside) if key == "depth" else value, text
        )

    def _from_files(self) -> Noise:
        source, settings = self.sky.source, self.settings
        is_named = settings.noise_column is not None and not settings.hits_file
        if is_named or metadata.named_noise(source, self.stokes):
            return self._from_map(source, None, 1.0, is_own=True)
        if beside := archive.noise_beside(self._path):
            path, power, share = beside
            return self._from_map(self._other(path), power, share, is_own=True)
        if (sigma0 := archive.wmap_sigma0(self._path, self.band.name, self.stokes)) and (
            self._weights() if self.stokes == "QU" else self._hits
        ):
            return self._from_hits(sigma0, f"{sigma0 * 1e3:g} mK")
        if design := band_noise(self.band.name):
            sigma = design.sigma(source.nside, self.stokes != "I")
            text = f"{sigma * 1e6 * pixel_size(source.nside):.4g} uK arcmin, by design"
            return replace(self._even(sigma, text), knee=(design.knee, design.slope))
        is_npipe = re.match("npipe", self._path.name, re.IGNORECASE)
        raise LildaskError(
            f"Its noise is not known: it has no {self.stokes[0] * 2}_COV column"
            + (", and no _wcov file lies beside it" if is_npipe else "")
            + ". In a run file, set `sigma`, `depth`, `variance_file`, or `sigma0` with hits."
        )

    def _even(self, sigma: float, text: str) -> Noise:
        return even_noise(
            sigma * self._share**0.5, self.stokes, text, self._hits if self.settings.hits else None
        )

    def _from_map(
        self, source: Source, power: int | None, share: float, *, is_own: bool = False
    ) -> Noise:
        settings = self.settings
        said = Said(
            settings.noise_column,
            settings.noise_unit,
            power=power,
            beside=self.sky,
            has_its_unit=is_own,
        )
        entry = admit(source, "noise", said, stokes=self.stokes)
        is_apart = source is not self.sky.source
        return noise_from_entry(entry, self.band, share, f" in {source.label}" if is_apart else "")

    def _from_hits(self, sigma0: float, text: str) -> Noise:
        if self.stokes == "QU" and (weights := self._weights()):
            scale = 1 / sigma0**2 / (self._share if self._hits_name else 1)
            parts = {pair: layer.scaled(scale) for pair, layer in weights.layers.items()}
            return Noise(parts, f"{text} / √({', '.join(parts)})", is_inverse=True)
        if self._hits is None:
            raise LildaskError("`sigma0` needs hits: a HITS or N_OBS column, or `hits_file`.")
        variance = self._hits.scaled(sigma0**2, -1)
        return Noise({s * 2: variance for s in self.stokes}, f"{text} / √{self._hits.name}")

    def _weights(self) -> Entry | None:
        """The hits of Q and U as a matrix, which WMAP keeps in a second table."""
        source = self._other(self.locate(self._hits_name)) if self._hits_name else self.sky.source
        assert source.table is not None
        for table in (source.table, next_table(source.table)):
            if table is None or not any(column.name.upper() == "QQ" for column in table.columns):
                continue
            source = fits_source(table)
            found = metadata.named_noise(source, "QU", ["matrix"])
            if found and (
                found["QQ"].is_files_unit or not parsed(parse_noise_unit, found["QQ"].unit)
            ):
                return admit(source, "hits", Said(beside=self.sky), stokes="QU")
        return None

    @property
    def _hits_name(self) -> str | None:
        settings = self.settings
        name = settings.hits or settings.hits_file or (settings.sigma0 and settings.variance_file)
        assert not isinstance(name, list)
        return name

    @cached_property
    def _hits(self) -> Layer | None:
        settings, source = self.settings, self.sky.source
        if self._hits_name:
            # Beside a map of noise, `noise_column` is that map's.
            is_taken = not settings.sigma0 and any(getattr(settings, key) for key in NOISE_FILES)
            said = Said(None if is_taken else settings.noise_column, beside=self.sky)
            return admit(self._other(self.locate(self._hits_name)), "hits", said).first.scaled(
                1 / self._share
            )
        if settings.sigma0 and settings.noise_column is not None:
            return admit(source, "hits", Said(settings.noise_column, beside=self.sky)).first
        if not (found := metadata.of_kind(source, "hits")):
            path = archive.hits_beside(self._path)
            return admit(self._other(path), "hits", Said(beside=self.sky)).first if path else None
        hits = admit(source, "hits", Said(found[0].position, beside=self.sky)).first
        # A column of zeros beside a sky only holds the place of hits that were not kept.
        is_blank = not (hits.sample()[1] > 0).any() and (abs(self.sky.first.sample()[1]) > 0).any()
        return None if is_blank else hits

    def _other(self, path: AnyPath) -> Source:
        try:
            source = fits_source(read_map_header(path))
        except LildaskError as error:
            raise LildaskError(f"{path.name}: {error}") from None
        if source.nside != self.sky.source.nside:
            raise LildaskError(
                f"It has nside {self.sky.source.nside}, but {path.name} has {source.nside}. "
                "Degrade or upgrade that file first: hits add up, and the variance of a mean of n "
                "pixels is 1/n of theirs."
            )
        return source
