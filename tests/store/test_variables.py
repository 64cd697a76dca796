"""Whatever a Dataset holds comes back from its store, and is computed once."""

import collections

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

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
    spectra = counted(calls, "draw", lambda k, _: np.arange(3.0)[:, None] + 10 * k, (3, count), 1)
    variables = {"bb": (("ell", "realization"), spectra), "r": ("realization", spectra[0])}
    attrs = {"kind": "forecast", "identity": identity}
    return xr.Dataset(variables, {"realization": np.arange(count), "ell": [2, 3, 4]}, attrs)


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
    refused = {
        "holds 14 realizations already": ensemble(calls, 4),
        "the inputs changed": ensemble(calls, 20, "two"),
        "inputs changed": ensemble(calls, 20).isel(realization=slice(1, None)),
    }
    for message, other in refused.items():
        with pytest.raises(LildaskError, match=message):
            lildask.write(other, path, resume=True)
