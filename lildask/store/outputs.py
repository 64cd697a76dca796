"""Decide where a write may go, so that it never costs the user anything they had."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lildask.errors import LildaskError
from lildask.store.location import Location
from lildask.store.locks import is_lock, locked
from lildask.store.read import RESUMABLE, staging_for
from lildask.store.root import ROOT, check_format, read_attrs

_LITTER = (".DS_Store", ".partial")


@dataclass(frozen=True)
class Destination:
    """`work` is written to, and then takes the place of `final` if it is somewhere else."""

    final: Location
    work: Location
    earlier: dict[str, Any] | None  # the attributes of the run to resume

    def publish(self) -> None:
        if self.work == self.final:
            return
        assert self.final.local and self.work.local
        old = Path(f"{self.final.address}.lildask-old")
        if self.final.local.exists():
            shutil.rmtree(old, ignore_errors=True)
            self.final.local.rename(old)
        self.work.local.rename(self.final.local)
        shutil.rmtree(old, ignore_errors=True)


def check_destination(
    final: Location, sources: Sequence[str], *, overwrite: bool, resume: bool
) -> dict[str, Any] | None:
    """Refuse what must not be written. Returns the attributes of the store that is there."""
    for source in sources:
        pair = sorted((f"{final}/", f"{source}/"), key=len)
        if pair[1].startswith(pair[0]):
            raise LildaskError(
                f"Cannot write {final}: {source} is an input of this run. Choose another path."
            )
    if final.is_on_web:
        raise LildaskError(f"Cannot write {final}: HTTP is for reading. Choose another path.")
    if final.local and final.local.is_file():
        raise LildaskError(f"{final} is a file, not a lildask store, and is never replaced.")
    attrs = read_attrs(final)
    if attrs is None:
        if not _is_empty(final):
            raise LildaskError(
                f"{final} exists and is not a lildask store, so it is never replaced. "
                "Choose another path."
            )
        return None
    if not (overwrite or resume):
        unfinished = not attrs["complete"] and attrs.get("kind") in RESUMABLE
        cure = "--resume to finish it, or --overwrite" if unfinished else "--overwrite"
        raise LildaskError(
            f"{final} exists already. Pass {cure} to replace it (in Python, overwrite=True)."
        )
    check_format(final, attrs)
    if overwrite and (foreign := _foreign_files(final)):
        raise LildaskError(
            f"{final} holds files that lildask did not write, such as {foreign[0]}. "
            "Move them out before replacing the store."
        )
    return attrs


@contextmanager
def claim(
    final: Location, sources: Sequence[str], *, overwrite: bool, resume: bool
) -> Iterator[Destination]:
    """Hold the right to write `final`. With both switches, an unfinished replacement goes on."""
    if final.local is None:  # the lock lies inside, and must not be put in what is another's
        check_destination(final, sources, overwrite=False, resume=True)
    with locked(final):
        attrs = check_destination(final, sources, overwrite=overwrite, resume=resume)
        if final.local is None:
            # A store without a fingerprint was being cleared, and may hold chunks of the old run.
            goes_on = attrs and resume and not (overwrite and attrs["complete"])
            goes_on = goes_on and attrs and attrs.get("fingerprint")
            if attrs and not goes_on:
                check_destination(final, sources, overwrite=True, resume=True)
            yield Destination(final, final, attrs if goes_on else None)
            return
        staging = staging_for(final)
        staged = check_destination(staging, sources, overwrite=True, resume=True)
        if resume and staged:
            if attrs:
                check_destination(final, sources, overwrite=True, resume=True)
            yield Destination(final, staging, staged)
        elif resume and attrs and not (overwrite and attrs["complete"]):
            yield Destination(final, final, attrs)
        else:
            with staging.explaining("clear"):
                _discard(staging)
            yield Destination(final, staging if attrs else final, None)


def _discard(location: Location) -> None:
    """Remove a local store, its root last: until then it is still known to be ours."""
    if location.local and location.local.exists():
        location.remove(sorted(location.listing(), key=lambda name: name == ROOT))
        shutil.rmtree(location.local)


def _is_empty(location: Location) -> bool:
    with location.explaining("read"):
        if location.local:
            names = (p.name for p in location.local.iterdir()) if location.local.exists() else ()
            return all(name.endswith(_LITTER) for name in names)
        return all(map(is_lock, location.listing()))


def _foreign_files(location: Location) -> list[str]:
    with location.explaining("read"):
        names = location.listing()

    def is_ours(name: str) -> bool:
        _, _, inside = name.partition("/")
        is_litter = name.endswith(_LITTER) or is_lock(name)
        return is_litter or ROOT in (name, inside) or inside.partition("/")[0] == "c"

    return sorted(name for name in names if not is_ours(name))
