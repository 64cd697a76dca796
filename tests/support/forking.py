"""Programs that start as forks of a process which has imported the heavy libraries already.

Those imports are most of a small command's time. lildask itself is imported anew in each fork.
"""

import multiprocessing
import os
import runpy
import signal
import sys

import dask

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *("astropy.io.fits", "astropy.units", "dask.array", "distributed", "healpy", "numba"),
        *("matplotlib.figure", "pydantic", "pytest", "scipy.stats", "typer", "xarray", "zarr"),
    ]
)


def can_fork(environment):
    """Other variables may be read by an import, or by the interpreter as it starts."""
    return all(name.startswith(("AWS_", "DASK_")) for name in environment)


class Fork:
    """`python -m module arguments`, with its output in the file `log`. It acts like a Popen."""

    def __init__(self, module, arguments, log, environment, cwd=None):
        given = module, arguments, log.absolute(), environment, cwd or "."
        self._process = _CONTEXT.Process(target=_run_module, args=given)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, seconds=None):
        self._process.join(seconds)
        assert self.poll() is not None, "the process did not end"
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _run_module(module, arguments, log, environment, cwd):
    stream = os.open(log, os.O_WRONLY | os.O_APPEND)
    for standard in (sys.stdout, sys.stderr):
        os.dup2(stream, standard.fileno())
        standard.reconfigure(line_buffering=True)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    dask.config.refresh()
    # A shell's background jobs ignore SIGINT, and their children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__")
