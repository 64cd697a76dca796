"""`fit(covariance=True)`."""

import re
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import lildask
from tests.support import dense_fit
from tests.support.dense_fit import Sky
from tests.support.skies import assert_same

SHARED = {"dust_temperature": 8, "sync_beta": 8}


def values_of(fit):
    """(parameter, pixel), in the order of the covariance."""
    rows = []
    for name in map(str, fit["parameter"].values):
        rows.append(fit[name] if name in fit else fit[name[:-2]].sel(stokes=name[-1]))
    return np.array(rows, dtype=float)


def correlations(matrix):
    sigma = np.sqrt(np.diagonal(matrix).T)
    return matrix / sigma / sigma[:, None]


@pytest.mark.parametrize(
    ("stokes", "settings"),
    [
        (1, {}),
        (2, {}),
        (1, {"method": "paper"}),
        (2, {"index_nside": SHARED}),
        (1, {"index_nside": 8}),
    ],
    ids=str,
)
def test_it_is_the_scatter_of_one_pixel_observed_many_times(stokes, settings):
    one = Sky.drawn(16, {}, stokes=stokes, correlation=0.6, brightness=1000.0, vary=0)
    sky = replace(one, amplitudes=one.amplitudes[..., :1].repeat(3072, axis=-1))
    maps = sky.maps().chunk(pix=256)
    fit = lildask.fit(maps, model=dense_fit.model(), covariance=True, **settings).compute()
    assert fit["covariance"].dims == ("parameter", "other_parameter", "pix")
    assert fit.sizes["parameter"] == 3 * stokes + 3
    claimed, found = fit["covariance"].values.mean(axis=-1, dtype=float), np.cov(values_of(fit))
    sigma = np.sqrt(np.diag(claimed))
    assert np.abs((found - claimed) / np.outer(sigma, sigma)).max() < 0.1
    assert np.sort(np.abs(correlations(claimed)), axis=None)[-len(sigma) - 1] > 0.8


@pytest.mark.parametrize("settings", [{}, {"method": "paper"}, {"index_nside": "auto"}], ids=str)
def test_it_agrees_with_sigma_and_between_engines_and_changes_nothing_else(holed_sky, settings):
    settings = settings | {"mask": np.arange(3072) % 8 == 0, "splits": False}
    plain, fit = (
        lildask.fit(holed_sky, covariance=True, engine=engine, **settings).compute()
        for engine in ("numpy", "numba")
    )
    assert_same(fit.drop_vars("covariance"), lildask.fit(holed_sky, **settings))
    matrix = fit["covariance"].values
    sigmas = [fit[f"{name}_sigma"] for name in fit["parameter"].values]
    np.testing.assert_allclose(np.sqrt(np.diagonal(matrix).T), sigmas, rtol=1e-5)
    np.testing.assert_array_equal(matrix, matrix.swapaxes(0, 1))
    found = correlations(matrix)
    np.testing.assert_allclose(found, correlations(plain["covariance"].values), atol=1e-3)
    assert np.linalg.eigvalsh(np.nan_to_num(found).T).min() > -1e-5


def test_it_is_stored_and_exported_and_left_behind_by_degrade(tmp_path):
    maps = Sky.drawn(2, {}, stokes=2).maps()
    settings = {"model": dense_fit.model(), "covariance": True}
    fit = lildask.fit(maps, **settings, index_nside={"sync_beta": 0})
    lildask.write(fit, tmp_path / "fit.zarr")
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    xr.testing.assert_equal(stored["covariance"], fit["covariance"])
    assert list(stored["parameter"].values[:3]) == ["cmb_Q", "cmb_U", "dust_Q"]
    lildask.export(stored, tmp_path / "fits")
    assert (tmp_path / "fits" / "covariance.fits").exists()
    assert "covariance" not in lildask.degrade(stored, nside=1)
    block = lildask.fit_block(maps, **settings)
    np.testing.assert_array_equal(block["covariance"], lildask.fit(maps, **settings)["covariance"])


def test_the_example_gives_an_optical_depth_with_an_honest_sigma(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--nside", "16"])
    example = Path(__file__).parents[2] / "examples" / "dust_optical_depth.py"
    runpy.run_path(str(example), run_name="__main__")
    correlation, _, width = map(float, re.findall(r"-?\d+\.\d+", capsys.readouterr().out))
    assert correlation < -0.9
    assert 0.9 < width < 1.1
