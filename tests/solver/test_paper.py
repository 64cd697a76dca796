import numpy as np
import pytest

import lildask
from lildask.physics.constants import rj_per_cmb
from lildask.physics.presets import resolve_model
from lildask.solver.observations import Observations
from lildask.solver.problem import build_problem
from lildask.solver.reference import paper
from lildask.solver.reference.linear_model import expand
from lildask.solver.reference.tableau import normal_equations
from tests.support import skies

# The order of the components is cmb, dust, lowfreq, co, and of the indices dust, lowfreq.
PROBLEM = build_problem(resolve_model("lil"), skies.BANDS, method="paper")
GUIDE, BRIGHT = PROBLEM.guide, PROBLEM.tables
ALL = np.ones((4, 1), dtype=bool)


def observe(data):
    weight = 1 / skies.NOMINAL_SIGMA[:, None]
    return Observations(np.reshape(data, (7, 1)) * weight, weight, np.empty((0, 1)))


def bright_pixel(co=20.0):
    return (
        1e-4
        + 2e-3 * skies.dust_response(1.9)
        + 1e-2 * skies.lowfreq_response(-2.6)
        + co * skies.CO_RESPONSE[:, None]
    )


@pytest.fixture(scope="module")
def pysm(shared_data):
    signal, variance, _ = skies.pysm_sky(shared_data)
    maps = skies.as_maps(signal[:, ::4], variance[:, ::4]).compute()
    fits = (
        lildask.fit(maps, method=method, select=False).compute() for method in ("paper", "bounded")
    )
    return maps, *fits, skies.outside_galaxy(shared_data)[::4]


def test_step_0_takes_the_cmb_from_the_least_of_three_channels():
    data = np.array([9, 8, -7, 5, 3, 4, 6]) * 1e-4
    np.testing.assert_allclose(
        paper.excess_over_cmb(GUIDE, observe(data))[:, 0], data - 3e-4, atol=1e-18
    )


def test_step_0_takes_indices_from_colours_without_colour_correction():
    ghz = np.array([band.frequency for band in skies.BANDS])
    lowfreq, dust = ghz**-2.7, ghz**2.8 / np.expm1(skies.H_OVER_K * ghz / 18)
    excess = (np.where(ghz < 100, lowfreq, dust) / rj_per_cmb(ghz))[:, None]
    np.testing.assert_allclose(
        paper.guess_indices(GUIDE, BRIGHT, excess, np.zeros((2, 1)))[:, 0], [1.8, -2.7], atol=1e-6
    )


def test_step_0_starts_mid_bounds_on_a_negative_ratio_and_clips_a_wild_one():
    excess = np.array([1, -1, 0, 0, 0, 1e-9, 1.0])[:, None]
    np.testing.assert_array_equal(
        paper.guess_indices(GUIDE, BRIGHT, excess, np.zeros((2, 1)))[:, 0], [4, -3]
    )


def test_steps_2_and_3_are_the_linear_solutions_of_equation_2():
    observed, indices = observe(bright_pixel()), np.array([[1.7], [-2.8]])
    responses = [
        np.ones((7, 1)),
        skies.dust_response(1.7),
        skies.lowfreq_response(-2.8),
        skies.CO_RESPONSE[:, None],
    ]
    slopes = [
        (law(at + 1e-5) - law(at - 1e-5)) / 2e-5
        for law, at in ((skies.dust_response, 1.7), (skies.lowfreq_response, -2.8))
    ]
    design = np.hstack(responses + slopes) * observed.weight
    tableau = normal_equations(expand(BRIGHT, observed, indices))
    amplitudes = paper.solve_amplitudes(tableau, ALL)
    np.testing.assert_allclose(
        amplitudes, np.linalg.lstsq(design[:, :4], observed.data)[0], rtol=1e-5
    )
    step = np.linalg.lstsq(design, observed.data)[0][4:] / amplitudes[1:3]
    np.testing.assert_allclose(
        paper.step_indices(BRIGHT, tableau, ALL, amplitudes, indices), indices + step, rtol=1e-4
    )
    # The same step over a tiny amplitude overshoots, and is clipped.
    np.testing.assert_array_equal(
        paper.step_indices(BRIGHT, tableau, ALL, amplitudes * 1e-6, indices)[:, 0], [4, -1]
    )


def test_a_negative_amplitude_becomes_a_tenth_of_its_last_value():
    solved, previous = np.array([[-1.0], [-2], [3], [-4]]), np.array([[5.0], [6], [7], [8]])
    np.testing.assert_allclose(
        paper.keep_positive(GUIDE, BRIGHT, solved, previous)[:, 0], [-1, 0.6, 3, -4]
    )


