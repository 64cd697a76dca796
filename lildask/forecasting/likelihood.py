"""From band powers to r, with the noise bias and the covariance that simulations give.

The estimate is a least-squares fit, and so linear in the band powers: it may be negative, and its
mean has no bias. The posterior is not Gaussian where a bin has few modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.interpolate import CubicSpline

from lildask._typing import Array, Floats
from lildask.analysis.leftover import Leftover
from lildask.errors import LildaskError
from lildask.forecasting.pipeline import TESTED_SIMULATIONS, Measurement, Pipeline, Simulation
from lildask.physics.cmb import MOST_R, cmb_spectra, tensor_spectra

#: The values of r at which a posterior is given. From 10⁻⁶ up they are 1.2% apart.
R_GRID = np.concatenate([[0], np.geomspace(1e-6, MOST_R, 1801)])
_STEPS = 8


@dataclass(frozen=True)
class Likelihood:
    """Band powers by bin, their covariance, and what turns them into r."""

    lensing: Floats
    tensor: Floats  # for r = 1
    noise_bias: Floats  # with the little that purifying leaves of E
    template: Floats | None  # of the leftover foreground, if that is marginalized
    covariance: Floats
    #: The covariance that the weights are chosen by. How lasting foreground beats against the
    #: noise is seen only once a simulation, which is too seldom, so here it is on the diagonal.
    steady: Floats
    used: Array  # the bins
    pairs: int  # of simulations, which gave the covariance

    def weights(self) -> Floats:
        """For r, and then for any template's amplitude. They are 0 in bins that are not used."""
        shapes, used = self._shapes(), self.used
        if used.sum() < len(shapes):
            raise LildaskError("To marginalize, r needs two bins or more. Lower `bin_width`.")
        scale = np.sqrt(self.steady.diagonal())[used]
        correlation = self.steady[np.ix_(used, used)] / np.outer(scale, scale)
        columns = shapes[:, used] / scale
        sizes = np.linalg.norm(columns, axis=1, keepdims=True)
        columns /= sizes
        solved = np.linalg.solve(correlation, columns.T).T
        weights = np.zeros(shapes.shape)
        weights[:, used] = np.linalg.solve(solved @ columns.T, solved) / scale / sizes
        return weights

    def amplitudes(self, bb: Floats) -> Floats:
        return self.weights() @ (bb - self.noise_bias - self.lensing)

    def sigma(self) -> float:
        weights = self.weights()[0]
        return float(np.sqrt(weights @ self.covariance @ weights) * self._optimism())

    def with_more(self, covariance: Floats) -> "Likelihood":
        return replace(
            self, covariance=self.covariance + covariance, steady=self.steady + covariance
        )

    def log_density(self, bb: Floats, r: float, amplitude: float) -> float:
        """Of the band powers `bb`, but for a constant. The covariance must be that at this r.

        A band power is nearly a χ² variable, whose cube root is nearly Gaussian (Wilson and
        Hilferty 1931). The template's amplitude is integrated over, about `amplitude`.
        """
        used, shapes = self.used, self._shapes()
        mean = self.noise_bias + self.lensing + np.array([r, amplitude])[: len(shapes)] @ shapes
        covariance = self.covariance[np.ix_(used, used)] * self._optimism() ** 2
        # No amplitude of the template may take most of the noise away.
        mean = np.maximum(mean, np.abs(self.noise_bias + self.lensing) / 4)[used]
        relative = covariance / np.outer(mean, mean) / 9
        misfit = np.cbrt(bb[used] / mean) - 1 + relative.diagonal()
        solved = np.linalg.solve(relative, np.column_stack([misfit, *(shapes[1:, used] / mean)]))
        chi2 = misfit @ solved[:, 0] + np.linalg.slogdet(relative)[1] + 2 / 3 * np.log(mean).sum()
        if self.template is not None:
            overlap, information = (self.template[used] / mean) @ solved
            chi2 += np.log(information) - overlap**2 / information
        return float(-chi2 / 2)

    def _shapes(self) -> Floats:
        return np.array([self.tensor] if self.template is None else [self.tensor, self.template])

    def _optimism(self) -> float:
        """Weights that are fitted to a sample covariance look better on it than they are.

        They are also worse than the best (Hartlap et al. 2007; Dodelson and Schneider 2013).
        """
        return float(self.pairs / (self.pairs - self.used.sum() + len(self._shapes())))


