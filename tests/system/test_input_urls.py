"""FITS files behind URLs: on moto's S3 server and on a web server, both on loopback."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.store.location import Location
from tests.support import object_storage, processes
from tests.support.files import (
    LABELS,
    archive_name,
    sky_columns,
    write_archive,
    write_map,
    write_run_file,
)


class Handler(SimpleHTTPRequestHandler):
    """Python's own, which knows no ranges, with them if the server `has_ranges`."""

    def do_GET(self):
        path = Path(self.translate_path(self.path))
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (asked and self.server.has_ranges):
            self.server.sent += path.stat().st_size if path.is_file() else 0
            return super().do_GET()
        data = path.read_bytes()[int(asked[1]) : int(asked[2]) + 1]
        self.server.sent += len(data)
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return self.wfile.write(data)

    def log_message(self, *arguments):
        pass


class WebServer(ThreadingHTTPServer):
    request_queue_size, has_ranges, sent = 64, True, 0


@pytest.fixture
def web(tmp_path):
    """Serves `tmp_path`."""
    server = WebServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def s3(monkeypatch):
    """A bucket. Its keys are in `options` alone, so they must travel with the tasks."""
    for name, value in object_storage.NO_LOOK_UPS.items():
        monkeypatch.setenv(name, value)
    with object_storage.serving() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        found = SimpleNamespace(url=server.new_bucket(), server=server, sent=0)

        def count(request, respond):
            if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", request.get("HTTP_RANGE", "")):
                found.sent += int(asked[2]) + 1 - int(asked[1])
            else:
                assert not (request["REQUEST_METHOD"] == "GET" and ".fits" in request["PATH_INFO"])

        def upload(paths):
            for path in paths:
                Location(found.url, server.options).write(f"sky/{path.name}", [path.read_bytes()])

        server.hook, found.upload = count, upload
        yield found


def assert_same_maps(found, expected):
    assert found.keys() == expected.keys() and found.attrs["bands"] == expected.attrs["bands"]
    found = found.compute()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name])


def test_a_fit_from_a_bucket_equals_the_local_one_and_reads_each_table_once(tmp_path, s3):
    sky = lildask.simulate(32, seed=1).compute()
    paths = write_archive(tmp_path / "sky", sky)
    unused = write_map(tmp_path / "sky" / archive_name("857", 32), sky_columns(sky, 6))
    s3.upload([*paths, unused])
    maps = lildask.open_maps(f"{s3.url}/sky", model="lil", storage_options=s3.server.options)
    tables = len(paths) * 8 * sky.sizes["pix"]
    assert s3.sent < 0.25 * tables
    fit = lildask.fit(maps).compute()
    print(f"read {s3.sent / tables:.3f} times the tables")
    assert tables < s3.sent < 1.25 * tables
    assert fit.equals(lildask.fit(lildask.open_maps(paths)).compute())
    assert fit.attrs["sources"][0].startswith(s3.url) and "dummy" not in repr(fit.attrs)

    s3.upload([write_map(paths[0], sky_columns(sky, 1), FREQ="030")])
    with pytest.raises(LildaskError, match="changed after it was opened"):
        maps.compute()
    for url, message in ((f"{s3.url}/no.fits", "does not exist"), ("s3://none/a.fits", "bucket")):
        with pytest.raises(LildaskError, match=message):
            lildask.open_maps(url, storage_options=s3.server.options)


def test_workers_of_another_process_read_a_bucket(tmp_path, s3, sky):
    paths = write_archive(tmp_path / "sky", sky)
    ring = paths[1].with_suffix(".fits.gz")
    paths[1] = write_map(ring, sky_columns(sky, 1), ordering="RING")
    s3.upload(paths)
    expected = lildask.open_maps(paths).compute()
    arguments = "ingest", f"{s3.url}/sky", "--zarr", tmp_path / "maps.zarr"
    with (
        processes.scheduler(tmp_path) as (_, address),
        processes.worker(address, tmp_path / "worker.log", s3.server.environment),
    ):
        processes.run(*arguments, "--scheduler", address, environment=s3.server.environment)
    assert_same_maps(lildask.open_maps(tmp_path / "maps.zarr"), expected)


