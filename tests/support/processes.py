"""The command line and dask's own programs, as processes on loopback."""

import json
import logging
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import distributed
import pytest

from tests.support.forking import Fork, can_fork

ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONUNBUFFERED": "1",
}
#: Forks share their seed of hashes. With this a command gets an interpreter and a seed of its own.
ANOTHER_INTERPRETER = {"PYTHONHASHSEED": "1"}
_DASK = sys.executable, "-m", "dask"


def command(*arguments):
    return [sys.executable, "-m", "lildask", *map(str, arguments)]


def run(*arguments, status=0, environment=None, cwd=None):
    """The output of a lildask command that ends with `status`, and without a traceback."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        with started(command(*arguments), log, environment, cwd) as process:
            found = process.wait(400)
        output = log.read_text()
    assert found == status, output
    assert "Traceback" not in output
    return output


@contextmanager
def started(arguments, log, environment=None, cwd=None):
    """A process whose output goes to the file `log`, and that is ended on leaving."""
    words, variables = list(map(str, arguments)), ENVIRONMENT | (environment or {})
    with log.open("w") as stream:
        if words[:2] == [sys.executable, "-m"] and can_fork(environment or {}):
            process = Fork(words[2], words[3:], log, variables, cwd)
        else:
            process = subprocess.Popen(words, stdout=stream, stderr=stream, env=variables, cwd=cwd)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(condition, seconds=200, pause=0.005):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(pause)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def scheduler(folder):
    """Yields the process and its address. Its scheduler file is `folder`/scheduler.json."""
    file = folder / "scheduler.json"
    file.unlink(missing_ok=True)
    listening = [
        "--host",
        "127.0.0.1",
        "--port",
        0,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    with started(
        [*_DASK, "scheduler", *listening, "--scheduler-file", file], folder / "scheduler.log"
    ) as process:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield process, json.loads(file.read_text())["address"]


def worker(address, log, environment=None, prefix=()):
    listening = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    arguments = [*prefix, *_DASK, "worker", address, *listening, "--nthreads", 1, "--no-nanny"]
    return started(arguments, log, environment, cwd=log.parent)


def in_process(n_workers, **options):
    """A cluster whose scheduler and workers are all in this process."""
    listening = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        silence_logs=logging.CRITICAL,
        **listening,
        **options,
    )


def with_mount(folder, size="2m"):
    """A command prefix that sees `folder` as a small empty file system. Skips if none can."""
    mount = f'mount -t tmpfs -o size={size} none {shlex.quote(str(folder))} && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "-"]
    try:
        subprocess.run([*prefix, "true"], check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system does not let a process mount a file system of its own")
    return prefix


def chunks_written(store):
    return len(list(store.glob("flags/c/*")))
