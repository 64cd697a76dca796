"""Single precision takes only the pixels in which it gives what double precision does."""

import numpy as np
import pytest

import lildask
from lildask.flags import Flag
from tests.support import skies
from tests.support.skies import in_precision


def assert_as_in_double(maps, **settings):
    """Returns whether single precision fitted each pixel."""
    fit, double = (
        lildask.fit(maps, **settings).compute(),
        in_precision(np.float64, maps, **settings),
    )
    for name in (name for name in fit if f"{name}_sigma" in fit):
        sigma = double[f"{name}_sigma"]
        np.testing.assert_allclose(fit[f"{name}_sigma"], sigma, rtol=0.01, err_msg=name)
        assert not (abs(fit[name] - double[name]) > 0.01 * sigma).any(), name
    return in_precision(np.float32, maps, **settings)["flags"].values & Flag.NOT_FITTED == 0


@pytest.mark.parametrize(
    ("depth", "stokes", "least", "most"),
    [(1, "I", 0.95, 1), (1, "QU", 0.95, 1), (0.03, "I", 0.2, 0.9), (1e-4, "I", 0, 0)],
)
def test_it_leaves_the_bright_pixels(depth, stokes, least, most):
    sky = lildask.simulate(16, seed=8, stokes=stokes, sigma=skies.NOMINAL_SIGMA * depth).compute()
    assert least <= assert_as_in_double(sky).mean() <= most


def test_it_leaves_components_that_the_channels_barely_tell_apart():
    twins = [
        lildask.component(name, "power_law", reference="30 GHz", beta=beta)
        for name, beta in (("first", -3), ("second", -3.001))
    ]
    model = lildask.Model([lildask.component("cmb", "cmb"), *twins])
    sky = lildask.simulate(8, seed=8, stokes="QU").compute()
    assert not assert_as_in_double(sky, model=model).any()


@pytest.mark.parametrize("scale", [1e-15, 1e-8, 1e12])
def test_a_sky_in_numbers_that_would_overflow_is_fitted_all_the_same(scale):
    sky = lildask.simulate(8, seed=8, stokes="QU").compute()
    squared = {
        name: sky[name].copy(data=sky[name] * scale**2) for name in ("variance", "qu_covariance")
    }
    assert_as_in_double(
        sky.assign(signal=sky["signal"].copy(data=sky["signal"] * scale), **squared)
    )