@pytest.mark.parametrize(
    ("name", "form", "most"),
    [
        ("m.fits", {"per_row": 1024}, 1.25),
        ("m.fits", {"per_row": 96, "dtype": "D"}, 1.6),
        ("m.fits", {"ordering": "RING"}, 1.25),
        ("m.fits.gz", {}, 1.25),
        ("m.fits", {"pixels": np.arange(5000, 9000)}, 1.25),
    ],
)
@pytest.mark.parametrize("has_ranges", [True, False])
def test_every_form_is_read_from_the_web(tmp_path, web, name, form, most, has_ranges):
    web.has_ranges = has_ranges
    signal, noise = np.random.default_rng(0).normal(0, 1e-4, (2, 12288))
    columns = {"I_STOKES": (signal, "K"), "II_COV": (noise**2, "K^2")}
    path = write_map(tmp_path / name, columns, **form)
    run = write_run_file(tmp_path / "run.toml", {"file": name, "frequency": "90 GHz"})
    assert_same_maps(lildask.open_maps(f"{web.url}/run.toml"), lildask.open_maps(run).compute())
    assert web.sent < most * path.stat().st_size


def test_a_page_of_links_is_a_folder_and_lone_halves_are_read_once(tmp_path, web):
    sky = lildask.simulate(32, seed=1).compute()
    (tmp_path / "sky").mkdir()
    for k, label in enumerate(LABELS[:2]):
        for half in (1, 2):
            name = archive_name(label, 32, part=f"full-ringhalf-{half}")
            write_map(tmp_path / "sky" / name, sky_columns(sky, k, half))
    expected = lildask.open_maps(tmp_path / "sky").compute()
    assert_same_maps(lildask.open_maps(f"{web.url}/sky/"), expected)
    assert web.sent < 1.25 * 4 * 8 * sky.sizes["pix"]


def test_tables_masks_and_arrays_are_read_by_url_and_secrets_stay_out(tmp_path, web):
    sky = np.random.default_rng(0).normal(0, 1e-4, (3, 3072))
    np.save(tmp_path / "m.npy", sky)
    np.savetxt(tmp_path / "band.txt", [[80, 1], [90, 1], [100, 1]])
    keys = {"unit": "K", "ordering": "nested", "sigma": "9 uK"}
    names = {"file": "m.npy", "bandpass": "band.txt"}
    signed = {key: f"{web.url}/{name}?token=hush" for key, name in names.items()}
    found = lildask.open_maps(write_run_file(tmp_path / "a.toml", keys | signed, stokes="QU"))
    local = lildask.open_maps(write_run_file(tmp_path / "b.toml", keys | names, stokes="QU"))
    assert_same_maps(found, local)
    assert [entry["path"] for entry in found.attrs["inputs"]] == [
        f"{web.url}/{name}" for name in names.values()
    ]
    assert "hush" not in repr(found.attrs)
    np.testing.assert_array_equal(lildask.open_map(f"{web.url}/m.npy", stokes="QU"), sky[1:])

    # The runs that are sampled miss the few pixels of full weight.
    weights = np.full(3072, 0.01)
    weights[100:110] = 1
    write_map(tmp_path / "mask.fits", {"MASK": (weights, None)})
    np.testing.assert_allclose(lildask.open_mask(f"{web.url}/mask.fits")["mask"], weights)

    law = {"name": "a", "sed": "law.py:f", "reference": "90 GHz"}
    write_run_file(tmp_path / "code.toml", keys | names, components=[law])
    with pytest.raises(LildaskError, match="Code is not run from a URL"):
        lildask.open_maps(f"{web.url}/code.toml")
