import numpy as np
import pytest
from scipy.optimize import lsq_linear

from lildask.physics.presets import resolve_model
from lildask.solver.reference.linear_model import evaluate_curves
from lildask.solver.reference.tableau import normal_equations, solve_unbounded, solve_within_bounds
from lildask.solver.tables import build_tables, tabulate
from tests.support.skies import BANDS, dust_response


@pytest.mark.parametrize("count", [1, 2, 5])
def test_bounded_least_squares_matches_scipy(count):
    rng = np.random.default_rng(count)
    columns = rng.standard_normal((count + 1, 8, 150)) + 2 * rng.standard_normal((1, 8, 150))
    lower = -rng.choice([0, 0.2, np.inf], (count, 150))
    upper = rng.choice([0.3, np.inf], (count, 150))
    found = solve_within_bounds(normal_equations(columns), lower, upper)
    for pixel in range(150):
        bounds = lower[:, pixel], upper[:, pixel]
        expected = lsq_linear(columns[:-1, :, pixel].T, columns[-1, :, pixel], bounds, "bvls").x
        np.testing.assert_allclose(found[:, pixel], expected, atol=1e-9)


def test_plain_least_squares_matches_numpy_and_passes_over_a_repeated_column():
    columns = np.random.default_rng(0).standard_normal((5, 8, 1))
    columns[3] = 2 * columns[0]
    found = solve_unbounded(normal_equations(columns), np.array([[True], [False], [True], [True]]))
    expected = np.linalg.lstsq(columns[[0, 2], :, 0].T, columns[-1, :, 0])[0]
    np.testing.assert_allclose(found[:, 0], [expected[0], 0, expected[1], 0])


def test_series_and_their_derivatives_match_the_law_and_finite_differences():
    dust = resolve_model("lil-dust-temperature")["dust"]
    beta, kelvin = np.random.default_rng(0).uniform([[1], [10]], [[2.5], [35]], (2, 50))
    value, by_beta, by_kelvin = evaluate_curves(
        build_tables([tabulate(dust, BANDS, is_faint=False)], 1), np.array([beta, kelvin])
    )
    np.testing.assert_allclose(value, dust_response(beta, kelvin), rtol=2e-8)
    for found, (d_beta, d_kelvin) in ((by_beta, (1e-4, 0)), (by_kelvin, (0, 1e-4))):
        slope = (
            dust_response(beta + d_beta, kelvin + d_kelvin)
            - dust_response(beta - d_beta, kelvin - d_kelvin)
        ) / 2e-4
        assert (np.abs(found - slope) < 1e-4 * np.abs(slope).max(axis=1, keepdims=True)).all()
