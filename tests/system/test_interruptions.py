"""However a run is stopped, its store is refused, and resumes to the values of an unbroken run."""

import shlex
import signal
import subprocess

import pytest

import lildask
from tests.support import processes
from tests.support.files import LABELS, sky_columns, write_map, write_run_file
from tests.support.processes import chunks_written, run
from tests.support.skies import assert_same


def assert_refused_then_resumed(slow_maps, store):
    with pytest.raises(lildask.LildaskError, match="is unfinished"):
        lildask.open_fit(store)
    output = run("fit", slow_maps.path, "--zarr", store, "--resume")
    assert_same(lildask.open_fit(store), slow_maps.fit)
    assert not list(store.rglob("*.partial"))
    return output


def test_kill_at_several_points(slow_maps, tmp_path):
    store = tmp_path / "out.zarr"
    moments = [
        (store / "zarr.json").exists,
        *(lambda n=n: chunks_written(store) >= n for n in (1, 60, 140)),
    ]
    for has_come in moments:
        with processes.started(
            processes.command("fit", slow_maps.path, "--zarr", store, "--resume"), tmp_path / "log"
        ):
            processes.wait_for(has_come)
        with pytest.raises(lildask.LildaskError, match="is unfinished"):
            lildask.open_fit(store)
    assert "chunks were there already" in assert_refused_then_resumed(slow_maps, store)


def test_ctrl_c_and_a_second_writer(slow_maps, tmp_path):
    store = tmp_path / "out.zarr"
    with processes.started(
        processes.command("fit", slow_maps.path, "--zarr", store), tmp_path / "log"
    ) as process:
        processes.wait_for(lambda: chunks_written(store) >= 3)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(lildask.LildaskError, match="Another run is writing"):
            lildask.write(slow_maps.fit, store, overwrite=True)
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGCONT)
        assert process.wait(100) == 130
    assert "Interrupted" in (tmp_path / "log").read_text()
    assert "Traceback" not in (tmp_path / "log").read_text()
    assert_refused_then_resumed(slow_maps, store)


def test_a_full_disk(slow_maps, tmp_path):
    """On a real file system of 2 MB, mounted where only this test can see it."""
    (tmp_path / "disk").mkdir()
    fit = shlex.join(processes.command("fit", slow_maps.path, "--zarr", "disk/out.zarr"))
    script = f"{fit}; status=$?; cp -r disk/out.zarr .; exit $status"
    arguments = [*processes.with_mount(tmp_path / "disk"), "sh", "-c", script]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "No space left on device. The store is left unfinished" in done.stderr
    assert "Traceback" not in done.stderr
    assert_refused_then_resumed(slow_maps, tmp_path / "out.zarr")


def test_another_process_knows_a_run_of_gzip_files_and_a_common_beam_as_the_same(sky, tmp_path):
    channels = [
        {
            "file": write_map(tmp_path / f"{k}.fits.gz", sky_columns(sky, k)).name,
            "band": f"planck/{label}",
        }
        for k, label in enumerate(LABELS)
    ]
    arguments = (
        "fit",
        write_run_file(tmp_path / "run.toml", *channels, fwhm="8 deg"),
        "--zarr",
        tmp_path / "out.zarr",
    )
    run(*arguments)
    whole = lildask.open_fit(tmp_path / "out.zarr").compute()
    (tmp_path / "out.zarr" / "cmb" / "c" / "4").unlink()
    output = run(*arguments, "--resume", environment=processes.ANOTHER_INTERPRETER)
    assert "11 of 12 chunks were there already" in output
    assert_same(lildask.open_fit(tmp_path / "out.zarr"), whole)
