import json
import shutil
import sys
import warnings

import dask
import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError
from lildask.separation import per_pixel
from tests.support.files import write_archive
from tests.support.skies import assert_same


@pytest.fixture
def maps(sky, tmp_path):
    lildask.write(sky, tmp_path / "maps.zarr")
    return lildask.open_maps(tmp_path / "maps.zarr")


@pytest.fixture
def store(maps, tmp_path):
    lildask.write(lildask.fit(maps), tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


@pytest.fixture
def solver(monkeypatch):
    """Counts the chunks that are solved, and fails once `left` runs out."""

    class Solver:
        calls, left = 0, np.inf

    def solve(*given, real=per_pixel.solve, **options):
        Solver.calls += 1
        if Solver.calls > Solver.left:
            raise RuntimeError("stopped")
        return real(*given, **options)

    monkeypatch.setattr(per_pixel, "solve", solve)
    return Solver


def interrupt(solver, fit, path, **options):
    solver.calls, solver.left = 0, 5
    with pytest.raises(RuntimeError, match="stopped"), dask.config.set(scheduler="sync"):
        lildask.write(fit, path, **options)
    solver.calls, solver.left = 0, np.inf


def edit_attrs(store, **changes):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= changes
    (store / "zarr.json").write_text(json.dumps(root))


def test_plain_xarray_opens_results_without_a_warning(store, fitted, sky):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain, maps = (
            xr.open_zarr(path).compute() for path in (store, store.with_name("maps.zarr"))
        )
    assert_same(plain[list(fitted)], fitted)
    assert_same(maps[list(sky)], sky)
    assert list(maps["channel"].values) == list(sky["channel"].values)
    assert plain["flags"].dtype == "uint8"
    assert plain["flags"].attrs["flag_masks"][:5] == [1, 2, 4, 8, 16]
    assert plain.attrs["complete"] is True


def test_a_store_gives_back_its_dataset_and_enough_to_repeat_the_run(maps, tmp_path):
    fit = lildask.fit(maps, select=5, index_nside=4)
    lildask.write(fit, tmp_path / "nested" / "dossier [é].zarr")
    opened = lildask.open_fit(tmp_path / "nested" / "dossier [é].zarr")
    xr.testing.assert_identical(opened.assign_attrs(sources=[]), fit.assign_attrs(sources=[]))
    again = lildask.fit(
        lildask.open_maps(opened.attrs["inputs"][0]["path"]),
        model=opened.attrs["model"],
        **opened.attrs["settings"],
    )
    assert_same(again, opened)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="xdggs needs Python 3.12")
def test_xdggs_decodes_a_store(store):
    import xdggs

    decoded = xdggs.decode(xr.open_zarr(store).compute(), convention="zarr", index_kind="moc")
    centres = decoded.dggs.cell_centers()
    longitude, latitude = hp.pix2ang(16, np.arange(3072), nest=True, lonlat=True)
    np.testing.assert_allclose(centres["latitude"], latitude, atol=1e-6)
    np.testing.assert_allclose(centres["longitude"] % 360, longitude, atol=1e-6)


def test_a_store_is_replaced_only_when_asked(store, maps):
    other = lildask.fit(maps, select=False)
    with pytest.raises(LildaskError, match=r"exists already. Pass --overwrite"):
        lildask.write(other, store)
    lildask.write(other, store, overwrite=True)
    assert_same(lildask.open_fit(store), other)
    assert sorted(path.name for path in store.parent.iterdir()) == ["fit.zarr", "maps.zarr"]


@pytest.mark.parametrize("options", [{"overwrite": True}, {"resume": True}])
def test_what_is_not_ours_is_never_replaced(tmp_path, fitted, options):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "chapter.tex").write_text("mine")
    fitted.to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    for name in ("thesis", "theirs.zarr", "thesis/chapter.tex"):
        with pytest.raises(LildaskError, match=r"not a lildask store.* never replaced"):
            lildask.write(fitted, tmp_path / name, **options)
    assert (tmp_path / "thesis" / "chapter.tex").read_text() == "mine"


def test_a_users_file_inside_a_store_stops_an_overwrite(store, maps):
    (store / "notes.txt").write_text("mine")
    with pytest.raises(LildaskError, match=r"did not write, such as notes.txt"):
        lildask.write(lildask.fit(maps), store, overwrite=True)


def test_an_input_is_never_replaced(maps, store, tmp_path):
    (tmp_path / "link.zarr").symlink_to(tmp_path / "maps.zarr")
    for target in ("maps.zarr", "link.zarr", "maps.zarr/inside.zarr", "."):
        with pytest.raises(LildaskError, match="is an input of this run"):
            lildask.write(lildask.fit(maps), tmp_path / target, overwrite=True)
    for result in (
        lildask.degrade(lildask.open_fit(store), nside=2),
        lildask.make_mask(lildask.open_fit(store)),
    ):
        with pytest.raises(LildaskError, match="is an input of this run"):
            lildask.write(result, store, overwrite=True)


