"""Real schedulers, workers and an S3 server, as processes on loopback."""

import logging
import os
import re
import signal
import threading
import urllib.request

import distributed
import fsspec
import pytest

import lildask
from lildask.cluster import _start
from lildask.compute import workers
from lildask.store.location import Location
from tests.support import object_storage, processes
from tests.support.processes import chunks_written, in_process, run, scheduler, wait_for, worker
from tests.support.skies import assert_same

SECRET = "dummy-secret-key"


def fit_command(maps, store, address):
    return processes.command("fit", maps.path, "--zarr", store, "--scheduler", address)


@pytest.fixture
def s3(monkeypatch):
    """fsspec's options for an empty bucket, and the same as environment variables."""
    for name, value in object_storage.NO_LOOK_UPS.items():
        monkeypatch.setenv(name, value)
    with object_storage.serving() as server:
        fsspec.filesystem("s3", **server.options).mkdir("sky")
        yield server.options, server.environment | {"AWS_SECRET_ACCESS_KEY": SECRET}


def test_from_s3_to_s3_with_overwrite_and_resume(s3, sky, fitted, tmp_path):
    options, environment = s3
    files = fsspec.filesystem("s3", **options, use_listings_cache=False)
    lildask.write(sky, "s3://sky/maps.zarr", storage_options=options)
    files.pipe_file("sky/out.zarr.txt", b"a neighbour")

    def result():
        return lildask.open_fit("s3://sky/out.zarr", storage_options=options)

    with scheduler(tmp_path) as (_, address), worker(address, tmp_path / "worker.log", environment):
        fit, environment = (
            ("fit", "s3://sky/maps.zarr", "--zarr", "s3://sky/out.zarr"),
            environment | {"DASK_SCHEDULER_ADDRESS": address},
        )
        output = run(*fit, "--no-select", environment=environment)
        assert "exists already" in run(*fit, status=2, environment=environment)
        output += run(*fit, "--overwrite", environment=environment)
        assert_same(result(), fitted)
        files.rm_file("sky/out.zarr/cmb/c/5")
        with pytest.raises(lildask.LildaskError, match="lacks 1 of its 12 chunks"):
            result()
        assert "11 of 12 chunks were there already" in run(
            *fit, "--resume", environment=environment
        )
        assert_same(result(), fitted)
        assert "never replaced" in run(
            *fit[:3], "s3://sky/out.zarr/cmb", "--overwrite", status=2, environment=environment
        )
    assert files.cat_file("sky/out.zarr.txt") == b"a neighbour"
    stored = b"".join(
        files.cat([name for name in files.find("sky") if name.endswith(".json")]).values()
    ).decode()
    logs = "".join(path.read_text() for path in tmp_path.glob("*.log"))
    assert "s3://sky/maps.zarr" in stored
    assert SECRET not in output + stored + logs + repr(result().attrs)


def test_a_worker_killed_and_one_added_mid_run(slow_maps, tmp_path):
    store, log = tmp_path / "out.zarr", tmp_path / "fit.log"
    with (
        scheduler(tmp_path) as (_, address),
        processes.started(fit_command(slow_maps, store, address), log) as fit,
    ):
        wait_for(lambda: "Waiting for a worker" in log.read_text())
        with worker(address, tmp_path / "first.log") as first:
            wait_for(lambda: chunks_written(store) >= 10)
            # Held still, so that the run cannot end before the second has joined.
            first.send_signal(signal.SIGSTOP)
            before = chunks_written(store)
            with worker(address, tmp_path / "second.log"):
                wait_for(lambda: chunks_written(store) > before + 10)
                first.kill()
                assert fit.wait(200) == 0, log.read_text()
    assert_same(lildask.open_fit(store), slow_maps.fit)


def test_a_killed_scheduler_is_a_clear_error_and_resume_finishes(slow_maps, tmp_path):
    store, log = tmp_path / "out.zarr", tmp_path / "fit.log"
    with (
        scheduler(tmp_path) as (process, address),
        worker(address, tmp_path / "worker.log"),
        processes.started(fit_command(slow_maps, store, address), log) as fit,
    ):
        wait_for(lambda: chunks_written(store) >= 10)
        process.kill()
        assert fit.wait(200) == 2
    assert f"Lost the scheduler at {address}" in log.read_text()
    assert "Traceback" not in log.read_text()
    with scheduler(tmp_path) as (_, address), worker(address, tmp_path / "worker.log"):
        run(
            "fit",
            slow_maps.path,
            "--zarr",
            store,
            "--resume",
            "--scheduler-file",
            tmp_path / "scheduler.json",
        )
    assert_same(lildask.open_fit(store), slow_maps.fit)


