"""The estimate of r from band powers, with its noise bias and its error from noise simulations.

It is a least-squares fit, and so linear in the band powers: it may be negative, and its mean has
no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.forecasting.pipeline import Pipeline, Simulation
from lildask.physics.cmb import cmb_spectra, tensor_spectra

#: Where the estimate starts on a small sky, which is a ground-based experiment's.
SMALL_SKY_LMIN = 30
_SMALL_SKY = 0.25


@dataclass(frozen=True)
class Likelihood:
    """Band powers, by bin, and what turns them into r."""

    lensing: Floats
    tensor: Floats  # for r = 1
    noise_bias: Floats  # with the little that purifying leaves of E
    systematic: Floats  # of the foreground that stays when the skies are averaged
    bb_sigma: Floats
    weights: Floats  # 0 in a bin that is not used
    r_sigma: float
    r_shared_error: float  # from the finite number of simulations
    sky_fraction: float

    def estimate(self, bb: Floats) -> float:
        return float(self.weights @ (bb - self.noise_bias - self.lensing))


def calibrate(
    pipeline: Pipeline, simulations: Sequence[Simulation], lmin: int | None, marginalize: bool
) -> Likelihood:
    """Noise is whatever differs between `simulations`, the scatter of the fitted indices too."""
    binning, count, reach = pipeline.binning, len(simulations), pipeline.design.reach
    outputs, errors, *spectra = (np.array(part) for part in zip(*simulations, strict=True))
    leakage, control, control_mean = map(binning.bandpowers, spectra)
    pairs = np.triu_indices(count, 1)

    def crossed(modes: Array) -> Floats:
        return binning.crossed(modes, pipeline.modes.degrees)

    def covariance_of(modes: Array) -> Floats:
        # A Gaussian map's auto spectrum has twice the variance of two such maps' cross spectrum,
        # and there are many more pairs than maps.
        return 2 * np.atleast_2d(np.cov(crossed(modes)[pairs].T))

    scatter = np.einsum("iib->ib", crossed(errors - errors.mean(axis=0))) * count / (count - 1)
    # The control has most of a simulation's chance in it, and a mean that is well known.
    biases = scatter - control + control_mean + leakage

    # How the lasting foreground beats against the noise is seen only once a simulation, which is
    # too seldom to choose weights by. So it counts in them only bin by bin, and in σ in full.
    covariance, steady = covariance_of(outputs), covariance_of(outputs - outputs.mean(axis=0))
    np.fill_diagonal(steady, np.maximum(steady.diagonal(), covariance.diagonal()))
    lensing, tensor = (
        binning.bandpowers(pipeline.response @ sky(reach)[2])
        for sky in (cmb_spectra, tensor_spectra)
    )
    used = pipeline.design.edges[:-1] >= (lmin or _default_lmin(pipeline))
    templates = [tensor, *([pipeline.template()] if marginalize else [])]
    weights = _least_squares(np.array(templates), steady, used)
    # Weights that are fitted to a sample covariance look better on it than they are, and are
    # worse than the best (Hartlap et al. 2007; Dodelson and Schneider 2013).
    optimism = len(pairs[0]) / (len(pairs[0]) - used.sum() + len(templates))
    return Likelihood(
        lensing,
        tensor,
        biases.mean(axis=0),
        crossed(errors)[pairs].mean(axis=0),
        np.sqrt(covariance.diagonal()),
        weights,
        float(np.sqrt(weights @ covariance @ weights) * optimism),
        float((biases @ weights).std(ddof=1) / np.sqrt(count)),
        pipeline.sky_fraction,
    )


def _default_lmin(pipeline: Pipeline) -> int:
    reaches_far = pipeline.design.edges[-1] > 2 * SMALL_SKY_LMIN
    return SMALL_SKY_LMIN if pipeline.sky_fraction < _SMALL_SKY and reaches_far else 2


def _least_squares(templates: Floats, covariance: Floats, used: Array) -> Floats:
    """The weights that give the first template's amplitude."""
    templates = templates[templates.any(axis=1)]
    if used.sum() < len(templates):
        raise LildaskError("To marginalize, r needs two bins or more. Lower `bin_width`.")
    scale = np.sqrt(covariance.diagonal())[used]
    correlation = covariance[np.ix_(used, used)] / np.outer(scale, scale)
    columns = templates[:, used] / scale
    sizes = np.linalg.norm(columns, axis=1)
    columns /= sizes[:, None]
    solved = np.linalg.solve(correlation, columns.T).T
    weights = np.zeros(len(used))
    weights[used] = np.linalg.solve(solved @ columns.T, solved)[0] / scale / sizes[0]
    return weights
