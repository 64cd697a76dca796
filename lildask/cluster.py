"""Start a local `distributed` cluster, or join one, and compute on it showing progress."""

import ctypes
import itertools
import logging
import os
import platform
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.comm.addressing import parse_address, parse_host_port
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from tornado import web

from lildask.compute import fusion, workers
from lildask.errors import LildaskError
from lildask.store.location import redact

LOOPBACK = "127.0.0.1"
#: The kernel and the codec release the GIL, but the rest of a task does not.
THREADS_PER_PROCESS = 4
#: Seconds between looks at the results, and between attempts to reach a scheduler.
_POLL, _RETRY = 0.05, 0.5
#: With fewer results than this, their count says nothing of progress.
_FEW = 3
#: Seconds between lines of progress in a log. They grow with the time that has passed.
_SHORTEST_GAP, _LONGEST_GAP = 5.0, 60.0
#: Bytes of freed memory that glibc keeps for the next chunk, and `mallopt`'s name for that.
_TOP_PAD, _M_TOP_PAD = 2**26, -2
_CONFIG = {
    # The profiler takes the GIL a hundred times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


@dataclass
class Cluster:
    """A connection, for the length of one command."""

    client: distributed.Client
    console: Console
    _is_idle: bool = False
    _stated: float = 0.0

    def compute(self, label: str, *collections: Any) -> tuple[Any, ...]:
        """`dask.compute`, showing progress, and failing clearly if the cluster does."""
        with self._guarded(collections):
            futures, repack = workers.submit(self.client, *collections)
            self._watch(label, futures)
            return repack(self.client.gather(futures))

    def runner(self, label: str) -> Callable[..., tuple[Any, ...]]:
        """A `dask.compute` whose first argument, dask arrays, is run only for its effects."""

        def run(tasks: Any, *wanted: Any) -> tuple[Any, ...]:
            with self._guarded(tasks, wanted):
                effects, *results = dask.persist(tasks, *wanted, scheduler=self.client)
                self._watch(label, distributed.futures_of(effects))
                return None, *dask.compute(*results, scheduler=self.client)

        return run

    @contextmanager
    def _guarded(self, *lazy: Any) -> Iterator[None]:
        with workers.guarded(*lazy):
            if (need := workers.memory_needed(lazy)) and need.size > self._stated:
                self._stated = need.size
                self.console.print(f"{need} Each further thread may take as much again.")
            yield

    def _watch(self, label: str, futures: list[Any]) -> None:
        pending, checked = futures, time.monotonic()
        with _progress(self.console, label, len(futures)) as show:
            try:
                while pending := [future for future in pending if not self._is_done(future)]:
                    show(len(futures) - len(pending))
                    time.sleep(_POLL)
                    if time.monotonic() - checked > 5 and self.client.cluster is None:
                        checked = time.monotonic()
                        self._note_if_idle()
            except BaseException:
                if self.client.status == "running":
                    self.client.cancel(futures)
                raise
            show(len(futures))

    def _is_done(self, future: Any) -> bool:
        if self.client.status != "running" or future.status == "cancelled":
            raise ConnectionError
        if future.status == "error":
            future.result()
        return future.status == "finished"

    def _note_if_idle(self) -> None:
        was_idle, self._is_idle = self._is_idle, not self.client.nthreads()
        if self._is_idle and not was_idle:
            self.console.print("Waiting for a worker to join the scheduler...")


@contextmanager
def _progress(console: Console, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of tasks that are done."""
    if not console.is_terminal:
        yield ProgressLines(console.print, label, total)
        return
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=total < _FEW, refresh_per_second=2) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


class ProgressLines:
    """Progress for a log: a plain line now and then, with the time that is left."""

    def __init__(
        self,
        say: Callable[[str], None],
        label: str,
        total: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.say, self.label, self.total, self.clock = say, label, total, clock
        self.began, self.due = clock(), _SHORTEST_GAP
        self.first: tuple[float, int] | None = None

    def __call__(self, done: int) -> None:
        elapsed = self.clock() - self.began
        # The pace is taken from the first result on. Before it, workers start and compile.
        if done and self.first is None:
            self.first = elapsed, done
        if elapsed < self.due and (done < self.total or self.total < _FEW):
            return
        self.due = elapsed + min(max(elapsed / 4, _SHORTEST_GAP), _LONGEST_GAP)
        count = f"{done}/{self.total}" if self.total >= _FEW else "running"
        line = f"{self.label}: {count} after {_duration(elapsed)}"
        if self.first and self.total >= _FEW and self.first[1] < done < self.total:
            each = (elapsed - self.first[0]) / (done - self.first[1])
            line += f", about {_duration(each * (self.total - done))} left"
        self.say(line)


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@contextmanager
def connect(
    console: Console, *, scheduler: str | None, scheduler_file: Path | None, cores: int | None
) -> Iterator[Cluster]:
    """Join the scheduler that is named, here or in dask's configuration, or else start one."""
    if scheduler and scheduler_file:
        raise LildaskError("Give either --scheduler or --scheduler-file, not both.")
    address = None if scheduler_file else scheduler or dask.config.get("scheduler-address", None)
    file = scheduler_file or (None if address else dask.config.get("scheduler-file", None))
    if cores and (address or file):
        raise LildaskError("--cores sizes a local cluster, but a scheduler is given.")
    # Its log repeats, with tracebacks, what is raised here.
    quiet = logging.INFO if os.environ.get("LILDASK_DEBUG") else logging.CRITICAL + 1
    logging.disable(quiet - 1)
    with dask.config.set(_CONFIG), ExitStack() as stack:
        if address or file:
            client = _join(console, address, file)
        else:
            client = distributed.Client(stack.enter_context(_start(cores or CPU_COUNT, quiet)))
        stack.enter_context(client)
        stack.enter_context(fusion.by_chunk())  # only now: workers are sent the settings
        where = redact(str(address or file or "this machine"))
        try:
            console.print(f"Dashboard: {client.dashboard_link}")
            cluster = Cluster(client, console)
            # There may be no worker yet: an adaptive cluster starts one when it has tasks.
            if client.cluster is None:
                cluster._note_if_idle()
                workers.check_versions(client)
            with workers.guarded():
                yield cluster
        except distributed.KilledWorker as error:
            workers.check_versions(client)
            raise LildaskError(
                f"Workers kept dying on task {error.task}, most likely for lack of memory. "
                "Give each more memory, or fewer threads."
            ) from None
        except LildaskError:
            raise
        except Exception as error:
            # A lost connection surfaces as many kinds of error, so ask what state it is in.
            if client.status == "running" and not isinstance(
                error, ConnectionError | distributed.comm.CommClosedError
            ):
                workers.check_versions(client)  # the cause may be a worker that joined later
                raise
            raise LildaskError(
                f"Lost the scheduler at {where}. Nothing unfinished is marked complete. When it "
                "is back, run the same command, with --resume for a fit."
            ) from None


def _keep_freed_memory() -> None:
    """Or each chunk's memory goes back to the system, to be faulted in again for the next."""
    if platform.libc_ver()[0] == "glibc" and "MALLOC_TOP_PAD_" not in os.environ:
        os.environ["MALLOC_TOP_PAD_"] = str(_TOP_PAD)  # for the workers' processes
        ctypes.CDLL(None).mallopt(_M_TOP_PAD, _TOP_PAD)


def _start(cores: int, log_level: int) -> Any:
    _keep_freed_memory()
    processes = -(-cores // THREADS_PER_PROCESS)
    cluster = distributed.LocalCluster(
        n_workers=processes,
        threads_per_worker=-(-cores // processes),
        processes=processes > 1,
        protocol="tcp://",
        host=LOOPBACK,
        # Left to itself, each of these listens on every interface.
        dashboard_address=f"{LOOPBACK}:8787",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        silence_logs=log_level,
    )
    cluster.scheduler.http_application.add_application(
        web.Application([(r".*", _FirstVisit, {"scheduler": cluster.scheduler})])
    )
    return cluster


class _FirstVisit(web.RequestHandler):
    """Builds the dashboard when someone asks for it. That would slow every start by a fifth."""

    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        from distributed.dashboard.scheduler import connect as add_dashboard

        routes = self.scheduler.http_application
        if self.application in routes.applications:
            routes.applications.remove(self.application)
            add_dashboard(routes, self.scheduler.http_server, self.scheduler)
        self.redirect("/" + self.request.path.lstrip("/\\"))


def _join(console: Console, address: str | None, file: Path | str | None) -> distributed.Client:
    if file and not Path(file).is_file():
        raise LildaskError(f"The scheduler file {file} does not exist. Is the scheduler running?")
    try:
        if address:
            _wait_for_port(console, address)
        return distributed.Client(address, scheduler_file=file and str(file))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise LildaskError(
            f"Cannot reach a dask scheduler at {redact(str(address or file))}: "
            f"{redact(str(error)).rstrip('.')}. Check the address, and that it is running."
        ) from None


def _wait_for_port(console: Console, address: str) -> None:
    """For dask's time to connect. dask itself waits in silence, and doubles each of its sleeps."""
    scheme, place = parse_address(address)
    if scheme not in ("tcp", "tls"):
        return
    patience = workers.time_to_connect()
    deadline = time.monotonic() + patience
    for attempt in itertools.count():
        try:
            socket.create_connection(parse_host_port(place), min(patience, _RETRY * 10)).close()
            return
        except OSError:
            if time.monotonic() > deadline:
                raise
        if attempt == 0:
            console.print(f"Waiting up to {patience:g} s for a scheduler at {redact(address)}...")
        time.sleep(_RETRY)