class Simulations:
    """What the noise simulations say together.

    Noise is whatever differs between them, the scatter of the fitted indices too.
    """

    def __init__(self, pipeline: Pipeline, each: Sequence[Simulation]) -> None:
        self.pipeline, self.count = pipeline, len(each)
        self.stacked = Simulation(*(np.array(part) for part in zip(*each, strict=True)))
        self._crossed, self._pairs = pipeline.binning.crossed, np.triu_indices(self.count, 1)
        own = self.stacked
        #: (simulation, bin). The control has most of a simulation's chance in it.
        self.biases = self.scatter(own.error, own.error) - own.chance + own.leakage

    def scatter(self, first: Array, second: Array) -> Floats:
        """(simulation, bin): the cross spectra of what differs between the simulations."""
        pairs = zip(first - first.mean(axis=0), second - second.mean(axis=0), strict=True)
        found = np.array([self.pipeline.binning.of_modes(*pair) for pair in pairs])
        return found * self.count / (self.count - 1)

    def lasting(self, first: Array, second: Array) -> Floats:
        """(bin,): the cross spectrum of what they all share."""
        return self._across(first, second).mean(axis=0) / 2

    def covariance(self, first: Array, second: Array | None = None) -> Floats:
        """Of the band powers of maps like `first`; or what `second` adds by beating with them.

        A Gaussian map's auto spectrum has twice the variance of two such maps' cross spectrum,
        and there are many more pairs than maps.
        """
        pairs = self._crossed(first)[self._pairs] if second is None else self._across(first, second)
        return 2 * np.atleast_2d(np.cov(pairs.T))

    def shortfall(self, modes: Array, mean: Floats) -> Floats:
        """(bin,): the known `mean` band power of maps like `modes`, over what these few have.

        In a bin of few modes, most of the chance in their covariance is that in their power.
        """
        powers = np.array([self.pipeline.binning.of_modes(own) for own in modes])
        is_clear = np.minimum(mean, powers.mean(axis=0)) > powers.std(axis=0)
        return np.divide(mean, powers.mean(axis=0), out=np.ones_like(mean), where=is_clear)

    def likelihood(self, template: Floats | None) -> Likelihood:
        """At the simulated r."""
        design, binning, outputs = self.pipeline.design, self.pipeline.binning, self.stacked.output
        if template is not None and not template.any():
            raise LildaskError(
                "`marginalize` takes its template from the channels' residuals, and this fit "
                "leaves none. It needs more channels than components, and a fit in pixels."
            )
        covariance, steady = self.covariance(outputs), self.covariance(outputs - outputs.mean(0))
        np.fill_diagonal(steady, np.maximum(steady.diagonal(), covariance.diagonal()))
        return Likelihood(
            design.lensing * binning.of_sky(cmb_spectra(design.reach)[2]),
            binning.of_sky(tensor_spectra(design.reach)[2]),
            self.biases.mean(axis=0),
            template,
            covariance,
            steady,
            design.edges[:-1] >= self.pipeline.lmin,
            len(self._pairs[0]),
        )

    def _across(self, first: Array, second: Array) -> Floats:
        crossed = self._crossed(first, second)
        return (crossed + crossed.swapaxes(0, 1))[self._pairs]


def calibrate(
    pipeline: Pipeline, each: Sequence[Simulation], marginalize: bool
) -> dict[str, Floats | float]:
    """The variables of a forecast that all its realizations share."""
    simulations = Simulations(pipeline, each)
    own = simulations.stacked
    template = simulations.lasting(own.tracer, own.error) if marginalize else None
    likelihood = simulations.likelihood(template)
    errors = simulations.biases @ likelihood.weights()[0]
    return _variables(likelihood, pipeline) | {
        "bb_systematic": simulations.lasting(own.error, own.error),
        "r_shared_error": float(errors.std(ddof=1) / np.sqrt(len(errors))),
    }


