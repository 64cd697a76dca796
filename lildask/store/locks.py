"""One writer at a time, in such a way that a killed run blocks no other."""

import errno
import fcntl
import json
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from lildask.errors import LildaskError
from lildask.store.location import Location

_PREFIX = ".lildask-lock-"
#: Seconds between a writer's signs of life, and without one before it is taken for dead.
HEARTBEAT, SILENCE = 3.0, 30.0
_RELEASED = b"{}"


def is_lock(name: str) -> bool:
    """Whether a file inside a store is a lock, or a draft of one."""
    return name.lstrip(".").startswith(_PREFIX.lstrip("."))


@contextmanager
def locked(store: Location) -> Iterator[None]:
    """Hold the right to write `store`, or refuse at once."""
    with ExitStack() as held:
        with store.explaining("write"):
            if store.local is None:
                held.enter_context(_Beacons(store, store, _PREFIX).held())
            elif not held.enter_context(_flock(store)):
                # Beside the store, which is renamed when it is replaced.
                folder = Location(str(store.local.parent))
                held.enter_context(_Beacons(store, folder, f".{store.name}.lock-").held())
        yield


def _busy(store: Location, holder: str = "") -> LildaskError:
    return LildaskError(f"Another run{holder} is writing {store}. Wait for it, or stop it.")


@contextmanager
def _flock(store: Location) -> Iterator[bool]:
    """The system's lock, which it drops when a process dies. False where there is none."""
    path = Path(store.address).with_name(f".{store.name}.lock")
    store.make_parent()
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            has_flock = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _busy(store) from None
            has_flock = False  # each file system has an errno of its own for this
        # A run that was just ending may have deleted the file, and a third made it anew.
        is_still_there = path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))
        if has_flock and not is_still_there:
            raise _busy(store)
        try:
            yield has_flock
        finally:
            with suppress(OSError):
                path.unlink()


@dataclass(frozen=True)
class _Beacons:
    """A lock as a numbered file in `folder`, made only if it is new, and rewritten while held.

    A dead writer's lock is passed by taking the next number, which again only one run can do.
    """

    store: Location
    folder: Location
    prefix: str

    @contextmanager
    def held(self) -> Iterator[None]:
        self.folder.make_folder()
        dead = self._dead()
        numbers = (int(own.removeprefix(self.prefix)) for own in dead)
        name = f"{self.prefix}{max(numbers, default=0) + 1}"
        if not self.folder.create(name, _sign_of_life()):
            raise _busy(self.store)
        done = threading.Event()
        heart = threading.Thread(target=self._beat, args=(name, done), daemon=True)
        heart.start()
        passed: list[str] = []
        try:
            # Numbers start again once a run has cleared up, so another may hold a lower one.
            if any(dead.get(own) != text for own, text in self._present(but=name).items()):
                raise _busy(self.store)
            passed = list(dead)
            yield
        finally:
            done.set()
            heart.join()
            self._release([*passed, name])

    def _beat(self, name: str, done: threading.Event) -> None:
        while not done.wait(HEARTBEAT):
            with suppress(Exception):  # the run's own writes will report a failure of the storage
                self.folder.write(name, [_sign_of_life()])

    def _release(self, names: list[str]) -> None:
        with suppress(Exception):  # a lock that is left behind falls silent
            try:
                self.folder.remove(names)
            except (OSError, LildaskError):
                for name in names:
                    self.folder.write(name, [_RELEASED])

    def _present(self, but: str = "") -> dict[str, bytes]:
        pattern = re.compile(rf"{re.escape(self.prefix)}\d+")
        names = (name for name in self.folder.names() if pattern.fullmatch(name) and name != but)
        return {name: text for name in names if (text := self.folder.read(name)) is not None}

    def _dead(self) -> dict[str, bytes]:
        """The locks that are there, once all are known to be dead. No two clocks are compared."""
        locks, deadline = self._present(), time.monotonic() + SILENCE
        for name, text in locks.items():
            holder = _holder(text)
            while text != _RELEASED and (is_alive := _is_alive(holder)) is not False:
                now = self.folder.read(name)
                if now in (None, _RELEASED):
                    return self._dead()
                if is_alive or now != text:
                    who = f", process {holder['process']} on {holder['host']}," if holder else ""
                    raise _busy(self.store, who)
                if time.monotonic() > deadline:
                    break
                time.sleep(HEARTBEAT / 6)
        return locks


def _sign_of_life() -> bytes:
    holder = {
        "host": socket.gethostname(),
        "system": _system(),
        "process": os.getpid(),
        "started": psutil.Process().create_time(),
        "beat": uuid.uuid4().hex,
    }
    return json.dumps(holder).encode()


def _holder(text: bytes) -> dict[str, Any]:
    """Nothing for a lock whose file is made but not yet written."""
    try:
        return dict(json.loads(text))
    except ValueError:
        return {}


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """None for a process of another machine or container."""
    if holder.get("system") is None or holder["system"] != _system():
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
