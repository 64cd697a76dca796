"""Filter a noisy map with holes, and find the variance that each pixel then has.

Maps are (component, pixel): one component for a scalar, and Q and U for spin 2. Their noise is
(1, pixel), or (3, pixel): the variances of Q and U, and their covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import ducc0
import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere import beams
from lildask.sphere.correlation import variance_of
from lildask.sphere.nested import child_means, combined
from lildask.sphere.pixels import neighbours, nside_of_map, pieces

# A variance map is smooth if no pixel has more than this times a sibling's.
_SMOOTH_CONTRAST = 2.5
# Below this, siblings are filtered as one. That moves no σ by more than 0.8%.
_EVEN_CONTRAST, _LEAST_TO_HALVE = 1.02, 64
# float32 transforms follow a variance map over this range.
_SINGLE_RANGE = 3000.0


@dataclass(frozen=True, eq=False)
class Filter:
    """A `window` in ℓ, for maps at `nside` whose noise has N_ℓ = variance × 4π / npix × `shape`."""

    window: Floats
    shape: Floats
    nside: int
    spin: int

    def __call__(self, maps: Array, noise: Array) -> tuple[Array, Array]:
        """The new maps and their noise. Pixels that are NaN in `maps` stay so in both."""
        present = ~np.isnan(maps.sum(axis=0))
        if present.all():
            return beams.convolve(maps, self.window), self._spread(noise, None, None)
        if not present.any():
            return np.full_like(maps, np.nan), np.full_like(noise, np.nan)
        kept = beams.convolve(present[None].astype(np.float32), self.window / self.window[0])[0]
        if self._is_blur:
            np.maximum(kept, np.float32(variance_of(self.window, self.nside)), out=kept)
            # An offset would leave its mark where the two transforms are not quite alike.
            offset = 0 if self.spin else np.median(maps[0, present][:: 1 + present.size // 4096])
            filtered = beams.convolve(np.where(present, maps - offset, 0), self.window) / kept
            filtered += np.float32(offset * self.window[0])
        else:
            filtered = beams.convolve(np.where(present, maps, np.nan), self.window)
        spread = self._spread(np.where(present, noise, 0), present, kept)
        filtered[:, ~present] = spread[:, ~present] = np.nan
        return filtered, spread

    @cached_property
    def gain(self) -> float:
        """The new variance over the old, where that is even."""
        return self._variance(self.shape * self.window**2)

    @cached_property
    def _white_gain(self) -> float:
        return self._variance(self.window**2)

    def _variance(self, shape: Floats) -> float:
        return variance_of(shape * (np.arange(len(shape)) >= self.spin), self.nside)

    @cached_property
    def _is_blur(self) -> bool:
        """Whether it is a weighted mean over several pixels, which can be taken over those present.

        Other windows ring at a step, and need the holes filled.
        """
        window = self.window / self.window[0]
        return bool(window.max() < 1.01 and window[-1] < 0.2 * variance_of(window, self.nside))

    @cached_property
    def _is_nearly_white(self) -> bool:
        """Whether the noise reaches as far in ℓ as the window does."""
        reach = np.flatnonzero(self.window > 0.2 * self.window.max())[-1] + 1
        modes = 2 * np.arange(reach) + 1
        return bool(self.shape[reach - 1] > 0.5 * np.average(self.shape[:reach], weights=modes))

    def _spread(self, noise: Array, present: Array | None, kept: Array | None) -> Array:
        """`noise` is 0 in the holes, and `kept` is the filter's weight outside them."""
        if not (self._is_blur or self._is_nearly_white):
            return self._of_smooth_noise(noise, present, kept) * np.float32(self.gain)
        spread = self._pixel_sum(noise)
        if present is None or kept is None:
            return spread * np.float32(self.gain)
        if not self._is_blur:
            return (spread + noise * self._noise_of_fill(1 - kept)) * np.float32(self.gain)
        if (whiteness := self._whiteness) > 0.97:
            return spread * np.float32(self.gain) / kept**2
        # Noise that is smooth already loses less by being averaged over fewer pixels.
        covered = self._pixel_sum(present[None].astype(np.float32))
        edge = 1 - whiteness + whiteness * covered / kept**2
        return spread * np.float32(self.gain) * edge / np.maximum(covered, 1e-20)

    @property
    def _whiteness(self) -> float:
        """The rise in variance at the edge of a cut, over that of white noise, for Gaussians."""
        own = self.gain / self.window[0] ** 2
        if self.gain < 1.2 * self._white_gain:
            return 1.0
        return float(2 / np.pi * np.arcsin(np.clip((1 - own) / (1 + own), 0, 1)))

    def _wavenumber(self, power: Floats) -> float:
        """The rms of ℓ in noise of this spectrum, in radians a pixel."""
        ell = np.arange(len(power))
        mean_square = np.average(ell**2, weights=power * (2 * ell + 1))
        return float(np.sqrt(mean_square * np.pi / 3) / self.nside)

    def _of_smooth_noise(self, noise: Array, present: Array | None, kept: Array | None) -> Array:
        """The variance over `gain`, if the filter is too narrow to be more than a small change."""
        wavenumber = self._wavenumber(self.shape)
        # σ² in pixels, of the Gaussian that takes as much from the noise.
        squared_width = max(self._variance(self.shape) / self.gain - 1, 0) / wavenumber**2
        spread = _diffused(noise, present, squared_width / 2)
        if kept is None:
            return spread
        # Sharpening finds the kink where a fill begins, and smoothing takes in a quieter fill.
        # Both sizes are fitted to Monte Carlo.
        slope = np.where(kept > 1, np.float32(min(wavenumber, 0.55)), np.float32(0.35))
        return spread * (1 + slope * (kept - 1))

    def _noise_of_fill(self, lost: Array) -> Array:
        """What the filled holes add, over the variance of white noise that has none.

        A fill continues the noise at the edge, which falls off with depth as exp(−ℓ × depth). The
        depth and the two weights are fitted to Monte Carlo, over eleven windows and four masks.
        """
        depth = 1.36 + 1.13 / self._wavenumber(self.window**2)
        fill = np.exp(-depth * np.sqrt(np.pi / 3) / self.nside * np.arange(3 * self.nside))
        shared = 6.3 * variance_of(self.window * fill[: len(self.window)], self.nside)
        own = 14 * variance_of(fill**2, self.nside)
        added = (shared * lost + own * lost**2) / self._white_gain
        return np.maximum(added, -0.25).astype(np.float32)

    def _pixel_sum(self, noise: Array) -> Array:
        """The mean of `noise` round each pixel, weighted by the square of the filter's kernel."""
        total = noise[:2].sum(axis=0, keepdims=True)
        least, most = float(total[total > 0].min()), float(total.max())
        contrast = _contrast(total[0]) if total.all() else np.inf
        dtype = np.float32 if most < _SINGLE_RANGE * least else np.float64
        tolerance = 1e-3 * least / most

        def spread(field: Array, spin: int, offset: float) -> Array:
            # A smooth map has little left at the pixels' own scale, which may stay where it is.
            finest = 2 * nside_of_map(field) if contrast < _SMOOTH_CONTRAST else 6 * self.nside
            squared = self._squared(spin, finest + finest // 8 + 1)
            last = np.flatnonzero(np.abs(squared) > tolerance).max(initial=spin)
            lmax = max(min(last, finest), spin)
            found = beams.convolve(
                (field / most).astype(dtype),
                np.pad(squared, (0, spin))[: lmax + 1],
                iterations=0,
                keep_rest=lmax < last,
                spin=spin,
                offset=offset / most,
            )
            return (found * most).astype(np.float32, copy=False)

        floor = least if total.all() else 0.0
        if floor == most:
            mean = total
        elif contrast < _EVEN_CONTRAST and self.nside >= _LEAST_TO_HALVE:
            mean = spread(child_means(total, 4), 0, floor).repeat(4, axis=-1)
        else:
            mean = spread(total, 0, floor)
        own_share = variance_of(self.window, self.nside) ** 2 / variance_of(
            self.window**2, self.nside
        )
        mean = np.maximum(mean, total * np.float32(0.9 * own_share))
        if len(noise) == 1:
            return mean
        # ⟨(Q + iU)²⟩ turns twice as fast as Q and U do.
        uneven = np.array([noise[0] - noise[1], 2 * noise[2]])
        if uneven.any() and len(self.window) > 2:
            uneven = spread(uneven, 4, 0.0)
            uneven *= np.minimum(1, 0.999999 * mean / np.maximum(np.hypot(*uneven), 1e-37))
        return np.array([mean[0] + uneven[0], mean[0] - uneven[0], uneven[1]]) / 2

    def _squared(self, spin: int, lmax: int) -> Floats:
        """The window of the kernel's square for a field of `spin`, over the scalar one at ℓ = 0."""
        # Near-white noise was filtered too, as an upgraded channel's is by its pixels.
        window = self.window * np.sqrt(self.shape) if self.shape.max() <= 1 else self.window
        window = window[: np.flatnonzero(window > 1e-7 * window.max()).max(initial=2) + 1]
        # Gauss-Legendre nodes, enough to integrate the kernel squared times d_ℓ exactly.
        count = 2 * len(window)
        cosines, weights = np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1)
        terms = window * (2 * np.arange(len(window)) + 1)
        kernel = sum(t * d for t, d in zip(terms, _wigner(cosines, self.spin), strict=False))
        weighted = weights * kernel**2 / (weights @ kernel**2)
        near = weighted > 1e-13
        weighted, rows = (
            weighted[near],
            islice(_wigner(cosines[near], spin), min(count - 1, lmax + 1)),
        )
        return np.array([weighted @ d for d in rows])