def test_a_worker_that_leaves_or_is_silent_does_not_stop_the_checks(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 3.0)
    with (
        in_process(n_workers=1) as cluster,
        distributed.Client(cluster) as client,
        worker(cluster.scheduler_address, tmp_path / "worker.log") as leaving,
    ):
        client.wait_for_workers(2)
        assert set(workers.ask_workers(client, os.getpid).values()) == {os.getpid(), leaving.pid}
        leaving.send_signal(signal.SIGSTOP)
        assert list(workers.ask_workers(client, os.getpid).values()) == [os.getpid()]
        threading.Timer(0.3, leaving.kill).start()
        workers.check_versions(client)


def test_an_adaptive_cluster_may_start_with_no_worker(sky, fitted, tmp_path):
    with in_process(n_workers=0) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        lildask.write(sky, tmp_path / "maps.zarr")
        address = cluster.scheduler_address
        run("fit", tmp_path / "maps.zarr", "--zarr", tmp_path / "fit.zarr", "--scheduler", address)
    assert_same(lildask.open_fit(tmp_path / "fit.zarr"), fitted)


@pytest.mark.filterwarnings("ignore:Port 8787")
def test_the_dashboard_is_there_when_it_is_visited():
    with _start(1, logging.ERROR) as cluster:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(2):
            assert b"Bokeh" in direct.open(cluster.dashboard_link, timeout=100).read()


def test_an_unreachable_scheduler(slow_maps, tmp_path):
    arguments = (
        "fit",
        slow_maps.path,
        "--zarr",
        tmp_path / "out.zarr",
        "--scheduler",
        f"tcp://127.0.0.1:{processes.free_port()}",
    )
    output = run(
        *arguments, status=2, environment={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
    )
    assert "Waiting up to 1 s for a scheduler" in output
    assert "Cannot reach a dask scheduler at tcp://127.0.0.1" in output
    assert not (tmp_path / "out.zarr").exists()


def test_a_command_that_no_worker_has_room_for_leaves_the_old_store(sky, tmp_path):
    lildask.write(sky, store := tmp_path / "maps.zarr")
    with in_process(1, memory_limit="1GB") as cluster:
        options = "--zarr", store, "--overwrite", "--scheduler", cluster.scheduler_address
        output = run("simulate", "--nside", 4096, *options, status=2)
    assert re.search(r"Simulating needs whole maps, and about [\d.]+ GB .* has 1 GB", output)
    assert_same(lildask.open_maps(store), sky)


def test_a_worker_with_another_lildask(fitted, tmp_path):
    (tmp_path / "old" / "lildask").mkdir(parents=True)
    (tmp_path / "old" / "lildask" / "__init__.py").write_text('__version__ = "0.0.1"')
    with (
        scheduler(tmp_path) as (_, address),
        worker(address, tmp_path / "worker.log", {"PYTHONPATH": str(tmp_path / "old")}),
        distributed.Client(address) as client,
    ):
        client.wait_for_workers(1)
        with pytest.raises(lildask.LildaskError, match=r"has lildask 0.0.1. Install lildask"):
            lildask.write(fitted, tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_paths_that_a_worker_cannot_see(sky, tmp_path):
    """The worker has an empty folder where the client has its own, as another host would."""
    own = tmp_path / "own"
    lildask.write(sky, own / "maps.zarr")
    hide = processes.with_mount(own)
    with (
        scheduler(tmp_path) as (_, address),
        worker(address, tmp_path / "worker.log", prefix=hide),
        distributed.Client(address) as client,
    ):
        client.wait_for_workers(1)
        with pytest.raises(lildask.LildaskError, match=r"cannot see .*maps.zarr"):
            lildask.write(lildask.fit(lildask.open_maps(own / "maps.zarr")), tmp_path / "out.zarr")
        with pytest.raises(lildask.LildaskError, match="cannot see the folder of"):
            lildask.write(sky, own / "out.zarr")
    assert not list(tmp_path.rglob("out.zarr"))


def test_under_the_callers_client_no_pixel_passes_through_it(sky, fitted, tmp_path, monkeypatch):
    lildask.write(sky, tmp_path / "maps.zarr")
    touched = []
    for name in ("read", "write"):
        real = getattr(Location, name)
        monkeypatch.setattr(
            Location, name, lambda *given, real=real: touched.append(given[1]) or real(*given)
        )
    with (
        scheduler(tmp_path) as (_, address),
        worker(address, tmp_path / "worker.log"),
        distributed.Client(address),
    ):
        lildask.write(lildask.fit(lildask.open_maps(tmp_path / "maps.zarr")), tmp_path / "out.zarr")
        histogram = lildask.chi2_histogram(lildask.open_fit(tmp_path / "out.zarr")).compute()
    coordinates = {"channel/c/0", "frequency/c/0", "fwhm/c/0"}
    assert {name for name in touched if "/c/" in name} == coordinates
    assert histogram.equals(lildask.chi2_histogram(fitted))
