"""The variances in one needlet, by restricted maximum likelihood with priors.

The data's covariance is C = N + Σ s a aᵀ + D, plus the CMB. N is the noise, each column a has a
variance s, and the diagonal D holds the strays: what one channel has and the model lacks. The CMB
is projected out first, so that it cannot be cancelled by chance as in an ILC.

Each node has its own variances, the columns' and then the strays'. One node has too few modes to
judge the noise, so all share each channel's *excess*: the logarithm of its variance over the stated
one. Everything here is in units of the stated noise, with that of holes and of rounding.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.tables import Integers

ITERATIONS = 8
# A step changes a node's variance by at most these factors.
_LEAST, _MOST = 0.1, 100.0
# A channel is expected to stray by at least this share of its noise.
_STRAY_NOISE = 0.07

# Steps of the search for the excess, and those at first in which only the nodes' variances move.
_EXCESS_STEPS, _SETTLING = 12, 6
# How far the logarithm of a noise factor may be from the last needlet's: alone, and with the rest.
_OWN_WIDTH, _COMMON_WIDTH = 0.25, 1.5
# How much of a channel's difference from the rest is expected to last.
_MEMORY = 0.6
# The foregrounds' priors are not exact, so any number of modes count as at most this many.
_TRUSTED_MODES = 600
# A channel's stated noise stands until the data exceed it by this many σ.
_REFUTED = 4.0


class Slope(NamedTuple):
    """The posterior's derivatives by the logarithms of each node's variances."""

    gradient: Floats  # (node, variance)
    curvature: Floats  # (node, variance, variance)
    inverse: Floats  # (node, channel, channel): P, which is C⁻¹ with the CMB projected out
    filters: Floats  # (node, channel, variance): P times each column or stray, of its own size


@dataclass(frozen=True)
class Posterior:
    """The data around some nodes, and a log-normal prior on each of their variances."""

    seen: Floats  # (node, channel, channel): the data's covariance
    modes: Floats  # (node,): how many independent ones it is the mean of
    noise: Floats  # (node, channel): the stated noise's share of the unit
    cmb: Floats | None  # (node, channel)
    columns: Floats  # (node, channel, column)
    laws: Integers  # (column,): the column of its own law
    ratios: Floats  # (column,): its usual variance, over its law's
    stray: float  # the usual stray's variance, over that of the channel's foreground
    doubts: Floats  # (node, channel): a variance that is taken as given, beside the noise
    factors: Floats  # (node, variance): the centre of its prior, over `usual`
    widths: Floats  # (variance,): of its prior

    def usual(self, variances: Floats, excess: Floats) -> Floats:
        """What each variance is measured against: 1 for a law's, and else a share of the laws'."""
        is_law, of_laws = self.laws == np.arange(len(self.laws)), variances[:, self.laws]
        foreground = (self.columns**2 @ (of_laws * is_law)[..., None])[..., 0]
        strays = self.stray * foreground + _STRAY_NOISE**2 * self.noise * np.exp(excess)
        return np.hstack([np.where(is_law, 1, of_laws * self.ratios), strays])

    def projection(self, variances: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """P, and the weights (node, channel) that give the CMB with the least error."""
        count, diagonal = len(self.laws), np.arange(self.noise.shape[1])
        covariance = (self.columns * variances[:, None, :count]) @ self.columns.swapaxes(1, 2)
        own = 1 + self.noise * np.expm1(excess) + self.doubts + variances[:, count:]
        covariance[:, diagonal, diagonal] += own
        inverse = np.linalg.inv(covariance).astype(float, copy=False)
        if self.cmb is None:
            return inverse, np.zeros(self.noise.shape)
        toward = (inverse @ self.cmb[..., None])[..., 0]
        weights = toward / np.einsum("pc,pc->p", toward, self.cmb)[:, None]
        return inverse - toward[:, :, None] * weights[:, None], weights

    def slope(self, variances: Floats, excess: Floats) -> Slope:
        """The curvature is Fisher's."""
        count, half, sizes = len(self.laws), self.modes[:, None] / 2, np.sqrt(variances)
        inverse = self.projection(variances, excess)[0]
        scaled = self.columns * sizes[:, None, :count]
        filters = np.concatenate([inverse @ scaled, inverse * sizes[:, None, count:]], axis=2)
        overlap = np.hstack([scaled.swapaxes(1, 2) @ filters, sizes[:, count:, None] * filters])
        diagonal = np.arange(variances.shape[1])
        more = (
            np.einsum("pck,pck->pk", filters, self.seen @ filters) - overlap[:, diagonal, diagonal]
        )
        gradient = half * more - self.departure(variances, excess) / self.widths**2
        curvature = half[..., None] * overlap**2
        # Where the data want more than the prior allows, a full step would overshoot for ever.
        curvature[:, diagonal, diagonal] += self.widths**-2.0 + half * np.maximum(more, 0) / 2
        return Slope(gradient, curvature, inverse, filters)

    def surprise(self, variances: Floats, excess: Floats) -> Floats:
        """The variance (node, channel) that the data have about what the other channels predict."""
        inverse = self.projection(variances, excess)[0]
        left = np.einsum("pcd,pcd->pc", inverse @ self.seen, inverse)
        return np.maximum(left, 0) / np.maximum(np.einsum("pcc->pc", inverse) ** 2, 1e-300)

    def departure(self, variances: Floats, excess: Floats) -> Floats:
        """The logarithm of each variance over its prior's centre."""
        return np.log(variances / (self.factors * self.usual(variances, excess)))


