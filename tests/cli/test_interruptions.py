"""However a run is stopped, its store is refused, and resumes to the values of an unbroken run."""

import shlex
import signal
import subprocess

import pytest

import lildask
from tests import processes
from tests.processes import chunks_written, run
from tests.skies import assert_same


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
    # A shell's background jobs ignore SIGINT, and their children would inherit that.
    listen = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with processes.started(
        processes.command("fit", slow_maps.path, "--zarr", store), tmp_path / "log", **listen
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
