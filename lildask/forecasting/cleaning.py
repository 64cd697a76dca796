"""From the channels at one beam to the CMB, for maps whose noise is not white."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.forecasting.skies import Noise
from lildask.schema import patches
from lildask.separation.arrays import ArrayFitter
from lildask.separation.multiscale import MultiscaleFitter
from lildask.sphere.beams import convolve

# Scales are passed over where the noise is this many times its least.
_TOO_RED = 4.0
_LEAST_WEIGHT = 0.05
_DRAWS = 8
# Each mixture costs a transform, and is taken only while σ(r) has this share left to gain.
_WORTHWHILE = 0.005


class Cleaned(NamedTuple):
    """Maps after a fit's weights. They are NaN where nothing was fitted."""

    cmb: Array  # (stokes, pixel)
    residual: Array  # (stokes, channel, pixel); zeros if the method has no model of each channel


class PixelCleaner:
    """`fit` and `apply_weights`, each with the variance that suits it.

    The fit has the variance that the smoothed noise really has. A wrong ratio between the
    channels would bias the indices, since the noise's χ² would then depend on them. The weights
    are those for the noise at the multipole `pivot`.

    A fit in pixels counts all scales alike, so the few modes that hold most of a 1/f noise would
    set the indices. Such maps are first masked, and lose their largest scales. One linear filter
    on every channel leaves each emission law as it is.
    """

    def __init__(
        self,
        fitter: ArrayFitter,
        cmb: str,
        noise: Noise,
        mask: Array,
        pivot: int,
        rng: np.random.Generator,
    ) -> None:
        """`cmb` is the name of that component."""
        self._cmb, self._mask, self._low = cmb, mask, _red_scales(noise.own_shapes)
        self._fitter = replace(fitter, constants=fitter.constants | {patches.MASK_NAME: mask > 0})
        stated = noise.variance, noise.covariance
        scale = np.float32(1) if self._low is None else np.maximum(mask, _LEAST_WEIGHT)
        masked = [part * scale for part in stated]
        if noise.is_even and self._low is None:
            shares = noise.even_variance() / noise.level
        else:
            shares = np.mean([self._chi2(noise.draw(rng)[0], masked[0]) for _ in range(_DRAWS)], 0)
        self._for_fit = _scaled(masked, shares)
        self._for_weights = _scaled(stated, noise.shapes[:, pivot])

    def fit(self, signal: Array, shares: Floats | None = None) -> dict[str, Array]:
        """`shares` (channel,) multiply the variance, for one half of the data."""
        noise = self._for_fit if shares is None else _scaled(self._for_fit, shares)
        return self._fitter.fit(self._filtered(signal), *noise)

    def clean(self, fit: dict[str, Array], to: list[Array]) -> list[Cleaned]:
        """Each of `to`, through the weights of `fit`."""
        parts = self._fitter.apply_weights(fit, *self._for_weights, to=to)
        return [Cleaned(part[self._cmb], part["residual"]) for part in parts]

    def _chi2(self, noise: Array, variance: Array) -> Floats:
        kept = self._mask > 0
        return (self._filtered(noise)[..., kept] ** 2 / variance[..., kept]).mean((0, 2), float)

    def _filtered(self, signal: Array) -> Array:
        if self._low is None:
            return signal
        masked = signal * self._mask
        for channel in range(signal.shape[1]):
            masked[:, channel] -= convolve(masked[:, channel], self._low, iterations=0)
        return masked


class MultiscaleCleaner:
    """The same two steps by the multiscale fit, which weights each scale itself."""

    def __init__(self, fitter: MultiscaleFitter) -> None:
        self._fitter = fitter

    def fit(self, signal: Array, shares: Floats | None = None) -> dict[str, Array]:
        """Its weights are found as they are applied, so this only keeps the sky."""
        return {"signal": signal}

    def clean(self, fit: dict[str, Array], to: list[Array]) -> list[Cleaned]:
        none = np.broadcast_to(np.float32(0), fit["signal"].shape)
        return [Cleaned(cmb, none) for cmb in self._fitter.cmb(fit["signal"], to=to)]