def _wigner(cosines: Floats, spin: int) -> Iterator[Floats]:
    """d^ℓ_ss from ℓ = 0, one at a time. For spin 0 these are Legendre's polynomials."""
    before, current, ell = np.zeros_like(cosines), ((1 + cosines) / 2) ** spin, spin
    yield from [before] * spin
    while True:
        yield current
        shift, back = (spin**2 / (ell * (ell + 1)), ell - spin**2 / ell) if ell else (0.0, 0.0)
        scale = ell + 1 - spin**2 / (ell + 1)
        ahead = (cosines - shift) * current
        ahead *= (2 * ell + 1) / scale
        ahead -= back / scale * before
        before, current, ell = current, ahead, ell + 1


def _contrast(values: Array) -> float:
    """The largest ratio between two siblings."""
    return float((combined(np.maximum, values, 4) / combined(np.minimum, values, 4)).max())


def _diffused(noise: Array, present: Array | None, squared_width: float) -> Array:
    """`noise`, smoothed by a Gaussian that is too narrow for a transform: σ² is in pixels."""
    # The mean of the eight neighbours spreads a pixel by σ² = 3/4.
    share = np.float32(min(squared_width / 0.75, 0.85))
    if share < 0.01:
        return noise
    result = np.empty_like(noise)
    for pixels in pieces(noise.shape[-1]):
        around, own = neighbours(nside_of_map(noise), pixels), slice(pixels[0], pixels[-1] + 1)
        count = 8 if present is None else present[around].sum(axis=-1)
        result[:, own] = noise[:, own] * (1 - share * count / 8)
        result[:, own] += share / 8 * noise[:, around].sum(axis=-1)
    return result
