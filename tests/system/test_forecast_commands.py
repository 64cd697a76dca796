"""r as users run it: the commands, clusters and the notebook."""

import os
import signal
from pathlib import Path

import distributed
import healpy as hp
import nbclient
import nbformat
import numpy as np
import pytest

import lildask
from lildask.forecasting import forecast, open_forecast
from lildask.forecasting.pipeline import Pipeline
from tests.support import galaxies, processes

ROOT = Path(__file__).parents[2]
QUICK = {"index_nside": 1, "noise_simulations": 10, "r": 0.01}


@pytest.fixture(scope="module")
def maps():
    return galaxies.obeying(16, "so-sat", beams=0).compute()


def planned(maps, realizations, **changes):
    return forecast(maps, mask=galaxies.beyond(16), realizations=realizations, **QUICK | changes)


@pytest.fixture(scope="module")
def found(maps):
    return planned(maps, 6).compute()


def test_a_cluster_stores_realizations_while_others_are_still_to_run(maps, tmp_path, monkeypatch):
    store, stored, original = tmp_path / "forecast.zarr", [], Pipeline.realization

    def counting(*arguments):
        stored.append(len(list((store / "r" / "c").iterdir())))
        return original(*arguments)

    monkeypatch.setattr(Pipeline, "realization", counting)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.Client(n_workers=1, processes=False, protocol="tcp://", **local):
        lildask.write(planned(maps, 30), store)
    assert len(stored) == 30 and stored[-1] >= 10


def test_a_worker_that_is_lost_changes_no_number(maps, found):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        future = client.compute(planned(maps, 6))

        def holder():
            held = client.has_what().items()
            return next((w for w, keys in held if "noise-simulation" in str(keys)), None)

        processes.wait_for(holder)
        assert not future.done()
        pid = client.run(os.getpid)[holder()]
        os.kill(pid, signal.SIGKILL)
        assert future.result().identical(found)


def test_the_command_takes_a_run_file_with_a_presets_noise(maps, found, tmp_path):
    columns = {"column_names": ["Q_STOKES", "U_STOKES"], "column_units": "K_CMB", "coord": "G"}
    lines = ['stokes = "QU"', 'mask = "mask.fits"', "realizations = 2"]
    lines += [f"{key} = {value}" for key, value in QUICK.items()]
    for k, band in enumerate(maps["channel"].values):
        hp.write_map(tmp_path / f"{k}.fits", maps["signal"].values[:, k], nest=True, **columns)
        lines += ["[[channel]]", f'file = "{k}.fits"', f'band = "{band}"', 'fwhm = "0 arcmin"']
    hp.write_map(tmp_path / "mask.fits", galaxies.beyond(16), nest=True, coord="G")
    (tmp_path / "run.toml").write_text("\n".join(lines))
    store, page = tmp_path / "forecast.zarr", tmp_path / "forecast.html"
    processes.run("forecast", tmp_path / "run.toml", "--zarr", store, "--html", page)
    stored = open_forecast(store)
    np.testing.assert_allclose(stored["r"], found["r"][:2], atol=0.01 * found["r_sigma"].item(0))
    assert "σ(r) =" in page.read_text(encoding="utf-8")


def test_a_run_file_needs_no_maps_and_its_forecast_grows_in_a_later_process(tmp_path):
    lines = ['instrument = "so-sat"', "nside = 8", "realizations = 2", "noise_simulations = 10"]
    lines += ["index_nside = 0", "[compare.none]", "[compare.some]", "r = 0.5"]
    (tmp_path / "run.toml").write_text("\n".join(lines))
    command = "forecast", tmp_path / "run.toml", "--zarr", tmp_path / "forecast.zarr"
    processes.run(*command)
    first = open_forecast(command[-1]).compute()
    more = *command, "--realizations", 3, "--resume"
    assert "some" in processes.run(*more, environment=processes.ANOTHER_INTERPRETER)
    grown = open_forecast(command[-1]).compute()
    assert grown["r_true"].to_series().to_dict() == {"none": 0, "some": 0.5}
    assert grown["r"].count() == 6
    assert (grown["sky_fraction"] < 0.15).all()
    assert grown.isel(realization=[0, 1]).equals(first)


def test_the_notebook_runs_and_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", processes.ENVIRONMENT["PATH"])
    notebook = nbformat.read(ROOT / "examples" / "forecast.ipynb", as_version=4)
    sizes = notebook.cells[1]
    assert sizes.source.endswith("= 64, 100, 40")
    sizes.source = sizes.source.replace("64, 100, 40", "8, 3, 10")
    nbclient.NotebookClient(
        notebook, timeout=400, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 3


def test_measure_r_writes_its_store_and_page_and_spares_its_inputs(maps, tmp_path):
    sky = galaxies.observed(maps, 0, halves=True)
    lildask.write(sky, tmp_path / "sky.zarr")
    np.save(tmp_path / "mask.npy", galaxies.beyond(16))
    words = "measure-r sky.zarr --mask mask.npy --ordering nested --index-nside 1 --knee 0"
    words += " --noise-simulations 10 --zarr r.zarr --html"
    assert "input" in processes.run(
        *words.split(), "mask.npy", "--overwrite", cwd=tmp_path, status=2
    )
    said = processes.run(*words.split(), "r.html", cwd=tmp_path)
    options = {"mask": galaxies.beyond(16), "index_nside": 1, "knee": 0, "noise_simulations": 10}
    found = lildask.measure_r(sky, **options).compute()
    stored = lildask.open_measurement(tmp_path / "r.zarr")
    assert float(stored["r_upper"]) == pytest.approx(float(found["r_upper"]), rel=1e-3)
    assert "at 95%" in said and "at 95%" in (tmp_path / "r.html").read_text(encoding="utf-8")
    again = *words.split(), "r.html", "--resume"
    assert "10 of 10" in processes.run(
        *again, cwd=tmp_path, environment=processes.ANOTHER_INTERPRETER
    )
