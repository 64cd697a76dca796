"""Stores that released versions wrote still open, and mean the same."""

import json
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import schema
from lildask.store.read import open_store


def unpack_format(version, folder):
    """The archives are never made again: they stand for the stores that users hold."""
    shutil.unpack_archive(Path(__file__).with_name(f"format_{version}.zip"), folder)
    return folder / "maps.zarr", folder / "fit.zarr"


@pytest.mark.parametrize("version", range(1, schema.FORMAT_VERSION + 1))
def test_stores_of_every_format_open_whole_and_mean_the_same(version, tmp_path):
    paths = unpack_format(version, tmp_path)
    maps, fit = lildask.open_maps(paths[0]), lildask.open_fit(paths[1])
    for opened, path in zip((maps, fit), paths, strict=True):
        assert opened.attrs["format_version"] == version
        xr.testing.assert_equal(opened.reset_coords(drop=True), xr.open_zarr(path))
    assert maps["frequency"].values[[0, -1]].tolist() == [28.4, 353]
    again = lildask.fit(maps, model=fit.attrs["model"], **fit.attrs["settings"])
    assert (abs(again["cmb"] - fit["cmb"]) < 0.05 * fit["cmb_sigma"]).all()


def test_the_format_does_not_change_without_its_version(tmp_path):
    store = tmp_path / "fit.zarr"
    lildask.write(lildask.simulate(1), tmp_path / "maps.zarr")
    lildask.write(lildask.fit(lildask.simulate(1)), store)

    def described(path):
        arrays = json.loads((path / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
        return {
            name: (
                [own[key] for key in ("data_type", "dimension_names", "fill_value")],
                [own["attributes"].get(key) for key in ("units", "role")],
                [codec["name"] for codec in own["codecs"]],
            )
            for name, own in arrays.items()
        }

    maps, fit = unpack_format(schema.FORMAT_VERSION, tmp_path / "kept")
    assert described(fit) == described(store)
    today = described(store.with_name("maps.zarr"))
    assert all(today[name] == own for name, own in described(maps).items())


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """The other kinds of store that the first release of format 2 wrote."""
    folder = tmp_path_factory.mktemp("kinds")
    shutil.unpack_archive(Path(__file__).with_name("format_2_kinds.zip"), folder)
    return folder


@pytest.mark.parametrize("name", ["multiscale", "patches"])
def test_an_older_fit_is_degraded_exported_and_reported(kinds, name, tmp_path):
    fit = lildask.open_fit(kinds / f"{name}.zarr").compute()
    xr.testing.assert_equal(fit, xr.open_zarr(kinds / f"{name}.zarr"))
    then, now = lildask.open_fit(kinds / f"{name}-degraded.zarr"), lildask.degrade(fit, nside=2)
    for variable in ("cmb", "cmb_sigma"):
        np.testing.assert_allclose(now[variable], then[variable], rtol=0.01)
    lildask.export(fit[["cmb", "cmb_sigma"]], tmp_path)
    np.testing.assert_array_equal(hp.read_map(tmp_path / "cmb.fits", nest=True), fit["cmb"])
    assert "data:image/png" in lildask.report_html(fit)


def test_an_older_forecast_opens_and_makes_its_page(kinds):
    found = open_store(kinds / "forecast.zarr", "forecast").compute()
    xr.testing.assert_equal(found, xr.open_zarr(kinds / "forecast.zarr"))
    assert "data:image/png" in lildask.forecast_html(found)
