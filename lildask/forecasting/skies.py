"""What an instrument sees at its widest beam: the Galaxy, the CMB, noise and faults."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError, warn_from_task
from lildask.simulation.noise import standard_normal
from lildask.sphere import harmonics
from lildask.sphere.beams import convolve, fill_holes
from lildask.sphere.nested import families
from lildask.sphere.pixels import nside_of_map

# Noise counts as even if its variance changes by less than this share.
_EVEN = 1e-4
# How far a table of N_ℓ may lie from the maps' variance, before its unit is doubted.
_FURTHEST_TABLE = 1e3
# Maps are taken to hold noise from this share of their stated variance.
_NOISY = 0.05
# With fewer channels than this, a Galaxy alone fills every mixture of them, as noise does.
_CHANNELS_TO_SEE_NOISE = 4


@dataclass(frozen=True)
class Channels:
    """What is known of each channel before its pixels are read. Arrays are (channel, ℓ)."""

    beams: Floats
    filters: Floats  # the square root of the transfer function, times any pixel window
    noise_shapes: Floats  # N_ℓ = variance × 4π / npix × shape
    noise_table: Floats | None  # N_ℓ itself, which then leaves the variance only its pattern
    per_cmb: Floats  # (channel,): what it reads of 1 K_CMB

    @property
    def beam(self) -> Floats:
        """The response to the sky that all are brought to."""
        return (self.beams * self.filters).min(axis=0)

    @property
    def gains(self) -> Floats:
        """From each channel's own response to the common one."""
        return self._from(self.beams * self.filters)

    def smooth_galaxy(self, galaxy: Array, beamed: bool) -> Array:
        return _smoothed(galaxy, self._from(self.beams if beamed else np.ones_like(self.beams)))

    def smooth_observed(self, maps: Array) -> Array:
        return _smoothed(maps, self.gains)

    def seen(self, cmb: Array) -> Array:
        """(stokes, channel, pixel), from the CMB at the common beam."""
        return cmb[:, None] * self.per_cmb[:, None].astype(np.float32)

    def _from(self, windows: Floats) -> Floats:
        return np.divide(self.beam, windows, out=np.zeros_like(windows), where=windows > 0)


def _smoothed(maps: Array, windows: Floats) -> Array:
    """(stokes, channel, pixel), with no NaN. A hole in any channel is filled in all."""
    holes, result = np.isnan(maps).any(axis=(0, 1)), np.empty_like(maps)
    for channel, window in enumerate(windows):
        whole = [fill_holes(np.where(holes, np.nan, part)) for part in maps[:, channel]]
        result[:, channel] = convolve(np.array(whole), window, iterations=1, keep_rest=True)
    return result


def draw_alm(rng: np.random.Generator, spectra: Floats) -> Array:
    return harmonics.random_alm(spectra, rng, standard_normal)


def miscalibrated(sky: Array, rng: np.random.Generator, gain: Floats, angle: Floats) -> Array:
    """`sky` with an error drawn for each channel's gain and angle, whose σ is in radians."""
    gains, angles = rng.standard_normal((2, sky.shape[1])) * [gain, angle]
    turn = ((1 + gains) * np.exp(2j * angles)).astype(np.complex64)
    turned = (sky[0] + 1j * sky[1]) * turn[:, None]
    return np.array([turned.real, turned.imag])


class Source(NamedTuple):
    """One channel's noise as it would be on an even sky: white pixels, plus E and B."""

    white: Array
    alm: Array | None


