"""A test for foreground that a fit of Q and U has left, which needs no truth.

What a wrong model leaves in the CMB, it also leaves in the channels' residuals. There it may add
only 1% to χ², as a small error in the stated noise would. But it is red, and so the test compares
the residuals' power at low ℓ with that at high ℓ, in which the level of the noise cancels.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array, Floats
from lildask.analysis.channels.maps import channel_maps
from lildask.compute import blocks
from lildask.resolution.degrade.datasets import coarsened
from lildask.resolution.responses import noise_shapes
from lildask.sphere import harmonics
from lildask.sphere.coupling import mode_coupling
from lildask.sphere.nested import child_means

#: Leftover foreground is reported from this significance, in Gaussian σ.
ALARM = 3.0
#: Of a fit, finer maps are not tested: their model would have to be worked out in every pixel.
_MOST_NSIDE = 512
_LEAST_NSIDE, _TESTED_NSIDE, _LMAX = 8, 64, 128
# The low multipoles end, and the high ones start, at these shares of the range.
_LOW_END, _HIGH_START = 0.38, 0.6
# A mixture of channels is tested only if the fit leaves this share of its noise.
_LEAST_FREEDOM = 0.1


class Leftover(NamedTuple):
    """All are NaN if the fit leaves nothing to test."""

    excess: float  # the power at low ℓ over that at high ℓ, where noise alone gives 1
    significance: float  # of that, in Gaussian σ
    noise_level: float  # the power at high ℓ, over that of the stated noise

    @property
    def is_tested(self) -> bool:
        return bool(np.isfinite(self.significance))

    @property
    def is_seen(self) -> bool:
        return self.significance > ALARM

    def verdict(self) -> tuple[str, str, str]:
        """Good, bad or note; a headline; and the rest."""
        if not self.is_tested:
            why = "The fit has no channel to spare, so its residuals say nothing."
            return "note", "Leftover foreground could not be tested for.", why
        measured = (
            f"The residuals have {self.excess:.2f} times the power on large scales that their "
            f"small scales predict ({self.significance:.1f}σ)."
        )
        if not self.is_seen:
            limit = "Foreground that is fainter, or that has the CMB's spectrum, would not show."
            return "good", "No leftover foreground is seen.", f"{measured} {limit}"
        advice = (
            'What the model misses there is in the CMB too. Try index_nside="auto" or smaller '
            "patches, a wider mask, a model with more components, or marginalize. Noise that is "
            "redder than stated, and unequal beams, look the same."
        )
        headline = "Foreground is left over, so B modes and r cannot be trusted."
        return "bad", headline, f"{measured} {advice}"


UNTESTED = Leftover(np.nan, np.nan, np.nan)


class LeftoverTest:
    """For residuals (stokes, channel, pixel) that are divided by the σ of each channel's noise.

    Their *powers* are (E or B, low or high ℓ, channel, channel). `shapes` (channel, ℓ) is the
    spectrum of that noise, which is 1 where it is white.
    """

    def __init__(self, mask: Array, shapes: Floats, lmin: int, lmax: int) -> None:
        # Where a beam has smoothed the noise away, only the transforms' errors would be left.
        ell = np.arange(lmax + 1)
        is_alive = (shapes[:, ell] > 0.1 * shapes[:, ell // 2]).all(axis=0)
        self._lmax = lmax = max(int(ell[is_alive].max(initial=0)), min(lmin + 8, lmax))
        self._mask, ell = mask.astype(np.float32), ell[: lmax + 1]
        coupling = mode_coupling(mask, shapes.shape[1] - 1, ("EE", "BB"))
        mixing = coupling["BB", "BB"] + coupling.get(("BB", "EE"), 0)
        self._spectra = shapes @ mixing[: lmax + 1].T * (4 * np.pi / mask.size)

        share = (ell - lmin) / max(lmax - lmin, 1)
        ranges = np.array([(ell >= lmin) & (share <= _LOW_END), share > _HIGH_START])
        typical = np.exp(np.log(np.maximum(self._spectra, 1e-300)).mean(axis=0))
        weights = np.where(ranges, (2 * ell + 1) / np.where(ell < 2, 1, typical), 0)
        self._weights = weights / np.maximum(weights @ typical, 1e-300)[:, None]
        #: (channel,): the σ of the noise at low ℓ
        self._sizes = np.sqrt(self._spectra @ self._weights[0])

    def powers(self, residual: Array) -> Floats:
        masked = np.where(self._mask > 0, np.nan_to_num(residual), 0) * self._mask
        alm = np.stack(
            [harmonics.analyse(own, self._lmax, 0) for own in masked.swapaxes(0, 1)], axis=1
        )
        degrees = harmonics.degrees(self._lmax)
        twins = np.where(np.arange(len(degrees)) > self._lmax, 2, 1)  # m above 0 stands for −m too
        found = np.empty((2, 2, *alm.shape[1:2] * 2))
        for position, weight in enumerate(self._weights[:, degrees] * twins / (2 * degrees + 1)):
            part = alm[..., weight > 0] * np.sqrt(weight[weight > 0])
            found[:, position] = (part @ part.conj().swapaxes(1, 2)).real
        return found

    def expected(self, projection: Floats) -> Floats:
        """The powers of noise, of which a fit leaves `projection` (channel, channel) times it."""
        own = self._weights @ self._spectra.T
        return np.stack([(projection * own[:, None]) @ projection.T] * 2)

    def mixture(self, powers: Floats, expected: Floats) -> Floats:
        """The weights of the channels whose sum is reddest, in E and B together."""
        return self._reddest(powers.sum(axis=0), expected.sum(axis=0))

    def judge(self, residual: Array, expected: Floats, draws: float = np.inf) -> Leftover:
        """`expected` is the mean of the powers of as many `draws` of noise alone.

        The reddest mixture is sought in E and tested in B, and the other way round. So the search
        does not count toward the significance.
        """
        powers, found = self.powers(residual), []
        for sought, tested in ((0, 1), (1, 0)):
            mixture = self._reddest(powers[sought], expected[sought])
            low, high = mixture @ powers[tested] @ mixture
            if not high > 0:
                return UNTESTED
            usual_low, usual_high = mixture @ expected[tested] @ mixture
            excess = (low / usual_low) / (high / usual_high)
            modes = self._modes(mixture, residual) / (1 + 1 / draws)
            found.append((_significance(excess, *modes), excess))
        significance, excess = max(found)
        seen, usual = (np.einsum("fcc->c", own[:, 1]) for own in (powers, expected))
        noise = self._spectra @ self._weights[1]
        return Leftover(float(excess), significance, float(seen @ noise**-1 / (usual @ noise**-1)))

    def _reddest(self, powers: Floats, expected: Floats) -> Floats:
        """Zeros if the fit leaves no mixture with noise in it."""
        tiny = np.finfo(float).tiny
        levels = np.sqrt(powers[1].diagonal() / np.maximum(expected[1].diagonal(), tiny))
        sizes, vectors = np.linalg.eigh(expected[0] / np.outer(self._sizes, self._sizes))
        is_free = sizes > _LEAST_FREEDOM
        if not is_free.any() or not levels.any():
            return np.zeros(len(sizes))
        # A channel whose noise is misstated must not stand out for that.
        scale = self._sizes * np.clip(levels / np.median(levels[levels > 0]), 0.5, 2)
        whitening = vectors[:, is_free] / np.sqrt(sizes[is_free]) / scale[:, None]
        return whitening @ np.linalg.eigh(whitening.T @ powers[0] @ whitening)[1][:, -1]

    def _modes(self, mixture: Floats, residual: Array) -> Floats:
        """The independent modes in the power of `mixture`, at low ℓ and at high."""
        kept = self._mask > 0
        weights = self._mask[kept].astype(float)
        values = mixture @ np.nan_to_num(residual[..., kept]) * weights
        # A fit may leave more noise in some pixels than in others, which counts as a smaller sky.
        evenness = 3 * np.mean(values**2) ** 2 / np.mean(values**4)
        of_mask = np.mean(weights**2) ** 2 / np.mean(weights**4)
        sky = kept.mean() * np.clip(evenness, of_mask / 4, of_mask)
        parts = self._weights * (mixture**2 @ self._spectra)
        return sky * parts.sum(axis=1) ** 2 / (parts**2 @ (1 / (2 * np.arange(self._lmax + 1) + 1)))


def _significance(ratio: float, above: float, below: float) -> float:
    """Of a ratio of two variances with these degrees of freedom (Paulson 1942)."""
    first, second, root = 2 / (9 * above), 2 / (9 * below), np.cbrt(ratio)
    return float(((1 - second) * root - (1 - first)) / np.sqrt(first + second * root**2))


def leftover_of_fit(fit: xr.Dataset, maps: xr.Dataset, mask: Any) -> Any:
    """The fields of `Leftover` as a lazy array, under the lazy weights `mask`.

    `fit` has a model of each channel. The result is None unless it is of Q and U, at an nside
    from 8 to 512.
    """
    nside = schema.nside_of(fit)
    if "stokes" not in fit.dims or not _LEAST_NSIDE <= nside <= _MOST_NSIDE:
        return None
    residual = channel_maps(fit, maps)["residual"]
    own = maps[["signal", "variance"]].sel(channel=residual["channel"]).transpose(*residual.dims)
    own, shape = schema.chunk_by_patch(own), residual.shape[:-1]
    chunk = own["variance"].data.chunksize
    mask = mask.rechunk(chunk[-1])
    arrays = residual.data.rechunk(chunk), own["variance"].data, mask
    whitened = blocks.per_chunk("whiten-residuals", _whitened, *arrays, leading=shape)
    products = blocks.sum_chunks("cross-residuals", _products, whitened, shape=(shape[1] + 1,) * 2)
    unit = blocks.per_chunk("unit-variance", np.ones_like, whitened, leading=shape)
    own = own.copy(data={"signal": whitened, "variance": unit})
    if nside > _TESTED_NSIDE:
        own = coarsened(own, _TESTED_NSIDE, ["signal", "variance"])
    shapes = noise_shapes(own, 3 * schema.nside_of(own) - 1)
    arguments = own["signal"].data, own["variance"].data, mask, products, shapes
    return blocks.in_one_task("test-leftover", _test_fit, *arguments, shape=(3,), dtype=float)


def _whitened(residual: Array, variance: Array, mask: Array) -> Array:
    """NaN in every channel of a pixel that lacks one, or that the mask leaves out."""
    with np.errstate(all="ignore"):
        whitened = residual / np.sqrt(variance)
    return np.where(np.isfinite(whitened).all(axis=(0, 1)) & (mask > 0), whitened, np.nan)


def _products(whitened: Array) -> Floats:
    """Summed over pixels, with a last channel of ones that counts them."""
    seen = np.concatenate(whitened[..., np.isfinite(whitened[0, 0])], axis=1, dtype=float)
    rows = np.vstack([seen, np.ones(seen.shape[1])])
    return rows @ rows.T


def _test_fit(
    whitened: Array, variance: Array, mask: Array, products: Floats, shapes: Floats
) -> Floats:
    seen = np.isfinite(whitened).all(axis=(0, 1))
    if not seen.any():
        return np.array(UNTESTED)
    weights = np.where(seen, child_means(mask.astype(np.float32), mask.size // seen.size), 0)
    shapes = shapes * variance[..., seen].mean(axis=(0, 2), dtype=float)[:, None]
    test = LeftoverTest(weights, shapes, 2, min(_LMAX, 2 * shapes.shape[1] // 3))
    # A least-squares fit projects whitened data, so its residuals' covariance is that projection.
    return np.array(test.judge(whitened, test.expected(products[:-1, :-1] / products[-1, -1])))
