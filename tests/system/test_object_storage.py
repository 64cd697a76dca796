"""Against moto's S3 server, in this process and on loopback."""

import io
import json
import subprocess
import sys
import uuid

import dask.array
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, schema
from lildask.store import locks, root
from lildask.store import write as writing
from lildask.store.location import Location
from lildask.store.outputs import write_file
from lildask.store.read import open_store
from tests.support import object_storage
from tests.support.object_storage import refusal
from tests.support.processes import run
from tests.support.skies import assert_same


@pytest.fixture(scope="module")
def server():
    with object_storage.serving() as running:
        yield running


@pytest.fixture
def bucket(server, monkeypatch):
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(server, "hook", None)
    monkeypatch.setattr(server, "delay", 0)
    return Location(server.new_bucket(), server.options)


@pytest.fixture
def place(bucket, monkeypatch):
    for module in (root, writing):
        monkeypatch.setattr(module, "LEASE", 0.2)
    monkeypatch.setattr(locks, "HEARTBEAT", 0.1)
    return bucket / "mask.zarr"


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


def test_folders_with_no_object_do_not_occupy_a_place_but_a_deep_object_does(place):
    files, path = place.file_system()
    name, _, key = path.partition("/")
    files.call_s3("put_object", Bucket=name, Key=f"{key}/cmb/c/", Body=b"")
    place.write("cmb/c/deep/notes.txt", [b"mine"])
    with pytest.raises(LildaskError, match="not a lildask store"):
        write(place, 0.25, overwrite=True)
    place.remove(["cmb/c/deep/notes.txt"])
    assert place.names() == ["cmb"]
    write(place, 0.25)
    assert (opened(place) == 0.25).all()


def test_a_refused_delete_is_an_error_and_costs_nothing(place, server):
    def deny(request, respond):
        if request["REQUEST_METHOD"] == "DELETE":
            return refusal(request, respond, "403 Forbidden", "AccessDenied")
        return None

    server.hook = deny
    write(place, 0.25)
    with pytest.raises(LildaskError, match=r"Cannot delete .*DeleteObject.*old store is unchanged"):
        write(place, 0.5, overwrite=True)
    assert (opened(place) == 0.25).all()


def test_chunks_of_a_store_that_was_half_cleared_are_never_adopted(place, monkeypatch):
    write(place, 0.25)

    def killed(own, names, remove=Location.remove):
        if not locks.is_lock(names[0]):
            raise KeyboardInterrupt
        remove(own, names)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Location, "remove", killed)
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
        monkeypatch.setattr(locks._Beacons, "_present", lambda own, but="": {})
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


@pytest.mark.parametrize("rival", [False, True])
def test_a_lock_that_meets_a_conflict_is_asked_for_again_with_its_condition(place, server, rival):
    conditions = []

    def conflict(request, respond):
        if request["REQUEST_METHOD"] != "PUT" or "lock" not in request["PATH_INFO"]:
            return None
        conditions.append("HTTP_IF_NONE_MATCH" in request)
        if len(conditions) == 1:
            return refusal(request, respond, "409 Conflict", "ConditionalRequestConflict")
        server.hook = None
        if rival:
            place.write(".lildask-lock-1", [b"the rival's"])
        return None

    server.hook = conflict
    assert place.create(".lildask-lock-1", b"ours") is not rival
    assert conditions == [True, True]
    assert place.read(".lildask-lock-1") == (b"the rival's" if rival else b"ours")


def test_a_lock_whose_request_landed_and_was_sent_again_is_held(place, server):
    def lose_the_answer(request, respond):
        if "HTTP_IF_NONE_MATCH" not in request:
            return None
        server.hook = None
        list(server.moto(request, lambda *answer: None))
        return refusal({"wsgi.input": io.BytesIO()}, respond, "500 Error", "InternalError")

    server.hook = lose_the_answer
    write(place, 0.5)
    assert server.hook is None
    assert (opened(place) == 0.5).all()


def test_a_server_without_conditional_writes_is_written_to(place, server):
    server.hook = lambda request, respond: (
        refusal(request, respond, "501 Not Implemented", "NotImplemented")
        if "HTTP_IF_NONE_MATCH" in request
        else None
    )
    write(place, 0.5)
    assert (opened(place) == 0.5).all()


@pytest.mark.parametrize("name", ["sky[1].zarr", "sky*.zarr"])
def test_a_name_is_no_pattern(place, bucket, name):
    write(bucket / "sky1.zarr", 0.25)
    write(bucket / name, 0.5)
    write(bucket / name, 0.75, overwrite=True)
    assert (opened(bucket / "sky1.zarr") == 0.25).all()
    assert (opened(bucket / name) == 0.75).all()