class Noise:
    """Draws every channel's noise, as it is at the common beam.

    Noise of the right spectrum is drawn evenly, scaled in each pixel by its depth there, and then
    smoothed. If the depth is even too, the smoothing goes into the spectrum.
    """

    def __init__(self, channels: Channels, variance: Array, covariance: Array, mask: Array):
        """`variance` is (stokes, channel, pixel), and 0 where nothing is observed."""
        self.nside, self._gains = nside_of_map(mask), channels.gains
        self.variance, self.covariance = variance, covariance
        self._area = 4 * np.pi / mask.size
        #: (channel,): the mean variance under the mask
        self.level = level = variance.mean(axis=0) @ mask**2 / np.sum(mask**2, dtype=float)
        relative = variance / level[:, None].astype(np.float32)
        self.is_even = bool(np.abs(relative - 1).max() < _EVEN and not covariance.any())
        #: (channel, ℓ): as in `Channels`, at each channel's own beam
        self.own_shapes = _shapes(channels, level * self._area)
        #: (channel, ℓ): the same at the common beam
        self.shapes = self.own_shapes * self._gains**2
        #: (channel, ℓ): the mean N_ℓ under the mask, at the common beam
        self.spectra = self.shapes * level[:, None] * self._area
        self._drawn = level[:, None] * (self.shapes if self.is_even else self.own_shapes)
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
                noise = convolve(noise, self._gains[channel], iterations=0, keep_rest=True)
            maps[:, channel] = noise
        return maps, sources

    def combined(self, sources: list[Source], weights: Floats) -> Array:
        """E and B of `sources` at the common beam, summed with `weights` (channel, ℓ)."""
        lmax = weights.shape[1] - 1
        filters = weights if self.is_even else weights * self._gains[:, : lmax + 1]
        total = np.zeros((2, (lmax + 1) * (lmax + 2) // 2), dtype=np.complex64)
        # The filters differ in few ways, and each way takes one transform for all channels.
        sizes = np.maximum(np.sqrt(self._floors), 1e-30)
        mixtures, strengths, ways = np.linalg.svd(filters * sizes[:, None], full_matrices=False)
        white = np.array([source.white for source in sources])
        for mixture, strength, way in zip(mixtures.T, strengths, ways, strict=True):
            if strength > 1e-4 * strengths[0]:
                mixed = np.tensordot((mixture / sizes).astype(np.float32), white, axes=1)
                alm = harmonics.analyse(mixed, lmax, iterations=0)
                total += harmonics.filtered(alm, strength * way)
        for source, own in zip(sources, filters, strict=True):
            if source.alm is not None:
                total += harmonics.filtered(source.alm, own)
        return total

    def _source(self, rng: np.random.Generator, channel: int) -> Source:
        white = standard_normal(rng, (2, 12 * self.nside**2))
        white *= np.sqrt(self._floors[channel])
        excess = np.maximum(self._drawn[channel] - self._floors[channel], 0)
        if excess[2:].max() <= 1e-6 * self._floors[channel]:
            return Source(white, None)
        return Source(white, draw_alm(rng, np.tile(excess * self._area, (2, 1))))


def _shapes(channels: Channels, white: Floats) -> Floats:
    """`white` is the N_ℓ that the variance would give, if it were white."""
    if channels.noise_table is None:
        return channels.noise_shapes
    shapes = channels.noise_table / white[:, None]
    typical = np.median(shapes[:, 2 : shapes.shape[1] // 2], axis=1)
    worst = typical[np.abs(np.log(typical)).argmax()]
    if not 1 / _FURTHEST_TABLE < worst < _FURTHEST_TABLE:
        raise LildaskError(
            f"`noise_spectrum` is {worst:.3g} times the noise that the maps' variance gives. It "
            "must be N_ℓ itself in K_CMB², not in µK² and not times ℓ(ℓ+1)/2π."
        )
    return shapes


def _cholesky(variance: Array, covariance: Array) -> Array:
    """What Q takes of the first draw, and U of the first and of the second."""
    q = np.sqrt(variance[0])
    shared = np.divide(covariance, q, out=np.zeros_like(covariance), where=q > 0)
    return np.array([q, shared, np.sqrt(np.maximum(variance[1] - shared**2, 0))], dtype=np.float32)


def galaxy_in(
    arrays: Mapping[str, Array], channels: Channels, noise: Noise, mask: Array, beamed: bool
) -> Array:
    """The Galaxy of maps that were not said to be one: `signal`, if it holds nothing else.

    Of a whole sky from `simulate` it is `true_foreground`. Other maps with noise are refused.
    """
    signal, ones = arrays["signal"], np.ones_like(channels.beams)
    unsmoothed = replace(channels, beams=ones, filters=ones)
    drawn = Noise(unsmoothed, noise.variance, noise.covariance, mask).draw(np.random.default_rng(0))
    kept = (mask > 0) & (np.abs(signal) < 1e29).all(axis=(0, 1))

    def whitened(maps: Array) -> Array:
        found = np.zeros(signal.shape, dtype=np.float32)
        return np.divide(maps, np.sqrt(noise.variance), out=found, where=kept)

    usual = whitened(drawn[0])
    has_noise = _noise_share(whitened(signal), usual, kept) > _NOISY
    if {"true_foreground", "true_cmb"} <= arrays.keys():
        rest = whitened(signal - arrays["true_foreground"])
        cmb = whitened(channels.seen(arrays["true_cmb"]))
        if has_noise or _resembles(rest, cmb):
            # The true CMB has a beam of its own, and so cannot be taken out of beamed maps.
            if _exceeds(*((rest, usual + cmb) if beamed else (rest - cmb, usual)), kept.mean()):
                warn_from_task(
                    "The forecast takes `true_foreground` as the Galaxy, but `signal` holds more "
                    "than that, the CMB and the stated noise. The rest is left out. To count it, "
                    'add it to `true_foreground`. If not, give galaxy="true_foreground".'
                )
            return arrays["true_foreground"]
    if has_noise:
        raise LildaskError(
            "These maps hold noise, as observed maps do, but a forecast draws its own noise and "
            "CMB on the Galaxy alone. For r in an observed sky, use measure_r (lildask measure-r). "
            'If all of `signal` is Galaxy, give galaxy="signal" (--galaxy signal).'
        )
    return signal


def _noise_share(maps: Array, noise: Array, kept: Array) -> float:
    """The least variance in any mixture of the channels, over that of `noise`.

    Noise is in every mixture. A Galaxy is in a few, and is faint between neighbouring pixels.
    """
    whole = families(kept, 4).all(axis=-1)
    if maps.shape[1] < _CHANNELS_TO_SEE_NOISE or not whole.any():
        return 0.0

    def covariance(values: Array) -> Floats:
        siblings = families(values, 4)[:, :, whole].astype(float)
        siblings -= siblings.mean(axis=-1, keepdims=True)
        return np.tensordot(siblings, siblings, axes=((0, 2, 3), (0, 2, 3)))

    sizes = np.sqrt(covariance(noise).diagonal())
    return float(np.linalg.eigvalsh(covariance(maps) / np.outer(sizes, sizes))[0])


def _resembles(first: Array, second: Array) -> bool:
    """Whether in some channel one makes up most of the other."""

    def product(a: Array, b: Array) -> Floats:
        return np.einsum("scp,scp->c", a, b, dtype=float)

    sizes = np.sqrt(product(first, first) * product(second, second))
    return bool((product(first, second) > 0.7 * sizes).any())


def _exceeds(maps: Array, usual: Array, sky_fraction: float) -> bool:
    """Whether some channel has more B on large scales than chance gives to a draw like `usual`."""
    lmax = min(2 * nside_of_map(maps), 64)

    def bb(own: Array) -> Floats:
        b = harmonics.analyse(own, lmax, iterations=0)[1]
        return harmonics.cross_spectrum(b, b)[2:]

    pairs = zip(maps.swapaxes(0, 1), usual.swapaxes(0, 1), strict=True)
    most = max(np.median(bb(own) / bb(other)) for own, other in pairs)
    return bool(most > np.exp(0.2 + 5 * np.sqrt(6 / (sky_fraction * lmax**2))))
