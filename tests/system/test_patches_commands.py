"""`lildask fit` with patches and a mask, and `lildask apply-weights`."""

import distributed
import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.cli.fit import from_flag
from lildask.store.read import open_store
from tests.support import processes
from tests.support.processes import run
from tests.support.skies import assert_same


def test_the_forms_of_index_nside():
    assert from_flag("index_nside", "8") == 8
    assert from_flag(
        "index_nside", "dust_beta=64, sync_beta=0,dust_temperature=a=b.npy", ordering="ring"
    ) == {
        "dust_beta": 64,
        "sync_beta": 0,
        "dust_temperature": {"file": "a=b.npy", "ordering": "ring"},
    }
    for text in ("dust_beta=", "dust_beta=2,8", "dust_beta=2,dust_beta=4"):
        with pytest.raises(LildaskError, match="Name each index once"):
            from_flag("index_nside", text)


def test_spanning_patches_survive_a_killed_worker_resume_and_give_weights(sky, tmp_path):
    def has_summed(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return any(task.state == "memory" and "sum-patches" in str(task.key) for task in tasks)

    labels, keep = np.arange(3072) // 500, np.arange(3072) % 9 > 0
    lildask.write(sky, tmp_path / "sky.zarr")
    np.save(tmp_path / "labels.npy", hp.reorder(labels, n2r=True))
    hp.write_map(tmp_path / "mask.fits", hp.reorder(keep * 1.0, n2r=True), coord="G")
    arguments = ["fit", "sky.zarr", "--zarr", "fit.zarr", "--mask", "mask.fits"]
    arguments += ["--index-nside", "dust_beta=labels.npy,lowfreq_beta=0", "--ordering", "ring"]
    layouts = {"dust_beta": labels, "lowfreq_beta": 0}
    expected = lildask.fit(sky, index_nside=layouts, mask=keep).compute()

    with (
        processes.scheduler(tmp_path) as (_, address),
        processes.worker(address, tmp_path / "first.log") as first,
        distributed.Client(address, set_as_default=False) as client,
    ):
        command = processes.command(*arguments, "--scheduler", address)
        with processes.started(command, tmp_path / "log", cwd=tmp_path) as fitting:
            processes.wait_for(lambda: client.run_on_scheduler(has_summed) or fitting.poll())
            first.kill()
            assert not processes.chunks_written(tmp_path / "fit.zarr")
            with processes.worker(address, tmp_path / "second.log"):
                assert fitting.wait(200) == 0, (tmp_path / "log").read_text()
    assert "lowfreq_beta is shared over the whole sky" in (tmp_path / "log").read_text()
    assert_same(lildask.open_fit(tmp_path / "fit.zarr"), expected)

    (tmp_path / "fit.zarr" / "cmb" / "c" / "4").unlink()
    output = run(*arguments, "--resume", cwd=tmp_path, environment=processes.ANOTHER_INTERPRETER)
    assert "11 of 12 chunks were there already" in output
    assert_same(lildask.open_fit(tmp_path / "fit.zarr"), expected)

    other = ["--to", "sky.zarr", "--variable", "true_foreground", "--zarr", "left.zarr"]
    run("apply-weights", "fit.zarr", "sky.zarr", *other, cwd=tmp_path)
    left = lildask.apply_weights(expected, sky, to=sky["true_foreground"])
    assert_same(open_store(tmp_path / "left.zarr"), left)
