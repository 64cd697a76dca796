"""The test for leftover foreground, as the report of a fit makes it."""

import numpy as np
import pytest

import lildask
from lildask.analysis.leftover import LeftoverTest
from tests.support import b_modes, galaxies

MASK = galaxies.beyond(16)


def left_by_fit(maps, mask=MASK, **settings):
    settings = {"model": "dust-sync", "index_nside": 0} | settings
    return b_modes.leftover(lildask.fit(maps, mask=mask, **settings).compute(), maps, mask)


def test_noise_alone_is_as_significant_as_chance_whatever_its_level():
    rng, test = np.random.default_rng(0), LeftoverTest(MASK, np.ones((4, 48)), 2, 32)
    levels = np.array([1.03, 0.97, 1.1, 1])[:, None]
    draws = levels * rng.standard_normal((150, 2, 4, 3072))
    found = np.array([test.judge(draw, test.expected(np.eye(4))) for draw in draws])
    # The larger of two Gaussian draws.
    assert found[:, 1].mean() == pytest.approx(0.56, abs=0.2)
    assert found[:, 1].std() == pytest.approx(0.83, abs=0.15)
    assert found[:, 2].mean() == pytest.approx(np.mean(levels**2), rel=0.01)


@pytest.mark.parametrize(("tilt", "is_seen"), [(0, False), (0.02, True)])
def test_an_index_that_varies_is_seen(tilt, is_seen):
    found = left_by_fit(galaxies.observed(galaxies.obeying(16, beams=0, tilt=tilt).compute(), 0))
    assert found.is_seen == is_seen
    assert ("cannot be trusted" in found.verdict()[1]) == is_seen


def test_red_noise_is_no_alarm_if_the_maps_state_it():
    sky = lildask.simulate(16, stokes="QU", instrument="so-sat", knee=20).compute()
    galaxy = galaxies.obeying(16, "so-sat", beams=0)["signal"]
    maps = sky.assign(signal=sky["signal"] - sky["true_foreground"] + galaxy.data)
    assert not left_by_fit(maps, model=galaxies.FIXED, index_nside=None).is_seen
    white = maps.assign_attrs(resolution={})
    assert left_by_fit(white, model=galaxies.FIXED, index_nside=None).is_seen


def test_a_fit_with_no_channel_to_spare_is_not_tested():
    maps = galaxies.observed(galaxies.obeying(16, beams=0).compute(), 0).isel(channel=[0, 8, 14])
    with pytest.warns(match="zero degrees"):
        found = left_by_fit(maps, model=galaxies.FIXED, index_nside=None)
    assert not found.is_tested and not found.is_seen
