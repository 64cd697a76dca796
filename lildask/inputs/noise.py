"""Find a channel's noise: in its settings, in its own file, or in another."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from lildask.errors import LildaskError
from lildask.formats.fits import next_table
from lildask.formats.npy import read_map_header
from lildask.inputs import archive, columns
from lildask.inputs.door import admit
from lildask.inputs.layers import Layer
from lildask.inputs.recipes import Noise, even_noise, noise_from_entry
from lildask.inputs.run_file import ChannelSettings
from lildask.inputs.sources import Source, fits_source
from lildask.inputs.statements import Entry, Said, parsed
from lildask.physics.bands import Band
from lildask.physics.instruments import band_noise
from lildask.physics.units import Unit, parse_brightness, parse_depth, parse_noise_unit
from lildask.sphere.pixels import pixel_size

_FILE_KEYS = {"variance_file": 2, "sigma_file": 1, "inverse_variance_file": -2}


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
    locate: Callable[[str], Path]

    def find(self) -> Noise:
        settings = self.settings
        given = [key for key in ("sigma", "depth", "sigma0", *_FILE_KEYS) if getattr(settings, key)]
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
    def _path(self) -> Path:
        assert self.sky.source.table is not None
        return self.sky.source.table.path

    def _from_settings(self, key: str) -> Noise:
        text = getattr(self.settings, key)
        if key in _FILE_KEYS:
            return self._from_map(self._other(self.locate(text)), _FILE_KEYS[key], self._share)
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
        if is_named or columns.named_noise(source, self.stokes):
            return self._from_map(source, None, 1.0, is_own=True)
        if beside := archive.noise_beside(self._path):
            path, power, share = beside
            return self._from_map(self._other(path), power, share, is_own=True)
        if (sigma0 := archive.wmap_sigma0(self._path, self.band.name, self.stokes)) and (
            self._weights() if self.stokes == "QU" else self._hits
        ):
            return self._from_hits(sigma0, f"{sigma0 * 1e3:g} mK")
        if design := band_noise(self.band.name):
            sigma = design.sigma(source.nside, self.stokes == "QU")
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
            found = columns.named_noise(source, "QU", ["matrix"])
            if found and (
                found["QQ"].is_files_unit or not parsed(parse_noise_unit, found["QQ"].unit)
            ):
                return admit(source, "hits", Said(beside=self.sky), stokes="QU")
        return None

    @property
    def _hits_name(self) -> str | None:
        settings = self.settings
        return settings.hits or settings.hits_file or (settings.sigma0 and settings.variance_file)

    @cached_property
    def _hits(self) -> Layer | None:
        settings, source = self.settings, self.sky.source
        if self._hits_name:
            # Beside a map of noise, `noise_column` is that map's.
            is_taken = not settings.sigma0 and any(getattr(settings, key) for key in _FILE_KEYS)
            said = Said(None if is_taken else settings.noise_column, beside=self.sky)
            return admit(self._other(self.locate(self._hits_name)), "hits", said).first.scaled(
                1 / self._share
            )
        if settings.sigma0 and settings.noise_column is not None:
            return admit(source, "hits", Said(settings.noise_column, beside=self.sky)).first
        if not (found := columns.of_kind(source, "hits")):
            path = archive.hits_beside(self._path)
            return admit(self._other(path), "hits", Said(beside=self.sky)).first if path else None
        hits = admit(source, "hits", Said(found[0].position, beside=self.sky)).first
        # A column of zeros beside a sky only holds the place of hits that were not kept.
        is_blank = not (hits.sample()[1] > 0).any() and (abs(self.sky.first.sample()[1]) > 0).any()
        return None if is_blank else hits

    def _other(self, path: Path) -> Source:
        try:
            source = fits_source(read_map_header(path))
        except LildaskError as error:
            raise LildaskError(f"{path.name}: {error}") from None
        if source.nside != self.sky.source.nside:
            raise LildaskError(
                f"It has nside {self.sky.source.nside}, but {path.name} has {source.nside}."
            )
        return source


def find_knee(
    knee: float | None, slope: float | None, usual: tuple[float, float] | None, preset: str
) -> tuple[float, float] | None:
    """The knee and slope of 1/f noise. `usual` is the design's, where its depth is taken too."""
    if knee is None and slope is None:
        return usual
    if design := band_noise(preset):
        knee, slope = design.knee if knee is None else knee, slope or design.slope
    if knee is None or not 0 <= knee < 1e5 or (knee and not -20 < (slope or 0) < 0):
        raise LildaskError(
            "1/f noise needs `knee`, a multipole of 0 or more, and a negative `knee_slope`."
        )
    return float(knee), float(slope or 0)


def noise_level(value: float, unit: Unit, key: str, band: Band) -> float:
    """A level of noise in the band's unit."""
    if not value > 0:
        raise LildaskError(f"`{key}` must be positive, not {value:g}.")
    return value * unit.to_reading(band)