def test_each_reason_for_finding_no_store_has_its_own_message(place, bucket, server):
    bucket.write("map.fits", [b"SIMPLE"])
    bucket.write("notes/a.txt", [b"mine"])
    for target, message in {
        "s3://no-such-bucket/a.zarr": "The bucket 'no-such-bucket' of .* does not exist",
        f"{bucket}/fti.zarr": "fti.zarr does not exist",
        f"{bucket}/map.fits": "is a FITS file, where a store is needed",
        f"{bucket}/notes": "is not a store that lildask wrote",
    }.items():
        with pytest.raises(LildaskError, match=message):
            lildask.open_fit(target, storage_options=server.options)
    server.hook = lambda *asked: refusal(*asked, "403 Forbidden", "InvalidAccessKeyId")
    with pytest.raises(LildaskError, match=r"InvalidAccessKeyId.*are wrong.*AWS_ACCESS_KEY_ID"):
        opened(place)


def test_what_is_in_the_way_in_a_bucket_is_left_alone(bucket, server):
    bucket.write("map.fits", [b"SIMPLE"])
    bucket.write("notes/a.txt", [b"mine"])
    before = bucket.listing()
    for target, message in (
        (Location("s3://no-such-bucket/a.zarr", server.options), "The bucket .* does not exist"),
        (bucket / "map.fits", "is a file, not a lildask store"),
        (bucket / "notes", "exists and is not a lildask store"),
    ):
        with pytest.raises(LildaskError, match=message):
            write(target, 0.5, overwrite=True)
    with pytest.raises(LildaskError, match="notes is a folder"):
        write_file(bucket / "notes", b"page", overwrite=True)
    assert bucket.listing() == before


def test_a_public_bucket_opens_without_credentials(place, server, monkeypatch):
    write(place, 0.5)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)

    def open_to_all(request, respond):
        assert "HTTP_AUTHORIZATION" not in request
        request["HTTP_AUTHORIZATION"] = (
            "AWS4-HMAC-SHA256 Credential=dummy/0/us-east-1/s3/aws4_request"
        )

    server.hook, options = open_to_all, {"endpoint_url": server.endpoint}
    assert (open_store(place.address, storage_options=options)["mask"] == 0.5).all()
    server.hook = lambda *asked: refusal(*asked, "403 Forbidden", "AccessDenied")
    with pytest.raises(LildaskError, match="No credentials were used"):
        open_store(place.address, storage_options=options)


def test_fits_files_in_a_bucket_equal_local_ones_or_are_not_there(bucket, server, tmp_path):
    maps = lildask.simulate(2).isel(channel=[0, 4])[["signal", "variance", "true_cmb"]]
    local = lildask.export(maps, tmp_path)
    urls = lildask.export(maps, f"{bucket}/fits[1]", storage_options=server.options)
    folder = bucket / "fits[1]"
    assert urls == [f"{folder}/{path.name}" for path in local]
    assert {name: folder.read(name) for name in folder.listing()} == {
        path.name: path.read_bytes() for path in local
    }
    with pytest.raises(LildaskError, match="exists already"):
        lildask.export(maps, folder.address, storage_options=server.options)

    def cut_short():
        yield bytes(100)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        folder.write(local[0].name, cut_short())
    assert folder.read(local[0].name) == local[0].read_bytes()


def test_a_fit_waits_for_few_answers_and_its_resume_asks_little(bucket, server, monkeypatch):
    """Every nside up to 512 has twelve chunks, and so makes the same requests."""
    # These two ask by the clock, which a busy machine would count against the fit.
    monkeypatch.setattr(root, "LEASE", 1000.0)
    monkeypatch.setattr(locks, "HEARTBEAT", 1000.0)
    sky, target = lildask.simulate(4, seed=1).compute(), f"{bucket}/fit.zarr"
    lildask.write(sky[["signal", "variance"]], f"{bucket}/maps.zarr")

    def fit(**switches):
        server.requests.clear()
        with dask.config.set(scheduler="synchronous"):
            planned = lildask.fit(lildask.open_maps(f"{bucket}/maps.zarr"), engine="numpy")
            lildask.write(planned, target, **switches)

    server.delay = 0.05
    fit()
    assert server.round_trips() < 90
    server.delay = 0
    fit(resume=True)
    assert len(server.requests) < 20

    server.requests.clear()
    words = f"fit {bucket}/maps.zarr --zarr {target} --engine numpy --resume --cores 1"
    output = run(*words.split(), environment=server.environment)
    assert "12 of 12 chunks were there already" in output
    assert len(server.requests) < 60

    # Any change breaks the seal, and every chunk is read again.
    store = Location(target)
    store.write("dust/c/3", [store.read("dust/c/3")[::-1]])
    fit(resume=True)
    rewritten = {r.path for r in server.requests if r.method == "PUT" and "/dust/c/" in r.path}
    assert [path.rpartition("/")[2] for path in rewritten] == ["3"]
    assert_same(lildask.open_fit(target), lildask.fit(sky, engine="numpy"))
