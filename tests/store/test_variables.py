"""Whatever a Dataset holds comes back from its store, and is computed once."""

import collections

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import lildask
from lildask import LildaskError, schema
from lildask.analysis.summary import summarise
from lildask.compute import blocks
from lildask.store.location import Location
from lildask.store.read import open_store
from lildask.store.write import write_store


@pytest.fixture
def calls():
    return collections.Counter()


def counted(calls, name, make, shape, chunk):
    def run(first, count):
        calls[name, first] += 1
        return make(first, count)

    return blocks.generate(name, run, shape, chunk, "same", float)


def with_extras(fitted, calls):
    heavy = counted(calls, "heavy", lambda first, n: np.arange(first, first + n) / 7, (3072,), 256)
    coarse = heavy.reshape(3, 64, 16).mean(axis=-1).rechunk((2, 25))
    return (
        fitted.chunk(pix=256)
        .assign(
            ramp=("pix", heavy),
            coarse=(("needlet", "cell"), coarse, {"peaks": [1, 2]}),
            total=((), heavy.sum()),
            labels=("pix", np.arange(3072, dtype=">i8") * 2**40),
            turned=(("pix", "part"), np.arange(6144, dtype="int16").reshape(-1, 2)),
            is_bright=fitted["dust"] > 1e-4,
            alm=("mode", np.array([1 + 2j, 3j], "complex64")),
            nothing=("none", np.zeros(0)),
            words=(("part", "word"), [["α", "b"], ["", "long one"]]),
        )
        .assign_coords(
            latitude=("pix", np.linspace(-90, 90, 3072)),
            needlet=[10, 20, 40],
            release="PR3",
            observed=np.datetime64("2013-03-21T00:00:00", "ns"),
        )
    )


def as_written(dataset):
    return schema.with_nside(dataset.transpose(..., "pix")).compute()


def test_any_variable_comes_back_by_lildask_and_by_xarray(fitted, calls, tmp_path, no_compute):
    dataset = with_extras(fitted, calls)
    lildask.write(dataset, tmp_path / "fit.zarr")
    assert set(calls.values()) == {1}
    with no_compute():
        opened = lildask.open_fit(tmp_path / "fit.zarr")
        assert opened["alm"].values[1] == 3j
    assert opened["coarse"].chunks == ((2, 1), (25, 25, 14))
    assert isinstance(opened["total"].data, da.Array)
    expected = as_written(dataset)
    xr.testing.assert_identical(opened.assign_attrs(sources=[]), expected.assign_attrs(sources=[]))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "fit.zarr"), expected)
    assert [opened[name].dtype for name in ("labels", "turned", "is_bright")] == ["i8", "i2", "?"]


def test_resume_writes_again_just_what_is_lost_of_them(fitted, calls, tmp_path):
    dataset, path = with_extras(fitted, calls), tmp_path / "fit.zarr"
    dataset = dataset.drop_vars(["labels", "turned", "is_bright", "latitude"])  # in memory
    lildask.write(dataset, path)
    (path / "coarse/c/1/2").unlink()
    (path / "alm/c/0").write_bytes(b"0" * 20)
    with pytest.raises(LildaskError, match="coarse lacks 1 of its 6 chunks"):
        lildask.open_fit(path)
    untouched = (path / "cmb/c/11").stat().st_mtime_ns
    lildask.write(dataset, path, resume=True)
    assert (path / "cmb/c/11").stat().st_mtime_ns == untouched
    xr.testing.assert_equal(lildask.open_fit(path), as_written(dataset))
    with pytest.raises(LildaskError, match="the inputs changed"):
        lildask.write(dataset.assign(alm=dataset["alm"] * 2), path, resume=True)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"a/b": 1}, "cannot hold a variable called 'a/b'"),
        ({"things": ("thing", np.array([{}, None]))}, "neither numbers nor text"),
        ({"odd": ((), 1, {"when": object()})}, "cannot be stored as JSON"),
    ],
)
def test_what_no_store_can_hold_is_refused_before_anything_is_written(
    fitted, tmp_path, extra, message
):
    with pytest.raises(LildaskError, match=message):
        lildask.write(fitted.assign(extra), tmp_path / "fit.zarr")
    assert not list(tmp_path.iterdir())


def test_a_summary_is_made_in_the_writing_pass(sky, fitted, calls, tmp_path):
    zero = counted(calls, "zero", lambda first, count: np.zeros(count), (3072,), 256)
    fit = lildask.fit(sky.assign(signal=sky["signal"] + xr.DataArray(zero, dims="pix")))
    options = {"overwrite": False, "resume": True, "run": dask.compute, "alongside": summarise(fit)}
    written = write_store(fit, Location.of(tmp_path / "fit.zarr"), **options)
    assert set(calls.values()) == {1}
    assert written.alongside["mean_chi2"] == pytest.approx(float(fitted["chi2"].mean()), rel=1e-5)
    (tmp_path / "fit.zarr/cmb/c/2").unlink()
    assert write_store(fit, Location.of(tmp_path / "fit.zarr"), **options) == (1, 12, None)


def ensemble(calls, count, identity="one"):
    """Named as a forecast names its arrays."""

    def draw(index):
        calls["draw", index[1]] += 1
        return np.arange(3.0)[:, None] + 10 * index[1]

    chunks = (3,), (1,) * count
    spectra = blocks.generate_blocks("bb", draw, chunks, f"{identity}-of-{count}", float)
    first = spectra.map_blocks(
        lambda bb: bb[0], drop_axis=0, name=f"r-{identity}-of-{count}", meta=np.empty(0)
    )
    variables = {"bb": (("ell", "realization"), spectra), "r": ("realization", first)}
    coordinates = {"realization": np.arange(count), "ell": [2, 3, 4]}
    return xr.Dataset(variables, coordinates, {"kind": "forecast"})


