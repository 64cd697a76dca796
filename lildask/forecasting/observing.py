"""An instrument's channels, all brought to the widest beam: the Galaxy, and draws of noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.simulation.noise import standard_normal
from lildask.simulation.sky import apply_window
from lildask.sphere import harmonics
from lildask.sphere.beams import fill_holes
from lildask.sphere.pixels import nside_of_map

# Noise counts as even if its variance changes by less than this share.
_EVEN = 1e-4


@dataclass(frozen=True)
class Channels:
    """What is known of each channel before its pixels are read. Arrays are (channel, ℓ)."""

    beams: Floats
    noise_shapes: Floats  # N_ℓ = variance × 4π / npix × shape
    beamed: bool  # whether the Galaxy comes smoothed by `beams`

    @property
    def beam(self) -> Floats:
        """The common one."""
        return self.beams.min(axis=0)

    @property
    def gains(self) -> Floats:
        """From each channel's beam to the common one."""
        return np.divide(self.beam, self.beams, out=np.zeros_like(self.beams), where=self.beams > 0)

    def smooth(self, galaxy: Array) -> Array:
        """(stokes, channel, pixel) at the common beam. A hole in any channel is a hole in all."""
        holes = np.isnan(galaxy).any(axis=(0, 1))
        windows = self.gains if self.beamed else np.broadcast_to(self.beam, self.beams.shape)
        result = np.empty_like(galaxy)
        for channel, window in enumerate(windows):
            whole = [fill_holes(np.where(holes, np.nan, part)) for part in galaxy[:, channel]]
            result[:, channel] = apply_window(np.array(whole), window, iterations=1)
        return result


def draw_alm(rng: np.random.Generator, spectra: Floats) -> Array:
    """Independent fields with `spectra` (component, ℓ), by the quicker generator."""
    lmax = spectra.shape[1] - 1
    alm = standard_normal(rng, (len(spectra), (lmax + 1) * (lmax + 2))).view(np.complex64)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    alm *= np.sqrt(spectra / 2).astype(np.float32).take(harmonics.degrees(lmax), axis=1)
    return alm


class Source(NamedTuple):
    """One channel's noise as it would be on an even sky: white pixels, plus E and B."""

    white: Array
    alm: Array | None


class Noise:
    """Draws every channel's noise, as it is at the common beam.

    Noise of the right spectrum is drawn evenly, scaled in each pixel by its depth there, and then
    smoothed. If the depth is even too, the smoothing goes into the spectrum.
    """

    def __init__(self, channels: Channels, variance: Array, covariance: Array, weights: Array):
        """`variance` is (stokes, channel, pixel), and 0 where nothing is observed."""
        self.nside, self._gains = nside_of_map(weights), channels.gains
        self._area = 4 * np.pi / weights.size
        level = variance.mean(axis=0) @ weights**2 / np.sum(weights**2, dtype=float)
        relative = variance / level[:, None].astype(np.float32)
        self.is_even = bool(np.abs(relative - 1).max() < _EVEN and not covariance.any())
        #: (channel,): the mean variance under the mask
        self.level = level
        own = level[:, None] * channels.noise_shapes
        #: (channel, ℓ): the mean N_ℓ under the mask, at the common beam
        self.spectra = own * self._gains**2 * self._area
        self._drawn = self.spectra / self._area if self.is_even else own
        self._floors = self._drawn[:, 2:].min(axis=1)
        self._depths = None if self.is_even else _cholesky(relative, covariance / level[:, None])

    def even_variance(self) -> Floats:
        """Of each channel at the common beam, if the noise `is_even`."""
        modes = 2 * np.arange(2, self._drawn.shape[1]) + 1
        excess = (self._drawn[:, 2:] - self._floors[:, None]) @ modes
        return self._floors + excess / (12 * self.nside**2)

    def draw(self, rng: np.random.Generator) -> tuple[Array, list[Source]]:
        """(stokes, channel, pixel), and what it was made from."""
        maps = np.empty((2, len(self._drawn), 12 * self.nside**2), dtype=np.float32)
        sources = [self._source(rng, channel) for channel in range(len(self._drawn))]
        for channel, (white, alm) in enumerate(sources):
            noise = white if alm is None else white + harmonics.synthesise(alm, self.nside)
            if self._depths is not None:
                q, shared, u = self._depths[:, channel]
                noise = np.array([q * noise[0], shared * noise[0] + u * noise[1]])
                noise = apply_window(noise, self._gains[channel], iterations=0)
            maps[:, channel] = noise
        return maps, sources

    def combined(self, sources: list[Source], weights: Floats) -> Array:
        """E and B of `sources` at the common beam, summed with `weights` (channel, ℓ)."""
        lmax = weights.shape[1] - 1
        filters = weights if self.is_even else weights * self._gains[:, : lmax + 1]
        total = np.zeros((2, (lmax + 1) * (lmax + 2) // 2), dtype=np.complex64)
        for (white, alm), own in zip(sources, filters, strict=True):
            whole = harmonics.analyse(white, lmax, iterations=0)
            whole += 0 if alm is None else harmonics.truncated(alm, lmax)
            total += harmonics.filtered(whole, own)
        return total

    def _source(self, rng: np.random.Generator, channel: int) -> Source:
        white = standard_normal(rng, (2, 12 * self.nside**2))
        white *= np.sqrt(self._floors[channel])
        excess = np.maximum(self._drawn[channel] - self._floors[channel], 0)
        if excess[2:].max() <= 1e-6 * self._floors[channel]:
            return Source(white, None)
        return Source(white, draw_alm(rng, np.tile(excess * self._area, (2, 1))))


def _cholesky(variance: Array, covariance: Array) -> Array:
    """What Q takes of the first draw, and U of the first and of the second."""
    q = np.sqrt(variance[0])
    shared = np.divide(covariance, q, out=np.zeros_like(covariance), where=q > 0)
    return np.array([q, shared, np.sqrt(np.maximum(variance[1] - shared**2, 0))], dtype=np.float32)
