"""Check that the workers can do a job: before it starts, and while it runs."""

import asyncio
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.base import unpack_collections
from dask.utils import parse_timedelta

from lildask._version import __version__
from lildask.errors import LildaskError

#: Seconds that a worker has to answer a check.
_PATIENCE = 20.0
#: Seconds between looks at the workers, and for which a paused one may hold everything up.
_LOOK, _LONGEST_PAUSE = 1.0, 10.0
#: Bytes that a worker's interpreter and libraries take.
_AT_REST = 200e6
_ANNOTATION = "lildask_memory"


def current_client() -> Any:
    """The `distributed` Client that dask would compute on, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def time_to_connect() -> float:
    """Seconds, by dask's configuration."""
    return parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))


def submit(client: Any, *collections: Any) -> tuple[list[Any], Callable[..., tuple[Any, ...]]]:
    """Futures, and a function that arranges their results as `dask.compute` would."""
    lazy, repack = unpack_collections(*collections)
    return client.compute(lazy), repack


def ask_workers(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer, by its address. Workers may leave or fall silent at any time."""

    async def ask(address: str) -> dict[str, Any]:
        answer = client.run(function, *arguments, workers=[address], on_error="ignore")
        try:
            return await asyncio.wait_for(answer, _PATIENCE)
        except TimeoutError:
            return {}

    async def ask_all() -> list[dict[str, Any]]:
        return await asyncio.gather(*map(ask, await client.nthreads()))

    return {address: value for answer in client.sync(ask_all) for address, value in answer.items()}


def check_versions(client: Any) -> None:
    """The scheduler needs lildask too: it unpacks the graph."""
    installed = _version_probe()
    found = {f"Worker {name}": version for name, version in ask_workers(client, installed).items()}
    found["The scheduler"] = client.run_on_scheduler(installed)
    for who, version in found.items():
        if version != __version__:
            has = f"has lildask {version}" if version else "does not have lildask"
            raise LildaskError(f"{who} {has}. Install lildask {__version__} there, as here.")


def _version_probe() -> Callable[[], str | None]:
    # Nested, so that it is sent as code, to a process that may not be able to import it.
    def installed() -> str | None:
        try:
            import lildask
        except ImportError:
            return None
        return getattr(lildask, "__version__", None)

    return installed


class Need(NamedTuple):
    """The bytes that a worker must have to run the largest task of some `work`."""

    size: float
    work: str

    def __str__(self) -> str:
        return f"{self.work} needs whole maps, and about {_gigabytes(self.size)} on one worker."


def whole_maps(work: str, size: float) -> AbstractContextManager[None]:
    """Marks the tasks that are made inside as needing `size` bytes each, with their inputs.

    The mark stays in the graph, so `guarded` finds it in whatever is made from them. `work`
    starts a sentence: "Rebeaming".
    """
    return dask.annotate(**{_ANNOTATION: (float(size), work)})


def memory_needed(*lazy: Any) -> Need | None:
    """The largest need that `whole_maps` has marked in dask collections, if there is one."""
    marks = [
        layer.annotations[_ANNOTATION]
        for collection in unpack_collections(*lazy)[0]
        for layer in getattr(collection.__dask_graph__(), "layers", {}).values()
        if _ANNOTATION in (layer.annotations or ())
    ]
    if not marks:
        return None
    size, work = max(marks)
    return Need(size + _AT_REST, work)


@contextmanager
def guarded(*lazy: Any) -> Iterator[None]:
    """A context in which to compute `lazy`, where a lack of memory is an error and not a hang.

    Work that no worker has room for is refused on entering, or once the first workers join.
    """
    client, need = current_client(), memory_needed(*lazy)
    if client is None:
        _check_this_machine(need)
        yield
        return
    if problem := _too_small(need, _workers_of(client)):
        raise LildaskError(problem)
    watch = _Watch(client, need)
    watch.start()
    try:
        yield
    except Exception:
        if watch.problem:
            raise LildaskError(watch.problem) from None
        raise
    finally:
        watch.done.set()


def _check_this_machine(need: Need | None) -> None:
    if need is None or need.size < 2 * _AT_REST:  # not worth importing `distributed` for
        return
    from distributed.system import memory_limit

    if need.size > (limit := memory_limit()):
        raise LildaskError(
            f"{need} This machine has {_gigabytes(limit)}. Use a larger one, or a lower nside."
        )


def _workers_of(client: Any) -> dict[str, Any]:
    return client.sync(client.scheduler.identity, n_workers=-1)["workers"]


def _too_small(need: Need | None, workers: Mapping[str, Any]) -> str | None:
    limits = [worker["memory_limit"] or np.inf for worker in workers.values()]
    if need is None or not limits or need.size <= max(limits):
        return None
    return (
        f"{need} The largest has {_gigabytes(max(limits))}. Give the workers more memory, or use "
        "a lower nside. On one machine, --cores 4 or fewer gives one worker all of its memory."
    )


class _Watch(threading.Thread):
    """Cancels what the client has asked for since, if the workers cannot finish it."""

    def __init__(self, client: Any, need: Need | None) -> None:
        super().__init__(daemon=True)
        self.client, self.need = client, need
        self.earlier = set(client.futures)
        self.done = threading.Event()
        self.problem: str | None = None
        self.state: Any = None
        self.since = time.monotonic()

    def run(self) -> None:
        from distributed import Future

        while not self.done.wait(_LOOK):
            with suppress(Exception):  # a lost scheduler is reported by the work itself
                workers = _workers_of(self.client)
                asked = set(self.client.futures) - self.earlier
                problem = _too_small(self.need, workers) or self._stuck(workers)
                if problem and asked and not self.done.is_set():
                    self.problem = problem
                    self.client.cancel([Future(key, self.client) for key in asked])

    def _stuck(self, workers: Mapping[str, Any]) -> str | None:
        """dask pauses a worker that is short of memory, until a task ends or results go to disk."""
        paused = [address for address, own in workers.items() if own["status"] == "paused"]
        metrics = [worker["metrics"] for worker in workers.values()]
        state = [(own.get("task_counts", {}), own.get("spilled_bytes")) for own in metrics]
        is_running = any(counts.get("executing") for counts, _ in state)
        if not paused or is_running or state != self.state:
            self.state, self.since = state, time.monotonic()
        if time.monotonic() - self.since < _LONGEST_PAUSE:
            return None
        worker = workers[paused[0]]
        return (
            f"Worker {paused[0]} is paused for lack of memory, and nothing has run for "
            f"{_LONGEST_PAUSE:g} s. It holds {_gigabytes(worker['metrics']['memory'])} of its "
            f"{_gigabytes(worker['memory_limit'])}. Give it more memory, or fewer threads."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.2g} GB" if size < 1e10 else f"{size / 1e9:,.0f} GB"


#: Bytes: just under the largest block from which glibc's malloc learns.
_LARGE_BLOCK = 31 * 2**20


@cache
def reuse_freed_memory() -> None:
    """Once it has freed a large block, glibc keeps up to twice that much for later use.

    Any program that makes a large array has this effect. It changes no setting.
    """
    np.empty(_LARGE_BLOCK, np.uint8)
