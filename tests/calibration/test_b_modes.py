"""Whether r comes out right over many skies, with an honest σ and limit."""

import numpy as np
import pytest

import lildask
from lildask.report.forecast import summarise
from tests.support import b_modes, galaxies


def assert_recovers(found, r):
    (summary,) = summarise(found)
    assert abs(found["r"].mean() - r) < 3 * summary.scatter / np.sqrt(summary.count)
    assert summary.scatter == pytest.approx(summary.sigma, rel=0.2)


def test_r_is_recovered_on_a_cut_sky_with_beams_and_fitted_indices():
    found = b_modes.cut_sky_forecast(realizations=120)
    assert_recovers(found, 0.01)
    assert found["r_sigma"][0] < 0.004


def test_r_is_recovered_under_red_noise_of_uneven_depth():
    found = b_modes.red_noise_forecast(realizations=120, noise_simulations=24)
    assert_recovers(found, 0)
    assert (found["r"] < 0).mean() > 0.3
    assert abs(summarise(found)[0].foreground_bias) < 0.2 * found["r_sigma"][0]


@pytest.mark.parametrize(("r", "halves"), [(0.0, False), (0.01, True)])
def test_observed_skies_give_their_r_with_an_honest_sigma_and_limit(r, halves):
    found = b_modes.measured_skies(40, r, nside=8, halves=halves, noise=1.03 if halves else 1)
    scatter = float(found["r"].std(ddof=1))
    assert abs(found["r"].mean() - r) < 3 * scatter / np.sqrt(40)
    assert scatter == pytest.approx(float(found["r_sigma"].mean()), rel=0.3)
    assert (found["r_upper"] > r).sum() >= 35
    # So few modes have heavier tails than the test allows for, with halves most of all.
    assert (found["leftover_significance"] > 3).sum() <= (3 if halves else 1)
    assert found["leftover_significance"].max() < 4


@pytest.mark.parametrize(
    ("kind", "is_seen"), [("d1s1", True), ("two layers", True), ("obeying", False)]
)
def test_the_leftover_of_pysm_skies_is_seen_in_one_fit(shared_data, kind, is_seen):
    galaxy, mask = galaxies.d1s1(shared_data, kind, beams=0)
    maps = galaxies.observed(galaxy, 0)
    fit = lildask.fit(maps, model="dust-sync", index_nside=8, mask=mask).compute()
    assert b_modes.leftover(fit, maps, mask).is_seen == is_seen


def test_the_shared_error_is_how_far_the_noise_bias_moves_with_the_seed():
    maps = galaxies.obeying(8, "so-sat", beams=0).compute()
    options = {"model": "dust-sync-fixed-temperature", "index_nside": 2, "knee": 0, "lmin": 8}
    runs = [
        lildask.forecast(maps, seed=seed, realizations=1, noise_simulations=16, **options)[
            ["r_weight", "bb_noise_bias", "r_shared_error"]
        ].compute()
        for seed in range(10)
    ]
    moves = np.std([runs[0]["r_weight"] @ own["bb_noise_bias"] for own in runs], ddof=1)
    assert 0.5 < moves / np.mean([own["r_shared_error"] for own in runs]) < 2
