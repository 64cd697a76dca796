import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError
from lildask.separation import per_pixel
from tests.support import dense_fit
from tests.support.skies import as_maps, assert_same


def test_fit_computes_nothing_until_asked(sky, no_compute, monkeypatch):
    calls, solve = [], per_pixel.solve
    monkeypatch.setattr(per_pixel, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    with no_compute():
        fit = lildask.fit(sky)
        lildask.fit(lildask.simulate(8, splits=True), index_nside=2)
    assert not calls
    assert all(isinstance(array.data, da.Array) for array in fit.values())
    fit.compute()
    assert len(calls) == len(fit.chunks["pix"]) == 12


def test_a_fit_is_the_same_however_it_is_computed_and_no_two_share_memory(sky, fitted):
    fit = lildask.fit(sky)
    held, doubled = fit.persist(), (2 * fit["cmb"]).compute()
    copied = pickle.loads(pickle.dumps(fit)).compute()
    first, second = fit.compute(), fit.compute()
    first["cmb"][:] = 0
    for result in (second, held, copied, fit):
        assert_same(result, fitted)
    np.testing.assert_array_equal(doubled, 2 * fitted["cmb"])


def test_the_result_has_the_documented_variables(fitted):
    values = ["cmb", "dust", "dust_beta", "lowfreq", "lowfreq_beta", "co"]
    others = ["co_delta_chi2", "chi2", "dof", "iterations", "flags"]
    assert set(fitted) == {*values, *(f"{name}_sigma" for name in values), *others}
    assert [fitted[name].attrs["units"] for name in values] == [
        "K_CMB",
        "K_RJ",
        "1",
        "K_RJ",
        "1",
        "K_RJ km/s",
    ]
    assert all(array.dims == ("pix",) and array.attrs["long_name"] for array in fitted.values())
    assert {name for name, array in fitted.items() if array.dtype != "float32"} == {
        "iterations",
        "flags",
    }
    assert not fitted.coords


def test_what_is_not_maps_is_refused(sky, fitted):
    with pytest.raises(LildaskError, match=r"kind: fit\) has no signal"):
        lildask.fit(fitted)
    with pytest.raises(LildaskError, match="does not say what its bands are"):
        lildask.fit(sky.drop_attrs(deep=False))
    with pytest.raises(LildaskError, match="must be in K_CMB"):
        lildask.fit(sky.assign(signal=sky["signal"].assign_attrs(units="uK")))


def test_halves_are_fitted_with_the_same_settings():
    sky = lildask.simulate(8, seed=1, splits=True).compute()
    fit = lildask.fit(sky, select=4).compute()
    first, second = (
        lildask.fit(
            as_maps(sky["split_signal"].values[k], sky["split_variance"].values[k]), select=4
        ).compute()
        for k in (0, 1)
    )
    np.testing.assert_array_equal(fit["cmb_half_sum"], (first["cmb"] + second["cmb"]) / 2)
    np.testing.assert_array_equal(fit["co_half_difference"], (first["co"] - second["co"]) / 2)
    np.testing.assert_allclose(
        fit["cmb_half_sigma"], np.hypot(first["cmb_sigma"], second["cmb_sigma"]) / 2, rtol=1e-6
    )
    whole = lildask.fit(sky, select=4, splits=False).compute()
    assert_same(fit[list(whole)], whole)


def test_halves_keep_the_correlation_of_q_and_u():
    """Which matters only if it differs between channels, or if Q and U have unlike noise."""
    maps = dense_fit.Sky.drawn(1, {}, stokes=2, correlation=0.8).maps()
    maps["qu_covariance"][::2] *= -1
    maps["variance"][1, ::3] *= 4
    maps["qu_covariance"][::3] *= 2
    scales = xr.DataArray([1.5, 3.0], dims="split")
    noise = np.random.default_rng(0).normal(0, 1e-6, (2, *maps["signal"].shape))
    halves = {"split_signal": maps["signal"] + 0 * scales + noise.transpose(1, 2, 3, 0)}
    halves["split_variance"] = maps["variance"] * scales
    settings = {"model": dense_fit.model(dust_temperature="19.6 K")}
    fit = lildask.fit(maps.assign(halves), **settings).compute()
    first, second = (
        lildask.fit(
            maps.assign(
                signal=halves["split_signal"].isel(split=k),
                variance=halves["split_variance"].isel(split=k),
                qu_covariance=maps["qu_covariance"] * float(scales[k]),
            ),
            **settings,
        )["cmb"]
        for k in (0, 1)
    )
    np.testing.assert_allclose(fit["cmb_half_difference"], (first - second) / 2, atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lildask.simulate(4, splits=True, beams=True),
        lambda: lildask.rebeam(lildask.simulate(4, splits=True), fwhm="20 deg"),
    ],
)
def test_datasets_whose_variables_feed_each_other_survive_dask_compute(make):
    xr.testing.assert_identical(dask.compute(make())[0], make().compute())
