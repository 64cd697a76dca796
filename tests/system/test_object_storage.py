"""Against moto's S3 server, in this process and on loopback."""

import json
import logging
import subprocess
import sys
import threading
import uuid
from types import SimpleNamespace

import dask.array
import pytest
import xarray as xr
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import lildask
from lildask import LildaskError, schema
from lildask.store import locks, root
from lildask.store import write as writing
from lildask.store.location import Location
from lildask.store.read import open_store


@pytest.fixture(scope="module")
def server():
    """With `denied` set, bulk deletes answer as S3 does without the permission: 200, and errors."""
    moto, state = DomainDispatcherApplication(create_backend_app), SimpleNamespace(denied=False)

    def application(request, respond):
        if state.denied and request["REQUEST_METHOD"] == "DELETE":
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [b"<Error><Code>AccessDenied</Code></Error>"]
        return moto(request, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    running = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{running.server_port}"
    state.options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
    yield state
    running.shutdown()


@pytest.fixture
def place(server, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(server, "denied", False)
    for module in (root, writing):
        monkeypatch.setattr(module, "LEASE", 0.2)
    monkeypatch.setattr(locks, "HEARTBEAT", 0.1)
    location = Location(f"s3://{uuid.uuid4().hex}/mask.zarr", server.options)
    files, path = location.file_system()
    files.mkdir(path.partition("/")[0])
    return location


def mask(value):
    attrs = schema.sky_attrs("mask", 1, "galactic")
    return xr.Dataset({"mask": ("pix", dask.array.full(12, value, chunks=1))}, attrs=attrs)


def write(place, value, **switches):
    lildask.write(mask(value), place.address, storage_options=place.options, **switches)


def opened(place):
    return open_store(place.address, storage_options=place.options)["mask"]


def test_a_replaced_store_fails_its_old_handle(place):
    write(place, 0.25)
    old = opened(place)
    assert (old == 0.25).all()
    write(place, 0.5, overwrite=True)
    with pytest.raises(LildaskError, match="was replaced or changed after it was opened"):
        old.compute()
    cached = open_store(f"simplecache::{place.address}", storage_options={"s3": place.options})
    assert (cached["mask"] == 0.5).all()
    assert not any(map(locks.is_lock, place.listing()))


def test_a_refused_delete_is_an_error_and_costs_nothing(place, server):
    server.denied = True
    write(place, 0.25)
    with pytest.raises(LildaskError, match=r"Cannot delete .*DeleteObject.*old store is unchanged"):
        write(place, 0.5, overwrite=True)
    assert (opened(place) == 0.25).all()


def test_chunks_of_a_store_that_was_half_cleared_are_never_adopted(place, monkeypatch):
    write(place, 0.25)

    def killed(*given):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Location, "remove", lambda own, names: locks.is_lock(names[0]) or killed())
        patch.setattr(locks, "_release", lambda own, names: own.write(names[-1], [b"{}"]))
        write(place, 0.5, overwrite=True)
    with pytest.raises(LildaskError, match="is unfinished"):
        opened(place)
    write(place, 0.5, resume=True)
    assert (opened(place) == 0.5).all()


@pytest.mark.parametrize("where", ["this machine", "another"])
def test_a_second_writer_is_refused(place, where, monkeypatch):
    if where == "another":
        monkeypatch.setattr(locks, "_system", lambda: uuid.uuid4().hex)
    with locks.locked(place), pytest.raises(LildaskError, match=r"Another run, .* is writing"):
        write(place, 0.5)
    write(place, 0.5)


def test_of_two_that_found_no_lock_the_conditional_write_admits_one(place, monkeypatch):
    with locks.locked(place):
        monkeypatch.setattr(locks, "_locks", lambda location: {})
        with pytest.raises(LildaskError, match="Another run is writing"):
            write(place, 0.5)


@pytest.mark.parametrize(("system", "silence"), [(locks._system(), 1000), ("another", 0.3)])
def test_a_killed_writers_lock_is_passed(place, system, silence, monkeypatch):
    if system is None:
        pytest.skip("only Linux tells which processes can see one another")
    monkeypatch.setattr(locks, "SILENCE", silence)
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        holder = {"host": "node", "system": system, "process": process.pid, "started": 0}
    place.write(".lildask-lock-1", [json.dumps(holder).encode()])
    write(place, 0.5)
    assert not any(map(locks.is_lock, place.listing()))


def test_a_writer_that_was_passed_writes_no_more(place):
    def stalled(*tasks):
        root.write_root(place, root.read_attrs(place) | {"fingerprint": "of the next run"})
        return dask.compute(*tasks)

    with pytest.raises(LildaskError, match="Another run has taken"):
        writing.write_store(mask(0.25), place, overwrite=False, resume=False, run=stalled)
    assert not any("/c/" in name for name in place.listing())
