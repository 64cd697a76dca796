"""What lies beyond the Galaxy: radio and dusty sources, clusters and the CIB. Made up, by eye.

A small sky has the noise of nside 2048's pixels, so its sources and clusters are enlarged with
its pixels, and stand as far above that noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array, Floats
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.physics.constants import mjy_per_rj
from lildask.physics.model_spec import component
from lildask.simulation.sky import whole_maps
from lildask.sphere import harmonics
from lildask.sphere.pixels import directions, grid, pixel_size
from lildask.sphere.sources import disc_pixels

MAX_OBJECTS = 100_000
#: Jy, at nside 2048: at 100 GHz for a radio source, and at 353 GHz for a dusty one.
FAINTEST_FLUX = 0.1
# N(> S) goes as S to this power, up to so many times the faintest.
_COUNTS_SLOPE, _BRIGHTEST = -1.5, 300.0
_INDEX_SCATTER = 0.25
# The least central y of a cluster, its usual core radius in pixels, and its reach in those radii.
_FAINTEST_Y, _CORE, _REACH = 2e-5, 1.5, 6.0
_RADIO = component("radio", "power_law", reference="100 GHz", beta=-2.3)
_DUSTY = component("dusty", "modified_blackbody", reference="353 GHz", beta=1.6, temperature="25 K")
_CIB = component("cib", "modified_blackbody", reference="353 GHz", beta=1.4, temperature="12 K")
_SZ = component("sz", "thermal_sz")
# At 353 GHz: the CIB's mean in MJy/sr, and ℓ C_ℓ in (MJy/sr)² sr.
_CIB_MEAN, _CIB_POWER = 0.13, 1.5e-6


@dataclass(frozen=True)
class Extragalactic:
    """How many there are of each. Every kind has its own random stream."""

    nside: int
    seed: int
    bands: tuple[Band, ...]
    radio_sources: int
    dusty_sources: int
    clusters: int
    cib: bool
    faintest_flux: float | None

    def __post_init__(self) -> None:
        most = min(MAX_OBJECTS, 12 * self.nside**2)
        for name in ("radio_sources", "dusty_sources", "clusters"):
            count = getattr(self, name)
            is_whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
            if not is_whole or not 0 <= count <= most:
                raise LildaskError(f"`{name}` must be a count from 0 to {most:,}, not {count!r}.")
        flux = self.faintest_flux
        if flux is not None and not (isinstance(flux, int | float | np.number) and 0 < flux < 1e9):
            raise LildaskError(f"`faintest_flux` must be a positive number of Jy, not {flux!r}.")

    def __bool__(self) -> bool:
        return bool(self.radio_sources or self.dusty_sources or self.clusters or self.cib)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "radio_sources": int(self.radio_sources),
            "dusty_sources": int(self.dusty_sources),
            "faintest_flux": self._faintest,
            "clusters": int(self.clusters),
            "cib": self.cib,
        }

    @property
    def _faintest(self) -> float:
        return float(self.faintest_flux or FAINTEST_FLUX * (2048 / self.nside) ** 2)

    def added_to(self, foreground: Any) -> tuple[Any, dict[str, xr.Variable]]:
        """`foreground` (1, channel, pixel), which no beam has smoothed, with these; and truths."""
        pixels, brightness, is_radio = self._sources()
        truths = self._catalogue(pixels, brightness, is_radio) if pixels.size else {}
        fields = []
        nside, seed = self.nside, self.seed
        if self.clusters:
            y = whole_maps("draw-sz", _compton_y, nside, seed, self.clusters, nside=nside)
            fields.append((_SZ, y))
        if self.cib:
            fields.append((_CIB, whole_maps("draw-cib", _cib, nside, seed, nside=nside)))
        for part, field in fields:
            meaning = f"true {part.name} amplitude" + (" at 353 GHz" if part is _CIB else "")
            truth = schema.Variable(("pix",), part.law.unit, meaning).wrap(field)
            truth.attrs["fwhm_arcmin"] = 0.0
            truths[f"true_{part.name}"] = truth
        responses = [part.response(self.bands).astype(np.float32) for part, _ in fields]
        total = blocks.per_chunk(
            "paint-extragalactic",
            partial(_paint, pixels, brightness, responses),
            blocks.chunk_starts(foreground),
            foreground,
            *(field for _, field in fields),
            leading=foreground.shape[:-1],
        )
        return total, truths

    def _sources(self) -> tuple[Array, Floats, Array]:
        """Each source's pixel, what it adds there (channel, source), and its kind."""
        pixels, brightness = [], []
        kinds = ((_RADIO, 100.0, self.radio_sources), (_DUSTY, 353.0, self.dusty_sources))
        for stream, (part, frequency, count) in enumerate(kinds):
            rng = np.random.default_rng([self.seed, 5, stream])
            pixels.append(rng.choice(12 * self.nside**2, count, replace=False))
            flux = self._faintest * _counts(rng, count)
            beta = part.parameters[0].value + _INDEX_SCATTER * rng.standard_normal(count)
            amplitude = 1e-6 * flux / _pixel_area(self.nside) / mjy_per_rj(frequency)
            brightness.append(amplitude * part.response(self.bands, beta=beta))
        is_radio = np.arange(self.radio_sources + self.dusty_sources) < self.radio_sources
        return np.concatenate(pixels), np.hstack(brightness), is_radio

    def _catalogue(
        self, pixels: Array, brightness: Floats, is_radio: Array
    ) -> dict[str, xr.Variable]:
        colatitude, longitude = np.degrees(grid(self.nside).pix2ang(pixels)).T
        per_mjy = np.array([band.per_mjy for band in self.bands])
        flux = 1e6 * _pixel_area(self.nside) * brightness / per_mjy[:, None]
        columns = {
            "lon": (longitude, "deg", "true longitude of the source"),
            "lat": (90 - colatitude, "deg", "true latitude of the source"),
            "flux": (flux, "Jy", "true flux density of the source"),
            "is_radio": (is_radio, "1", "whether it is a radio source, and not a dusty one"),
        }
        return {
            f"true_source_{name}": xr.Variable(
                ("channel", "source")[-values.ndim :], values, {"units": unit, "long_name": meaning}
            )
            for name, (values, unit, meaning) in columns.items()
        }


