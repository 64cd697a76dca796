"""The fit of a sky's indices, from maps whose noise is not white."""

from typing import Any

import numpy as np

from lildask._typing import Array, Floats
from lildask.forecasting.observing import Noise
from lildask.sphere import harmonics
from lildask.sphere.pixels import nside_of_map

# Scales are passed over where the noise is this many times its least.
_TOO_RED = 4.0
_LEAST_WEIGHT = 0.05
_DRAWS = 8


class Search:
    """`fit` on maps at the common beam, with the variance that they really have.

    A wrong ratio between the channels' variances would bias the indices, since the noise's χ²
    would then depend on them.

    A fit in pixels counts all scales alike, so the few modes that hold most of a 1/f noise would
    set the indices. Such maps are first masked, and lose their largest scales. One linear filter
    on every channel leaves each emission law as it is.
    """

    def __init__(
        self,
        fitter: Any,
        noise: Noise,
        shapes: Floats,
        stated: tuple[Array, Array],
        mask: Array,
        rng: np.random.Generator,
    ) -> None:
        """`stated` is the variance and the QU covariance before smoothing."""
        self._fitter, self._mask, self._low = fitter, mask, _red_scales(shapes)
        scale = np.float32(1) if self._low is None else np.maximum(mask, _LEAST_WEIGHT)
        variance, covariance = (part * scale for part in stated)
        if noise.is_even and self._low is None:
            shares = noise.even_variance() / noise.level
        else:
            shares = np.mean([self._chi2(noise.draw(rng)[0], variance) for _ in range(_DRAWS)], 0)
        self._noise = [part * shares[:, None].astype(np.float32) for part in (variance, covariance)]

    def fit(self, signal: Array) -> dict[str, Array]:
        return self._fitter.fit(self._filtered(signal), *self._noise)

    def _chi2(self, noise: Array, variance: Array) -> Floats:
        kept = self._mask > 0
        return (self._filtered(noise)[..., kept] ** 2 / variance[..., kept]).mean((0, 2), float)

    def _filtered(self, signal: Array) -> Array:
        if self._low is None:
            return signal
        masked = signal * self._mask
        for channel in range(signal.shape[1]):
            alm = harmonics.analyse(masked[:, channel], len(self._low) - 1, iterations=0)
            large = harmonics.filtered(alm, self._low)
            masked[:, channel] -= harmonics.synthesise(large, nside_of_map(signal))
        return masked


def _red_scales(shapes: Floats) -> Floats | None:
    """A window on the multipoles where the median channel's noise is too red, if there are any."""
    shapes = np.maximum(shapes[:, 2:], 1e-30)
    # Noise that was smoothed falls toward the last multipole, and that is no 1/f.
    level = shapes[:, min(shapes.shape[1] // 3, 150)]
    excess = np.median(shapes / level[:, None], axis=0)
    end = 2 + int(np.logical_and.accumulate(excess > _TOO_RED).sum())
    return np.exp(-((np.arange(min(3 * end, shapes.shape[1])) / end) ** 2)) if end > 2 else None
