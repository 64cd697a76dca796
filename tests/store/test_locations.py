"""A location is what fsspec resolves it to, and the guard and the locks go by that."""

import errno
import fcntl
import os
from pathlib import Path

import dask.array
import fsspec
import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

import lildask
from lildask import LildaskError, schema
from lildask.store import locks, root
from lildask.store import write as writing
from lildask.store.location import Location, redact
from lildask.store.outputs import write_file
from lildask.store.read import open_store


class WithFolders(LocalFileSystem):
    """As SFTP is: folders must be made, and a file is seen while it is written."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return str(path).removeprefix("folders://")


@pytest.fixture(params=["local", "memory", "folders"])
def folder(request, tmp_path, monkeypatch):
    fsspec.register_implementation("folders", WithFolders, clobber=True)
    for module in (root, writing):
        monkeypatch.setattr(module, "LEASE", 0.0)
    return Location.of(f"{request.param}://{tmp_path}/new")


def mask(value):
    attrs = schema.sky_attrs("mask", 1, "galactic")
    return xr.Dataset({"mask": ("pix", dask.array.full(12, value, chunks=1))}, attrs=attrs)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:se/c@ret@bucket/a.zarr?X-Amz-Signature=abc", "s3://bucket/a.zarr"),
        ("https://token@host:8000/a", "https://host:8000/a"),
        ("https://host:8000/me@home/a", "https://host:8000/me@home/a"),
        ("s3://bucket/me@home/a?.zarr", "s3://bucket/me@home/a?.zarr"),
        ("abfs://maps@me.dfs.core.windows.net/a?sig=abc", "abfs://maps@me.dfs.core.windows.net/a"),
    ],
)
def test_urls_lose_their_secrets_and_nothing_else(url, shown):
    assert redact(f"at {url} now") == f"at {shown} now"


@pytest.mark.parametrize(
    ("outer", "inner", "expected"),
    [
        ("s3://b/a.zarr", "s3a://b/a.zarr/", True),
        ("s3://b/a.zarr", "simplecache::s3://b/a.zarr/cmb", True),
        ("s3://b/all.zip", "zip://a.zarr::s3a://b/all.zip", True),
        ("s3://b/a.zarr", "s3://b/a.zarr2", False),
        ("s3://b/a[1].zarr", "s3://b/a1.zarr", False),
        ("s3://b/a.zarr", "gs://b/a.zarr", False),
        ("gs://b/a.zarr", "gcs://b/a.zarr", True),
        ("az://maps/a.zarr", "abfss://maps@me.dfs.core.windows.net/a.zarr", True),
        ("abfs://maps@me.dfs.core.windows.net/a", "abfs://fits@me.dfs.core.windows.net/a", False),
        ("abfs://maps@me.dfs.core.windows.net/a", "abfs://maps@you.dfs.core.windows.net/a", False),
        ("ftp://me:secret@one/a", "ftp://one/b/../a", True),
        ("ftp://one/a", "ftp://two/a", False),
        ("memory://a.zarr", "memory:///a.zarr", True),
        ("/data/a.zarr", "dir://a.zarr::file:///data", True),
        ("/data/a.zarr", "file:/data/a.zarr", True),
    ],
)
def test_a_place_is_known_by_any_of_its_names(outer, inner, expected):
    """No driver is started, so nothing is asked of any server."""
    assert Location.of(outer).holds(Location.of(inner)) is expected


def test_a_name_that_azures_driver_fails_on_is_refused_before_any_request():
    with pytest.raises(LildaskError, match="without brackets"):
        lildask.write(mask(1.0), "az://maps/sky[1].zarr")


def test_a_url_that_was_made_a_path_is_refused():
    with pytest.raises(LildaskError, match="Give it as a string"):
        lildask.write(mask(1.0), Path("s3://bucket/mask.zarr"))


def test_a_store_is_written_replaced_and_resumed_by_each_kind_of_driver(folder):
    source, copy = (folder / "in[1].zarr").address, (folder / "deep/out.zarr").address
    lildask.write(mask(1.0), source)
    for _ in range(2):
        lildask.write(open_store(source), copy, resume=True)
    with pytest.raises(LildaskError, match="is an input of this run"):
        lildask.write(open_store(source), source, overwrite=True)
    lildask.write(mask(0.5), source, overwrite=True)
    with pytest.raises(LildaskError, match="the inputs changed"):
        lildask.write(open_store(source), copy, resume=True)
    assert (open_store(source)["mask"] == 0.5).all()
    assert (open_store(copy)["mask"] == 1).all()


def test_a_result_may_lie_in_an_input_folder_but_not_in_an_input_store(folder):
    lildask.write(mask(1.0), (folder / "sky").address)
    write_file(folder / "page.html", b"page", [folder.address], overwrite=False)
    with pytest.raises(LildaskError, match="is an input of this run"):
        write_file(folder / "sky/page.html", b"page", [f"{folder}/sky"], overwrite=False)


def test_a_file_is_whole_or_as_it_was(folder):
    def cut_short():
        yield b"half"
        raise KeyboardInterrupt

    write_file(folder / "page.html", b"first", overwrite=False)
    with pytest.raises(LildaskError, match="exists already"):
        write_file(folder / "page.html", b"second", overwrite=False)
    with pytest.raises(LildaskError, match="is an input of this run"):
        write_file(folder / "page.html", b"second", [f"{folder}/page.html"], overwrite=True)
    with pytest.raises(KeyboardInterrupt):
        folder.write("page.html", cut_short())
    assert {name: folder.read(name) for name in folder.listing()} == {"page.html": b"first"}


def test_an_export_is_the_same_everywhere_and_a_failed_one_leaves_nothing(folder, tmp_path):
    (expected,) = lildask.export(mask(0.5), tmp_path / "expected")
    broken = mask(1.0)
    broken["mask"].data = broken["mask"].data.map_blocks(
        lambda values, block_id: values if block_id[0] else [][0], dtype=float
    )
    lildask.export(mask(0.5), folder.address)
    with pytest.raises(IndexError), dask.config.set(scheduler="synchronous"):
        lildask.export(broken, folder.address, overwrite=True)
    assert folder.names() == ["mask.fits"]
    assert folder.read("mask.fits") == expected.read_bytes()


def test_export_refuses_an_input_names_that_clash_and_what_is_no_map(tmp_path):
    (path,) = lildask.export(mask(0.5), tmp_path)
    with pytest.raises(LildaskError, match="is an input of this run"):
        lildask.export(lildask.open_mask(path), tmp_path, overwrite=True)
    with pytest.raises(LildaskError, match=r"would both be written to Mask\.fits"):
        lildask.export(mask(0.5).assign(Mask=mask(1.0)["mask"]), tmp_path / "other")
    with pytest.raises(LildaskError, match="this forecast has no pixels"):
        lildask.export(xr.Dataset(attrs={"kind": "forecast"}), tmp_path / "other")


def test_what_is_no_plain_file_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "file").write_text("mine")
    for name, message in {"pipe": "a pipe", ".": "is a folder", "file/page": "is a file"}.items():
        with pytest.raises(LildaskError, match=message):
            write_file(Location.of(tmp_path / name), b"page", overwrite=True)


@pytest.mark.parametrize("missing", [None, 524, errno.ENOLCK, errno.ENOSYS])
def test_a_second_writer_is_refused_with_or_without_flock(tmp_path, monkeypatch, missing):
    def flock(*given):
        raise OSError(missing, os.strerror(missing))

    if missing:
        monkeypatch.setattr(fcntl, "flock", flock)
    path = tmp_path / "mask.zarr"
    with locks.locked(Location.of(path)), pytest.raises(LildaskError, match="Another run"):
        lildask.write(mask(1.0), path)
    lildask.write(mask(1.0), path)
    lildask.write(mask(0.5), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_spectra_are_exported_as_one_file_under_the_guard(tmp_path):
    sacc = pytest.importorskip("sacc")
    spectra = lildask.power_spectrum(lildask.simulate(4)["true_cmb"], bin_width=3).compute()
    (path,) = lildask.export(spectra, tmp_path / "cl.sacc")
    assert sacc.Sacc.load_fits(str(path)).mean.tolist() == spectra["cl"].values.tolist()
    with pytest.raises(LildaskError, match="exists already"):
        lildask.export(spectra, path)
    with pytest.raises(LildaskError, match=r"End its name in \.sacc"):
        lildask.export(spectra, tmp_path)