def _paint(
    pixels: Array,
    brightness: Floats,
    responses: Sequence[Array],
    start: Array,
    foreground: Array,
    *fields: Array,
) -> Array:
    total, places = foreground.copy(), pixels - int(start[0])
    for response, field in zip(responses, fields, strict=True):
        total[0] += response[:, None] * field
    here = (places >= 0) & (places < total.shape[-1])
    np.add.at(total[0].T, places[here], brightness.T[here])
    return total


def _pixel_area(nside: int) -> float:
    return np.pi / (3 * nside**2)


def _counts(rng: np.random.Generator, count: int) -> Floats:
    """Brightnesses over the faintest."""
    return rng.uniform(_BRIGHTEST**_COUNTS_SLOPE, 1, count) ** (1 / _COUNTS_SLOPE)


def _compton_y(nside: int, seed: int, count: int) -> Array:
    """Isothermal clusters with β = 1, each lowered to end without a step."""
    rng, y = np.random.default_rng([seed, 5, 2]), np.zeros(12 * nside**2, np.float32)
    centres = rng.choice(y.size, count, replace=False)
    heights = _FAINTEST_Y * np.sqrt(_counts(rng, count))
    cores = _CORE * np.radians(pixel_size(nside) / 60) * rng.lognormal(0, 0.3, count)
    edge = 1 / (1 + _REACH**2)
    for centre, height, core in zip(directions(nside, centres), heights, cores, strict=True):
        disc = disc_pixels(nside, centre, _REACH * core)
        radii = np.arccos(np.clip(directions(nside, disc) @ centre, -1, 1)) / core
        y[disc] += height * np.maximum(1 / (1 + radii**2) - edge, 0) / (1 - edge)
    return y


def _cib(nside: int, seed: int) -> Array:
    """K_RJ at 353 GHz, with its monopole."""
    spectrum = np.zeros(2 * nside + 1)
    spectrum[2:] = _CIB_POWER / np.arange(2, 2 * nside + 1)
    alm = harmonics.random_alm(spectrum[None], np.random.default_rng([seed, 5, 3]))
    return (harmonics.synthesise(alm, nside)[0] + _CIB_MEAN) / np.float32(mjy_per_rj(353.0))