def test_an_unfinished_store_is_refused_and_resumes_with_only_the_missing_chunks(
    maps, fitted, solver, tmp_path
):
    path = tmp_path / "fit.zarr"
    interrupt(solver, lildask.fit(maps), path)
    with pytest.raises(LildaskError, match=r"is unfinished.*--resume"):
        lildask.open_fit(path)
    assert (xr.open_zarr(path, consolidated=False)["flags"] == 16).sum() == 7 * 256
    with pytest.raises(LildaskError, match="--resume to finish it"):
        lildask.write(lildask.fit(maps), path)
    lildask.write(lildask.fit(lildask.open_maps(tmp_path / "maps.zarr")), path, resume=True)
    assert solver.calls == 7
    assert_same(lildask.open_fit(path), fitted)


def test_a_failed_overwrite_leaves_the_old_result_and_can_be_resumed(store, maps, fitted, solver):
    other = lildask.fit(maps, select=False)
    interrupt(solver, other, store, overwrite=True)
    assert_same(lildask.open_fit(store), fitted)
    lildask.write(other, store, resume=True)
    assert solver.calls == 7
    assert_same(lildask.open_fit(store), other)


def test_resume_refuses_other_settings_or_inputs(sky, solver, tmp_path):
    paths, path = write_archive(tmp_path / "in", sky), tmp_path / "fit.zarr"
    maps = lildask.open_maps(paths)
    interrupt(solver, lildask.fit(maps), path)
    changes = {
        "the settings": lildask.fit(maps, select=False),
        "the model": lildask.fit(maps, select=3),
        "the inputs": lildask.fit(maps.assign(variance=maps["variance"] * 2)),
    }
    for what, changed in changes.items():
        with pytest.raises(LildaskError, match=f"{what} changed"):
            lildask.write(changed, path, resume=True)
    write_archive(tmp_path / "in", sky.assign(signal=sky["signal"] + 1e-6))
    with pytest.raises(LildaskError, match="the inputs changed"):
        lildask.write(lildask.fit(lildask.open_maps(paths)), path, resume=True)


def test_a_damaged_store_is_refused_and_resume_mends_it(store, maps, fitted):
    (store / "dust" / "c" / "3").unlink()
    with pytest.raises(LildaskError, match="dust lacks 1 of its 12 chunks"):
        lildask.open_fit(store)
    lildask.write(lildask.fit(maps), store, resume=True)
    assert_same(lildask.open_fit(store), fitted)
    chunk = store / "cmb" / "c" / "0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(LildaskError, match="cmb/c/0 does not match its checksum"):
        lildask.open_fit(store).compute()
    shutil.rmtree(store / "co")
    with pytest.raises(LildaskError, match=r"co/zarr.json is missing"):
        lildask.open_fit(store)


def test_a_newer_format_and_the_wrong_kind_are_refused(store, tmp_path):
    with pytest.raises(LildaskError, match="is a fit store, where a maps store is needed"):
        lildask.open_maps(store)
    edit_attrs(tmp_path / "maps.zarr", complete=False)
    with pytest.raises(LildaskError, match=r"is unfinished.*--overwrite"):
        lildask.open_maps(tmp_path / "maps.zarr")
    edit_attrs(store, format_version=3, lildask_version="9.0")
    with pytest.raises(LildaskError, match=r"format version 3.*lildask 9.0: upgrade"):
        lildask.open_fit(store)


def test_exported_files_are_read_by_healpy(fitted, tmp_path):
    fit = fitted.assign_attrs(frame="ecliptic")
    paths = lildask.export(fit, tmp_path)
    assert [path.stem for path in paths] == list(fit)
    for path in paths:
        values, header = hp.read_map(path, h=True)
        expected = fit[path.stem].values
        np.testing.assert_array_equal(
            hp.reorder(values, r2n=True),
            np.where(np.isnan(expected), np.float32(hp.UNSEEN), expected),
        )
        assert (dict(header)["TUNIT1"], dict(header)["COORDSYS"]) == (
            fit[path.stem].attrs["units"],
            "E",
        )
    with pytest.raises(LildaskError, match=r"cmb.fits exists already"):
        lildask.export(fit, tmp_path)


def test_polarization_and_odd_names_are_exported(tmp_path):
    model = lildask.Model([lildask.component("fond <é> 'x'", "cmb")])
    fit = lildask.fit(lildask.simulate(4, stokes="QU"), model=model).compute()
    values, header = hp.read_map(lildask.export(fit, tmp_path)[0], field=None, nest=True, h=True)
    np.testing.assert_array_equal(values, fit["fond <é> 'x'"])
    assert (dict(header)["POLCCONV"], dict(header)["TTYPE2"]) == ("COSMO", "U_STOKES")