def _scaled(noise: tuple[Array, ...] | list[Array], shares: Floats) -> list[Array]:
    return [part * shares[:, None].astype(np.float32) for part in noise]


def _red_scales(shapes: Floats) -> Floats | None:
    """A window on the multipoles where the median channel's noise is too red, if there are any."""
    shapes = np.maximum(shapes[:, 2:], 1e-30)
    # Noise that was smoothed falls toward the last multipole, and that is no 1/f.
    level = shapes[:, min(shapes.shape[1] // 3, 150)]
    excess = np.median(shapes / level[:, None], axis=0)
    end = 2 + int(np.logical_and.accumulate(excess > _TOO_RED).sum())
    return np.exp(-((np.arange(min(3 * end, shapes.shape[1])) / end) ** 2)) if end > 2 else None


@dataclass(frozen=True)
class Scales:
    """The CMB at ℓ is the fit's, plus ``filters[k, ℓ]`` times ``mixtures[k] @ residual``.

    A fit in pixels has one set of weights for all scales, but beams and 1/f noise change which
    channels are quiet. What the fit leaves over, data minus model, holds no sky that obeys the
    model. So any mixture of it may be added to the CMB, and the right one cancels noise. With
    indices that are the same everywhere, the sum is the least-squares CMB of each multipole.
    """

    mixtures: Floats  # (mixture, channel)
    filters: Floats  # (mixture, ℓ)
    weights: Floats  # (channel, ℓ): what all that comes to, at the typical indices

    @classmethod
    def of(cls, mixing: Floats, variance: Floats, spectra: Floats, sky: Floats) -> "Scales":
        """`mixing` is (channel, component), with the CMB first. The fit weights by `variance`.

        `spectra` are the channels' N_ℓ. `sky` is the BB of tensors and of the whole CMB, up to
        the last ℓ that matters.
        """
        tensors, cmb, lmax = *sky[:, 2:], sky.shape[1] - 1
        sigma, ell = np.sqrt(variance), np.arange(spectra.shape[1])
        spectra = np.maximum(spectra, 1e-30 * spectra.max())[:, np.clip(ell, 2, lmax)]
        fitted = _cmb_weights(mixing, variance)[:, None]
        best = np.stack([_cmb_weights(mixing, noise) for noise in spectra.T], axis=1)

        def information(weights: Floats) -> float:
            noise = (weights**2 * spectra).sum(axis=0)[2 : lmax + 1]
            return float((2 * ell[2 : lmax + 1] + 1) @ (tensors / (cmb + noise)) ** 2)

        change = (best - fitted) * sigma[:, None]
        directions = np.linalg.svd(change[:, 2 : lmax + 1], full_matrices=False)[0].T
        mixtures = directions / sigma
        for count in range(len(mixtures) + 1):
            filters = _best_filters(mixtures[:count], fitted[:, 0], spectra)
            weights = fitted + mixtures[:count].T @ filters
            if information(weights) * (1 + _WORTHWHILE) ** 2 >= information(best):
                break
        return cls(mixtures[:count], filters, weights)


def _cmb_weights(mixing: Floats, variance: Floats) -> Floats:
    """The first row of (AᵀN⁻¹A)⁻¹AᵀN⁻¹."""
    whitened = mixing / np.sqrt(variance)[:, None]
    sizes = np.linalg.norm(whitened, axis=0)
    return np.linalg.pinv(whitened / np.where(sizes > 0, sizes, 1))[0] / sizes[0] / variance**0.5


def _best_filters(mixtures: Floats, fitted: Floats, spectra: Floats) -> Floats:
    weighted = mixtures * spectra.T[:, None]
    solved = np.linalg.solve(weighted @ mixtures.T, (weighted @ fitted)[..., None])
    return -solved[..., 0].T.astype(float)