def measure(
    pipeline: Measurement, each: Sequence[Simulation], marginalize: bool
) -> dict[str, Floats | float]:
    """The variables of a measurement."""
    simulations, binning = Simulations(pipeline, each), pipeline.binning
    own, (observed, *difference) = simulations.stacked, pipeline.observed
    bb, tracer = binning.of_modes(observed.modes), pipeline.tracer(observed)
    # What the residuals have in common with the CMB map, and noise does not, is foreground.
    of_noise = simulations.scatter(own.tracer, own.output)
    template = binning.of_modes(tracer, observed.modes) - (
        binning.of_modes(pipeline.tracer(difference[0]), difference[0].modes)
        if difference
        else simulations.scatter(own.tracer, own.error).mean(axis=0)
    )
    at_zero = simulations.likelihood(template if marginalize else None)
    usual = at_zero.noise_bias + at_zero.lensing + simulations.lasting(own.error, own.error)
    of_rest = simulations.shortfall(own.output, usual)
    of_tensors = simulations.shortfall(own.tensors, at_zero.tensor)
    at_zero = replace(
        at_zero,
        covariance=_scaled(at_zero.covariance, of_rest),
        steady=_scaled(at_zero.steady, of_rest),
    )
    if difference:
        # The halves' cross spectrum is that of their mean, less that of half their difference.
        bias = binning.of_modes(difference[0].modes) + own.leakage.mean(axis=0)
        more = simulations.covariance(own.error - own.error.mean(axis=0))
        at_zero = replace(at_zero, noise_bias=bias).with_more(more)
    else:
        at_zero = at_zero.with_more(np.diag(simulations.biases.var(axis=0, ddof=1) / len(each)))
    growth = Growth(
        at_zero,
        _scaled(simulations.covariance(own.output, own.tensors), np.sqrt(of_rest * of_tensors)),
        _scaled(simulations.covariance(own.tensors), of_tensors),
        of_noise.var(axis=0, ddof=1) * len(pipeline.observed),
    )
    likelihood, posterior = growth.at_best(bb), growth.posterior(bb)
    r, *amplitude = likelihood.amplitudes(bb)
    below = cumulative_trapezoid(posterior, R_GRID, initial=0)
    leftover = _leftover(pipeline, own.powers)
    return _variables(likelihood, pipeline) | {
        "r": r,
        "r_upper": float(np.interp(0.95, below, R_GRID)),
        "posterior": posterior,
        "bb": bb,
        "bb_foreground": amplitude[0] * template if amplitude else np.zeros_like(bb),
        "bb_covariance": likelihood.covariance,
        "leftover_excess": leftover.excess,
        "leftover_significance": leftover.significance,
        "noise_level": leftover.noise_level,
    }


@dataclass(frozen=True)
class Growth:
    """How the covariance of a measurement grows with r, and with leftover foreground."""

    at_zero: Likelihood
    linear: Floats
    quadratic: Floats
    template_variance: Floats

    def at(self, r: float, amplitude: float) -> Likelihood:
        found = self.at_zero.with_more(r * self.linear + r**2 * self.quadratic)
        if found.template is None:
            return found
        # The foreground beats against all else in its bin, and its template has noise.
        rest = np.abs(found.noise_bias + found.lensing) + r * np.abs(found.tensor)
        beating = 2 * np.maximum(amplitude * found.template, 0) / rest * found.covariance.diagonal()
        return found.with_more(np.diag(beating + amplitude**2 * self.template_variance))

    def at_best(self, bb: Floats) -> Likelihood:
        """At the r that its own weights give, or at 0 if that is negative."""
        best = np.zeros(2)
        for step in range(_STEPS):
            r, *amplitude = self.at(*best).amplitudes(bb)
            # Half steps, lest they go to and fro.
            best += (np.array([max(r, 0), sum(amplitude)]) - best) / min(step + 1, 2)
        return self.at(*best)

    def posterior(self, bb: Floats) -> Floats:
        """The density on `R_GRID`, for a prior that is level from r = 0."""
        best = self.at_best(bb)
        r, amplitude, slope = best.amplitudes(bb)[0], 0.0, 0.0
        if best.template is not None:
            # The template's best amplitude falls as r rises.
            first, second = best.weights()
            amplitude = best.amplitudes(bb)[1]
            slope = second @ best.steady @ first / (first @ best.steady @ first)
        # The logarithm is smooth, so a spline through a tenth of the grid gives the rest.
        nodes = np.concatenate([[0], R_GRID[1::10]])
        logs = [
            self.at(own, amplitude).log_density(bb, own, amplitude + slope * (own - r))
            for own in nodes
        ]
        spline = CubicSpline(np.log(nodes + R_GRID[1]), logs)(np.log(R_GRID + R_GRID[1]))
        density = np.exp(spline - spline.max())
        return density / trapezoid(density, R_GRID)


def _scaled(covariance: Floats, factors: Floats) -> Floats:
    return covariance * np.outer(factors, factors)


def _variables(likelihood: Likelihood, pipeline: Pipeline) -> dict[str, Floats | float]:
    return {
        "bb_lensing": likelihood.lensing,
        "bb_tensor": likelihood.tensor,
        "bb_noise_bias": likelihood.noise_bias,
        "bb_sigma": np.sqrt(likelihood.covariance.diagonal()),
        "r_weight": likelihood.weights()[0],
        "r_sigma": likelihood.sigma(),
        "sky_fraction": pipeline.sky_fraction,
    }


def _leftover(pipeline: Measurement, powers: Floats) -> Leftover:
    """Against the simulations' residuals. The halves' difference needs no model of the noise."""
    test, simulated = pipeline.test, powers[:TESTED_SIMULATIONS].astype(float)
    residual, *difference = (pipeline.whitened(own.residual) for own in pipeline.observed)
    found = test.judge(residual, simulated.mean(axis=0), len(simulated))
    if not difference or not found.is_tested:
        return found
    of_halves = test.judge(residual, test.powers(difference[0]), 1)
    return of_halves._replace(noise_level=found.noise_level)
