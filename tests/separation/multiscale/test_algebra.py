"""One needlet's variances and weights, against scipy and drawn modes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

from lildask.physics.bands import Band
from lildask.physics.presets import PRESETS, resolve_model
from lildask.solver.multiscale.columns import build_columns
from lildask.solver.multiscale.variances import Posterior, find_variances
from lildask.solver.multiscale.weights import Statistics, first_belief, solve_needlet
from tests.support import skies

NOISE = skies.NOMINAL_SIGMA / 30


def test_the_variances_are_the_optimum_of_the_restricted_likelihood():
    rng, modes, widths = np.random.default_rng(0), 300, np.array([1.0, 2.0, 1.5, *[1.2] * 6])
    columns, cmb, usual = (
        rng.normal(size=(6, 3)),
        rng.uniform(1, 2, 6),
        np.array([5.0, 1.0, 0.3, *[0.5] * 6]),
    )
    design, kept = np.column_stack([50 * cmb, columns, np.eye(6)]), slice(1, None)
    data = design * [1, 7, 0.5, 0.1, 1, 1, 3, 1, 1, 1] @ rng.normal(size=(10, modes))
    seen, blind = data @ data.T / modes, null_space(cmb[None])

    def cost(logs):
        covariance = (
            blind.T @ (np.eye(6) + design[:, kept] * np.exp(logs) @ design[:, kept].T) @ blind
        )
        misfit = np.trace(np.linalg.solve(covariance, blind.T @ seen @ blind))
        prior = np.sum(((logs - np.log(usual)) / widths) ** 2)
        return modes * (misfit + np.linalg.slogdet(covariance)[1]) + prior

    node = seen[None], np.array([modes]), np.ones((1, 6)), cmb[None], columns[None]
    priors = 0.0, np.zeros((1, 6)), np.ones((1, 9)), widths
    plain = Posterior(*node, np.arange(3), np.ones(3), *priors)
    excess = np.zeros(6)
    posterior = replace(plain, factors=usual / plain.usual(usual[None], excess))
    found = find_variances(posterior, 10 * usual[None], excess)[0]
    assert cost(np.log(found)) < minimize(cost, np.log(usual)).fun + 1


def solved(model, brightness, cmb=1e-4, nodes=40, modes=400, stated=1.0):
    """Weights from drawn modes whose indices are not the model's first guess, and their errors."""
    rng = np.random.default_rng(1)
    laws = np.hstack([np.ones((7, 1)), skies.dust_response(1.7), skies.lowfreq_response(-2.9)])
    sizes = np.array([[cmb], [1e-5 * brightness], [3e-5 * brightness]])
    truth = sizes * rng.normal(size=(nodes, 3, modes))
    data = laws @ truth + NOISE[:, None] * rng.normal(size=(nodes, 7, modes))
    noise = np.tile(stated * NOISE**2, (nodes, 1))
    found = Statistics(data @ data.swapaxes(1, 2) / modes, noise, 0 * noise, np.full(nodes, modes))
    columns = build_columns(resolve_model(model), skies.BANDS)
    solution = solve_needlet(columns, np.arange(7), found, *first_belief(columns, nodes), None)
    return solution, data, truth, columns


@pytest.mark.parametrize("model", PRESETS)
def test_the_weights_pass_the_cmb_whole_and_give_none_of_it_to_a_foreground(model):
    solution, _, _, columns = solved(model, 10, nodes=3)
    passed = solution.weights.sum(axis=2) / np.abs(solution.weights).sum(axis=2)
    np.testing.assert_allclose(solution.weights[:, columns.cmb].sum(axis=1), 1, rtol=1e-8)
    np.testing.assert_allclose(np.delete(passed, columns.cmb, axis=1), 0, atol=1e-6)


@pytest.mark.parametrize("brightness", [0.01, 1, 30])
def test_the_cmbs_variance_is_that_of_its_errors(brightness):
    solution, data, truth, _ = solved("lil", brightness)
    errors = (solution.weights @ data)[:, 0] - truth[:, 0]
    variance = solution.weights[:, 0] ** 2 @ NOISE**2 + solution.leftover[:, 0]
    assert 0.7 < (errors / np.sqrt(variance)[:, None]).std() < 1.05
    assert solution.chi2.mean() / solution.dof.mean() == pytest.approx(1, abs=0.15)


def test_noise_is_learnt_only_where_it_was_understated():
    assert not solved("lil", 1, nodes=200, modes=5)[0].excess.any()
    factors = np.array([1, 1, 8, 1, 1, 1, 1])
    noises = solved("lil", 1, nodes=200, modes=5, stated=1 / factors)[0].excess
    np.testing.assert_allclose(np.exp(noises), factors, rtol=0.2)


def test_no_noise_is_paid_for_foregrounds_that_are_not_there():
    weights = solved("lil", 1e-3)[0].weights[:, 0]
    assert np.median(weights**2 @ NOISE**2) == pytest.approx(1 / np.sum(NOISE**-2), rel=0.05)


def test_the_weights_do_not_depend_on_the_cmb_as_an_ilcs_do():
    faint, bright = (solved("lil", 1, cmb, 5, 20)[0].weights[:, 0] for cmb in (2e-5, 2e-4))
    np.testing.assert_allclose(faint, bright, atol=0.05)


@pytest.mark.parametrize("index", [-3.0, -2.1, -4.0])
def test_a_lone_channel_that_breaks_the_law_does_not_cost_the_cmb(index):
    """The radio law has an index of −3 in Planck's channels, and `index` on the way to 408 MHz."""
    rng, nodes, modes = np.random.default_rng(2), 20, 400
    bands = [*skies.BANDS, Band.at_frequency("0.408", 0.408)]
    laws = np.hstack([np.ones((7, 1)), skies.dust_response(1.6), skies.lowfreq_response(-3)])
    laws = np.vstack([laws, [1, 0, laws[0, 2] * (0.408 / 28.4) ** index]])
    truth = [[1e-4], [1e-4], [3e-4]] * rng.normal(size=(nodes, 3, modes))
    sigma = np.append(NOISE, 0.1)
    data = laws @ truth + sigma[:, None] * rng.normal(size=(nodes, 8, modes))

    def error(count):
        own, noise = data[:, :count], np.tile(sigma[:count] ** 2, (nodes, 1))
        found = Statistics(
            own @ own.swapaxes(1, 2) / modes, noise, 0 * noise, np.full(nodes, modes)
        )
        columns = build_columns(resolve_model("lil"), bands[:count])
        assert columns.is_lone.sum() == count - 7
        belief = first_belief(columns, nodes)
        weights = solve_needlet(columns, np.arange(count), found, *belief, None).weights
        return ((weights @ own)[:, 0] - truth[:, 0]).std()

    assert error(8) < 1.02 * error(7)
