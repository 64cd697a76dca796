"""A store reads right or is refused: damaged, saved by others, served in other ways, replaced."""

import http.server
import shutil
import threading
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, TransposeCodec

import lildask
from lildask import LildaskError, LildaskWarning
from lildask.store import root
from lildask.store.read import open_store

pytestmark = pytest.mark.filterwarnings("ignore:.*onsolidated")


@pytest.fixture(scope="module")
def maps():
    return lildask.simulate(4, seed=1)[["signal", "variance", "true_cmb"]].compute()


@pytest.fixture
def store(maps, tmp_path):
    lildask.write(maps, tmp_path / "maps.zarr")
    return tmp_path / "maps.zarr"


def flip(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


def test_any_changed_byte_of_a_chunk_is_refused(store):
    chunk, part = store / "true_cmb/c/3", lildask.open_maps(store)["true_cmb"][48:64]
    for position in range(chunk.stat().st_size):
        flip(chunk, position)
        with pytest.raises(LildaskError, match="true_cmb/c/3 does not match its checksum"):
            part.compute(scheduler="sync")
        flip(chunk, position)
    flip(chunk, 30)
    with pytest.raises(ValueError, match="checksum do not match"):
        xr.open_zarr(store).compute()
    flip(store / "channel/c/0", 12)
    with pytest.raises(LildaskError, match="channel/c/0 does not match its checksum"):
        lildask.open_maps(store)


def test_resume_writes_a_changed_chunk_again_and_no_other(store, tmp_path):
    path = tmp_path / "fit.zarr"
    lildask.write(lildask.fit(lildask.open_maps(store)), path)
    whole = lildask.open_fit(path).compute()
    flip(path / "dust/c/7", 20)
    before = {file: file.stat().st_mtime_ns for file in path.glob("*/c/*")}
    lildask.write(lildask.fit(lildask.open_maps(store)), path, resume=True)
    assert {file.name for file, time in before.items() if file.stat().st_mtime_ns != time} == {"7"}
    xr.testing.assert_identical(lildask.open_fit(path), whole)


def encoded(**encoding):
    return lambda data, path: data.to_zarr(path, encoding={"signal": encoding})


SAVED = {
    "as it was": lambda data, path: data.to_zarr(path),
    "Zarr 2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "not consolidated": lambda data, path: data.to_zarr(path, consolidated=False),
    "pixels first": lambda data, path: data.transpose("pix", "channel").to_zarr(path),
    "overhanging chunks": encoded(chunks=(7, 50), compressors=BloscCodec()),
    "a chunk a channel": encoded(chunks=(1, 192)),
    "shards": encoded(chunks=(7, 16), shards=(7, 64)),
    "gzip, big-endian": encoded(compressors=GzipCodec(), serializer=BytesCodec(endian="big")),
    "transposed": encoded(filters=[TransposeCodec(order=(1, 0))]),
    "dotted keys": encoded(chunk_key_encoding={"name": "v2", "separator": "."}),
    "a fill value": encoded(_FillValue=-999.0, compressors=BloscCodec()),
    "packed": encoded(dtype="int32", scale_factor=1e-9, add_offset=1e-3, _FillValue=-(2**31)),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_store_that_xarray_saved_again_reads_right(store, maps, form, tmp_path):
    data = xr.open_zarr(store).drop_encoding().compute().drop_vars("true_cmb")
    data["signal"][2, 5] = np.nan
    SAVED[form](data, tmp_path / "again.zarr")
    opened = lildask.open_maps(tmp_path / "again.zarr")
    xr.testing.assert_allclose(opened.transpose(*data["signal"].dims), data, atol=1e-9, rtol=1e-6)
    expected = lildask.fit(data)
    assert (abs(lildask.fit(opened)["cmb"] - expected["cmb"]) < 0.01 * expected["cmb_sigma"]).all()


def test_a_dataset_that_only_xarray_wrote_opens_but_its_cut_out_does_not(fitted, tmp_path):
    fitted.to_zarr(tmp_path / "fit.zarr")
    xr.testing.assert_equal(lildask.open_fit(tmp_path / "fit.zarr"), fitted)
    fitted.isel(pix=slice(768)).to_zarr(tmp_path / "part.zarr")
    with pytest.raises(LildaskError, match=r"part.zarr is not a whole HEALPix sky"):
        lildask.open_fit(tmp_path / "part.zarr")
    fitted.drop_attrs().to_zarr(tmp_path / "bare.zarr")
    with pytest.raises(LildaskError, match="saved it without its attributes"):
        lildask.open_fit(tmp_path / "bare.zarr")


def test_chunks_that_another_program_left_out_are_empty_with_a_warning(store, tmp_path):
    data = xr.open_zarr(store)
    data["signal"].data = data["signal"].where(xr.DataArray(np.arange(192) >= 16, dims="pix")).data
    data["signal"].encoding["fill_value"] = np.nan
    data.to_zarr(tmp_path / "cut.zarr", write_empty_chunks=False)
    with pytest.warns(LildaskWarning, match="signal has no file for 1 of its 12 chunks"):
        xr.testing.assert_equal(lildask.open_maps(tmp_path / "cut.zarr"), data)
    flip(tmp_path / "cut.zarr/variance/c/0/4", 40)
    with warnings.catch_warnings(action="ignore"), pytest.raises(LildaskError, match="is damaged"):
        lildask.open_maps(tmp_path / "cut.zarr").compute()


def test_variables_that_others_add_or_delete(store, maps):
    opened = lildask.open_maps(store)
    doubled = (2 * opened["true_cmb"]).rename("doubled").to_dataset()
    doubled.assign_attrs(zarr.open_group(store).attrs.asdict()).to_zarr(store, mode="a")
    del zarr.open_group(store, use_consolidated=False)["true_cmb"]
    zarr.consolidate_metadata(store)
    again = lildask.open_maps(store)
    assert list(again) == ["signal", "variance", "doubled"]
    np.testing.assert_array_equal(again["doubled"], 2 * maps["true_cmb"])


def test_resume_does_not_write_into_another_programs_layout(store, tmp_path):
    fit = lildask.fit(lildask.open_maps(store))
    lildask.write(fit, tmp_path / "fit.zarr")
    xr.open_zarr(tmp_path / "fit.zarr").drop_encoding().to_zarr(tmp_path / "again.zarr")
    with pytest.raises(LildaskError, match="another program has saved it since"):
        lildask.write(fit, tmp_path / "again.zarr", resume=True)


@pytest.fixture
def web(tmp_path, monkeypatch):
    """The address of `tmp_path` on a server that lists no folders."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def list_directory(self, path):
            self.send_error(404)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_behind_http_and_fsspecs_prefixes(store, maps, web, tmp_path):
    xr.open_zarr(store).drop_encoding().to_zarr(tmp_path / "v2.zarr", zarr_format=2)
    shutil.make_archive(str(tmp_path / "packed"), "zip", tmp_path, "maps.zarr")
    for address in (
        f"{web}/maps.zarr/",
        f"{web}/v2.zarr",
        f"simplecache::{web}/maps.zarr",
        f"local://{store}",
        f"simplecache::file://{store}",
        f"zip://maps.zarr::{tmp_path}/packed.zip",
    ):
        xr.testing.assert_equal(lildask.open_maps(address), maps)
    with pytest.raises(LildaskError, match="is an input of this run"):
        lildask.write(lildask.open_maps(f"local://{store}"), store, overwrite=True)
    with pytest.raises(LildaskError, match="HTTP is for reading"):
        lildask.write(maps, f"{web}/new.zarr")
    (store / "signal/c/0/2").unlink()
    with pytest.raises(LildaskError, match="signal/c/0/2 is missing"):
        lildask.open_maps(f"{web}/maps.zarr").compute()


@pytest.mark.parametrize("by", ["lildask", "xarray", "other chunks", "an older store", "nothing"])
def test_a_handle_fails_once_its_store_is_replaced(maps, by, tmp_path):
    path, other = tmp_path / "maps.zarr", maps.assign(signal=maps["signal"] + 1e-3)
    lildask.write(other, tmp_path / "older.zarr")
    lildask.write(maps, path)
    old = open_store(path)
    if by == "xarray":
        other.assign_attrs(xr.open_zarr(path).attrs).to_zarr(path, mode="w")
    elif by in ("lildask", "other chunks"):
        lildask.write(other.chunk(pix=16 if by == "lildask" else 4), path, overwrite=True)
    else:
        shutil.rmtree(path)
        if by == "an older store":
            (tmp_path / "older.zarr").rename(path)
    with pytest.raises(LildaskError, match=r"after it was opened|is gone since it was opened"):
        old["signal"].compute()


def test_a_handle_on_the_web_fails_as_soon_as_the_served_folder_is_replaced(
    store, maps, web, monkeypatch
):
    monkeypatch.setattr(root, "LEASE", 1000.0)
    old = lildask.open_maps(f"{web}/maps.zarr")
    lildask.write(maps.assign(signal=maps["signal"] + 1e-3), store, overwrite=True)
    with pytest.raises(LildaskError, match="after it was opened"):
        old["signal"].compute()