@pytest.mark.parametrize(("share", "rests"), [(0.0099, True), (-3, True), (0.0101, False)])
def test_co_below_a_hundredth_of_the_noise_rests_for_five_iterations(share, rests):
    columns = expand(BRIGHT, observe(bright_pixel()), np.array([[1.7], [-2.8]]))
    amplitudes = np.array(
        [[1e-9], [1e-12], [1e-12], [share / max(skies.CO_RESPONSE / skies.NOMINAL_SIGMA)]]
    )
    kept, rest = paper.rest_faint_lines(GUIDE, columns, amplitudes, np.zeros((4, 1), dtype=int))
    assert (kept[3, 0] == 0) == rests
    sat_out = 0
    while rest.any():
        sat_out, rest = sat_out + 1, paper.rest_faint_lines(GUIDE, columns, kept, rest)[1]
    assert sat_out == 5 * rests


@pytest.mark.parametrize(
    ("history", "exits"),
    [
        ([np.nan, np.nan, 0.09], True),
        ([np.nan, 5, 5], False),
        ([5.0018, 5.0009, 5], True),
        ([5.003, 5.0009, 5], False),
        ([5.0021, 5.002, 5], False),
    ],
)
def test_the_exit_rules(history, exits):
    assert paper.should_exit(np.array(history)[:, None])[0] == exits


def test_a_bright_pixel_converges_to_its_truth():
    found = paper.minimise(GUIDE, BRIGHT, observe(bright_pixel()), ALL, np.zeros((2, 1)))
    assert found.chi2 < 0.1
    np.testing.assert_allclose(found.indices[:, 0], [1.9, -2.6], atol=0.03)


def test_the_best_iterate_is_kept_and_a_search_ends_at_100(sky, monkeypatch):
    seen, chi_squared = [], paper.chi_squared
    monkeypatch.setattr(
        paper, "chi_squared", lambda *given: seen.append(chi_squared(*given)) or seen[-1]
    )
    not_last = 0
    for data in sky["signal"].values.T[:25].astype(float):
        seen.clear()
        found = paper.minimise(GUIDE, PROBLEM.regimes[-1], observe(data), ALL, np.zeros((2, 1)))
        assert found.chi2 == min(seen)
        assert found.iterations == len(seen) - 1 <= 100
        assert found.converged or found.iterations == 100
        not_last += seen[-1] > min(seen) + 0.01
    assert not_last > 0


def test_faint_rules_bound_the_indices_and_hide_channels(pysm):
    maps, fit, _, _ = pysm
    names = ("cmb", "lowfreq", "dust", "co", "lowfreq_beta", "dust_beta")
    for pixel in range(0, 12288, 41):
        data, best = (
            maps["signal"].values[:, pixel],
            np.array([fit[name].values[pixel] for name in names], float),
        )
        model, lower, upper = skies.lil_pixel(data)
        assert ((lower <= best) & (best <= upper)).all()
        chi2 = np.sum((model(best) - data) ** 2 / maps["variance"].values[:, pixel])
        assert chi2 == pytest.approx(fit["chi2"].values[pixel], rel=1e-3, abs=1e-3)


def test_an_index_on_its_bound_and_a_dropped_co_leave_the_fisher_matrix(pysm):
    maps, fit, _, _ = pysm
    np.testing.assert_array_equal(fit["co_sigma"].isnull(), fit["co"] == 0)
    pinned = (
        fit["lowfreq_beta"].isin([-3.5, -2.5]) & fit["dust_beta"].isin([1, 2]) & (fit["co"] == 0)
    )
    for pixel in np.flatnonzero(pinned)[:20]:
        model, _, _ = skies.lil_pixel(maps["signal"].values[:, pixel])
        indices = [fit[name].values[pixel].item() for name in ("lowfreq_beta", "dust_beta")]
        design = np.array([model([*unit, *indices]) for unit in np.eye(4)[:3]])
        covariance = np.linalg.inv(design / maps["variance"].values[:, pixel] @ design.T)
        assert fit["cmb_sigma"].values[pixel] == pytest.approx(np.sqrt(covariance[0, 0]), rel=1e-4)
        assert np.isnan(fit["dust_beta_sigma"].values[pixel])
    assert pinned.sum() > 20


def test_co_is_left_out_of_about_half_of_the_clean_pixels(pysm):
    _, fit, optimum, clean = pysm
    assert 0.48 < (fit["co"].values[clean] == 0).mean() < 0.60
    assert (fit["chi2"] > optimum["chi2"] - 0.1).mean() > 0.995


@pytest.mark.parametrize("model", ["lil", "lil-select-lowfreq", "dust-sync-fixed-temperature"])
def test_the_compiled_engine_equals_its_numpy_twin(sky, model):
    maps = sky.isel(pix=slice(None, None, 4))
    signal, variance = (maps[name].values.copy() for name in ("signal", "variance"))
    signal[1, ::50] = np.nan
    skies.assert_engines_agree(skies.as_maps(signal, variance), model=model, method="paper")