def find_variances(posterior: Posterior, start: Floats, excess: Floats) -> Floats:
    """The most probable variances (node, variance), by Fisher scoring."""
    variances = start
    for _ in range(ITERATIONS):
        slope = posterior.slope(variances, excess)
        variances = variances * np.clip(1 + _solved(slope.curvature, slope.gradient), _LEAST, _MOST)
    return variances


def find_excess(posterior: Posterior, start: Floats, last: Floats) -> Floats:
    """The most probable excess, given the `last` needlet's. The nodes' variances follow it.

    Noise that was smoothed or striped, and not declared so, has another level in each needlet.
    Only too much noise refutes the stated level: the foregrounds take up some, which looks like
    too little. Once it is refuted, the noise is followed down as well in later needlets.
    """
    variances, found, free = start, last.copy(), last != 0
    trust = min(_TRUSTED_MODES / posterior.modes.sum(), 1)
    prior = np.linalg.inv(_OWN_WIDTH**2 * np.eye(len(last)) + _COMMON_WIDTH**2)
    expected = _MEMORY * last + (1 - _MEMORY) * last.mean()
    for count in range(_EXCESS_STEPS):
        slope = posterior.slope(variances, found)
        step = _solved(slope.curvature, slope.gradient)
        variances = variances * np.clip(1 + step, _LEAST, _MOST)
        if count < _SETTLING:
            continue
        gradient, curvature = _noise_evidence(posterior, found, slope, step)
        gradient, curvature = (
            trust * gradient - prior @ (found - expected),
            trust * curvature + prior,
        )
        free |= gradient > _REFUTED * np.diag(curvature) ** 0.5
        # What is wrong in two channels is likely to be wrong in all.
        free |= free.sum() > 1
        change = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        found[free] += np.log(np.clip(1 + change, 0.3, 3))
        found = np.where(last == 0, np.maximum(found, 0), found)
    return found


def _noise_evidence(
    posterior: Posterior, excess: Floats, slope: Slope, step: Floats
) -> tuple[Floats, Floats]:
    """The likelihood's gradient and curvature by `excess`, summed over the nodes.

    Their variances are free to follow: what a foreground could explain as well is no evidence.
    """
    inverse, noise = slope.inverse, posterior.noise * np.exp(excess)
    weight = (posterior.modes[:, None] / 2 * noise)[..., None]
    more = np.einsum("pcd,pcd->pc", inverse @ posterior.seen, inverse) - np.einsum(
        "pcc->pc", inverse
    )
    own, mixed = weight * inverse**2 * noise[:, None], weight * slope.filters**2
    gradient = weight * more[..., None] - mixed @ step[..., None]
    curvature = own - mixed @ np.linalg.solve(slope.curvature, mixed.swapaxes(1, 2))
    return gradient.sum(axis=0)[:, 0], curvature.sum(axis=0)


def _solved(matrices: Floats, vectors: Floats) -> Any:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