def test_a_store_of_realizations_is_extended_and_mended(calls, tmp_path):
    path = tmp_path / "forecast.zarr"
    lildask.write(ensemble(calls, 3), path)
    early = open_store(path, "forecast")
    lildask.write(ensemble(calls, 14), path, resume=True)
    assert calls == {("draw", k): 1 for k in range(14)}
    assert early["r"].values.tolist() == [0, 10, 20]
    calls.clear()
    (path / "bb/c/0/5").write_bytes((path / "bb/c/0/5").read_bytes()[::-1])
    lildask.write(ensemble(calls, 14), path, resume=True)
    assert calls == {("draw", 5): 1}
    for opened in (open_store(path, "forecast"), xr.open_zarr(path)):
        xr.testing.assert_equal(opened, ensemble(calls, 14))


CHANGES = {
    "another run": lambda calls: ensemble(calls, 5, "two"),
    "later realizations": lambda calls: ensemble(calls, 5).isel(realization=slice(1, None)),
    "another order": lambda calls: ensemble(calls, 3).isel(realization=[1, 0, 2]),
    "other numbers": lambda calls: ensemble(calls, 3).assign_coords(realization=[4, 5, 6]),
    "a selection": lambda calls: ensemble(calls, 3).isel(ell=[2, 1, 0]),
    "other labels": lambda calls: ensemble(calls, 3).assign_coords(ell=[4, 3, 2]),
    "another dimension": lambda calls: ensemble(calls, 3).rename(ell="bin"),
    "an edit": lambda calls: ensemble(calls, 3).assign(r=lambda own: own["r"] * 1000),
    "a variable less": lambda calls: ensemble(calls, 3).drop_vars("r"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_only_the_same_run_is_resumed(calls, tmp_path, change):
    lildask.write(ensemble(calls, 3), tmp_path / "a.zarr")
    with pytest.raises(LildaskError, match="the inputs changed"):
        lildask.write(CHANGES[change](calls), tmp_path / "a.zarr", resume=True)
    xr.testing.assert_equal(open_store(tmp_path / "a.zarr"), ensemble(calls, 3))


def test_resuming_never_shrinks_a_store(calls, tmp_path):
    def stopped(*tasks):
        raise KeyboardInterrupt

    path = tmp_path / "a.zarr"
    lildask.write(ensemble(calls, 6), path)
    with pytest.raises(LildaskError, match="holds 6 realizations already"):
        lildask.write(ensemble(calls, 4), path, resume=True)
    with pytest.raises(KeyboardInterrupt):
        write_store(
            ensemble(calls, 20), Location.of(path), overwrite=False, resume=True, run=stopped
        )
    with pytest.raises(LildaskError, match="holds 6 realizations already"):
        lildask.write(ensemble(calls, 4), path, resume=True)
    lildask.write(ensemble(calls, 7), path, resume=True)
    assert calls == {("draw", k): 1 for k in range(7)}


def test_what_is_made_from_all_realizations_reads_those_that_are_stored(calls, tmp_path):
    dataset, path = ensemble(calls, 4), tmp_path / "a.zarr"
    dataset["mean"] = dataset["bb"].mean("realization")
    lildask.write(dataset, path)
    for name in ("mean/c/0", "r/c/2"):
        (path / name).unlink()
    calls.clear()
    lildask.write(dataset, path, resume=True)
    assert calls == {("draw", 2): 1}
    assert open_store(path)["mean"].values.tolist() == [15, 16, 17]


def test_resuming_stores_attributes_that_were_edited(calls, tmp_path):
    lildask.write(ensemble(calls, 3), tmp_path / "a.zarr")
    lildask.write(ensemble(calls, 3).assign_attrs(note="new"), tmp_path / "a.zarr", resume=True)
    assert open_store(tmp_path / "a.zarr").attrs["note"] == "new"
    assert set(calls.values()) == {1}


@pytest.mark.parametrize("lost", ["bb/c/0/1", "ell/c/0"])
def test_a_store_is_not_marked_complete_while_a_chunk_is_missing(calls, tmp_path, lost):
    """As when a worker has a folder of the same name on a disk of its own."""
    path = tmp_path / "a.zarr"

    def losing(*tasks):
        found = dask.compute(*tasks)
        (path / lost).unlink()
        return found

    with pytest.raises(LildaskError, match="1 chunk files did not arrive"):
        write_store(
            ensemble(calls, 3), Location.of(path), overwrite=False, resume=False, run=losing
        )
    with pytest.raises(LildaskError, match="is unfinished"):
        open_store(path)


def test_a_covariance_is_stored_and_exported(fitted, tmp_path):
    names, values = ["cmb", "dust_beta"], np.arange(4 * 3072, dtype="f4").reshape(2, 2, -1)
    fit = fitted[names].assign(covariance=(("parameter", "other_parameter", "pix"), values))
    fit = fit.assign_coords(parameter=names, other_parameter=names)
    lildask.write(fit, tmp_path / "fit.zarr")
    opened = lildask.open_fit(tmp_path / "fit.zarr")
    xr.testing.assert_equal(opened, fit)
    table = Table.read(lildask.export(opened, tmp_path)[-1], unit_parse_strict="silent")
    assert table.colnames == ["COV_CMB__CMB", "COV_CMB__DUST_BETA", "COV_DUST_BETA__DUST_BETA"]
    np.testing.assert_array_equal(table["COV_CMB__DUST_BETA"], values[0, 1])
    assert str(table["COV_CMB__DUST_BETA"].unit) == "(K_CMB) (1)"
