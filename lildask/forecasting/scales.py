"""Weight the channels at each ℓ by their noise there.

A fit in pixels has one set of weights for all scales, but beams and 1/f noise change which
channels are quiet. What the fit leaves over, data minus model, holds no sky that obeys the model.
So any mixture of it may be added to the CMB, and the right one cancels noise. With indices that
are the same everywhere, the sum is exactly the least-squares CMB of each multipole.
"""

from dataclasses import dataclass

import numpy as np

from lildask._typing import Floats

# Each mixture costs a transform, and is taken only while σ(r) has this share left to gain.
_WORTHWHILE = 0.005


@dataclass(frozen=True)
class Scales:
    """The CMB at ℓ is the fit's, plus ``filters[k, ℓ]`` times ``mixtures[k] @ residual``."""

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
