"""One writer at a time, in such a way that a killed run blocks no other."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import psutil

from lildask.errors import LildaskError
from lildask.store.location import Location

_PREFIX = ".lildask-lock-"
#: Seconds between a writer's signs of life, and without one before it is taken for dead.
HEARTBEAT, SILENCE = 3.0, 30.0
_RELEASED = b"{}"


def is_lock(name: str) -> bool:
    return name.startswith(_PREFIX)


@contextmanager
def locked(location: Location) -> Iterator[None]:
    with _file_lock(location) if location.local else _object_lock(location):
        yield


def _busy(location: Location, holder: str = "") -> LildaskError:
    return LildaskError(f"Another run{holder} is writing {location}. Wait for it, or stop it.")


@contextmanager
def _file_lock(location: Location) -> Iterator[None]:
    """The system drops the lock when its process dies."""
    assert location.local
    path = location.local.with_name(f".{location.local.name}.lock")
    lock = filelock.FileLock(path, blocking=False)
    with location.explaining("write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise _busy(location) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def _object_lock(location: Location) -> Iterator[None]:
    """A numbered object in the store, made by a conditional write, and rewritten while it is held.

    A dead writer's lock is passed by taking the next number, which again only one run can do.
    """
    holder = {"host": socket.gethostname(), "system": _system(), "process": os.getpid()}
    holder["started"] = psutil.Process().create_time()

    def sign() -> bytes:
        return json.dumps(holder | {"beat": uuid.uuid4().hex}).encode()

    def beat() -> None:
        while not done.wait(HEARTBEAT):
            with suppress(Exception):  # the run's own writes will report a failure of the storage
                location.write(name, [sign()])

    with location.explaining("write"):
        location.make_folder()
        dead = _dead_locks(location)
        numbers = (int(own.removeprefix(_PREFIX)) for own in dead)
        name = f"{_PREFIX}{max(numbers, default=0) + 1}"
        if not location.create(name, sign()):
            raise _busy(location)
    done, heart = threading.Event(), threading.Thread(target=beat, daemon=True)
    heart.start()
    passed: list[str] = []
    try:
        with location.explaining("write"):
            # Numbers start again once a run has cleared up, so another may hold a lower one.
            if any(dead.get(own) != text for own, text in _locks(location).items() if own != name):
                raise _busy(location)
        passed = list(dead)
        yield
    finally:
        done.set()
        heart.join()
        _release(location, [*passed, name])


def _release(location: Location, names: list[str]) -> None:
    with suppress(Exception):  # a lock that is left behind falls silent
        try:
            location.remove(names)
        except (OSError, LildaskError):
            for name in names:
                location.write(name, [_RELEASED])


def _locks(location: Location) -> dict[str, bytes]:
    names = (name for name in location.names() if is_lock(name))
    return {name: text for name in names if (text := location.read(name)) is not None}


def _dead_locks(location: Location) -> dict[str, bytes]:
    """The locks that are there, once all are known to be dead. No two clocks are compared."""
    locks, deadline = _locks(location), time.monotonic() + SILENCE
    for name, text in locks.items():
        holder = json.loads(text)
        while holder and (is_alive := _is_alive(holder)) is not False:
            now = location.read(name)
            if now in (None, _RELEASED):
                return _dead_locks(location)
            if is_alive or now != text:
                raise _busy(location, f", process {holder['process']} on {holder['host']},")
            if time.monotonic() > deadline:
                break
            time.sleep(HEARTBEAT / 6)
    return locks


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """None for a process of another machine or container."""
    if holder["system"] is None or holder["system"] != _system():
        return None
    try:
        process = psutil.Process(holder["process"])
        is_same = abs(process.create_time() - holder["started"]) < 2
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False if psutil.pid_exists(holder["process"]) is False else None


def _system() -> str | None:
    """What is the same for just those processes that can see one another."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return None
