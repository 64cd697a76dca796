"""The guard that every output passes, so that a run never costs the user anything they had.

An input is never replaced, and nothing else is without `overwrite`.
"""

import operator
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lildask.errors import LildaskError
from lildask.store.location import DRAFT, Location, PathLike, draft_name
from lildask.store.locks import is_lock, locked
from lildask.store.read import RESUMABLE, staging_for
from lildask.store.root import ROOT, check_format, read_attrs, read_root

_LITTER = (".DS_Store", DRAFT)


def inputs_of(*datasets: Any) -> list[str]:
    """Every file and store that these were made from. Anything but a Dataset or a map has none."""
    found = []
    for attrs in (getattr(dataset, "attrs", {}) for dataset in datasets):
        described = [*attrs.get("inputs", ()), attrs.get("run_file", {})]
        found += [*attrs.get("sources", ()), *(own["path"] for own in described if "path" in own)]
    return found


def check_spares(output: Location, inputs: Iterable[PathLike]) -> None:
    """Refuse to write over an input, over a folder that holds one, or into an input store."""
    for source in map(Location.of, inputs):
        if output.holds(source) or _lies_in_store(output, source):
            raise _is_an_input(output, source)


def check_folder(folder: Location, inputs: Iterable[PathLike]) -> None:
    """For files whose names are not known yet. Inputs may lie in the folder beside them."""
    for source in map(Location.of, inputs):
        if _lies_in_store(folder, source):
            raise _is_an_input(folder, source)
    _check_writable(folder / "file")
    with folder.explaining("write"):
        if folder.stat():
            raise LildaskError(f"{folder} is a file. Give the name of a folder.")
        folder.check_bucket()


def check_file(file: Location, inputs: Iterable[PathLike], *, overwrite: bool) -> None:
    """Refuse to replace a file unasked, or ever to replace an input or what is no plain file."""
    if file.local and file.local.is_dir():
        raise _folder_in_the_way(file)
    check_spares(file, inputs)
    _check_writable(file)
    if file.local and file.local.exists() and not file.local.is_file():
        raise LildaskError(f"{file} is a device or a pipe. Give the name of a file.")
    with file.explaining("write"):
        exists = file.stat() is not None
        if not exists and not file.local:
            if file.names():
                raise _folder_in_the_way(file)
            file.check_bucket()
    if exists and not overwrite:
        raise LildaskError(
            f"{file} exists already. Pass --overwrite (overwrite=True) to replace it."
        )


def write_file(
    file: Location, content: bytes, inputs: Iterable[PathLike] = (), *, overwrite: bool
) -> None:
    """Write a page, a table or a picture, whole or not at all."""
    check_file(file, inputs, overwrite=overwrite)
    with file.explaining("write"):
        file.make_parent()
        file.write("", [content])


def _lies_in_store(output: Location, source: Location) -> bool:
    """A folder of FITS files may take results, and a store may not."""
    if not source.holds(output):
        return False
    # An input is known without its keys, but those of the output are for the same place.
    return bool(read_root(Location(source.address, output.options)))


def _check_writable(output: Location) -> None:
    if output.is_on_web:
        raise LildaskError(f"Cannot write {output}: HTTP is for reading. Choose another path.")
    if output.cloud == "azure" and {"[", "]"} & set(output.address):
        # adlfs takes part of such a name for a host, and fails after it has written the file.
        raise LildaskError(f"Cannot write {output}: on Azure, choose a name without brackets.")
    if output.local is None:
        return
    with output.explaining("write"):
        output.local.exists()  # fails for a name that is too long
        folder = next(parent for parent in output.local.parents if parent.exists())
    if not folder.is_dir():
        raise LildaskError(f"Cannot write {output}: {folder} is a file, not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise LildaskError(f"Cannot write {output}: the folder {folder} is read-only for you.")


def _is_an_input(output: Location, source: Location) -> LildaskError:
    return LildaskError(
        f"Cannot write {output}: {source} is an input of this run. Choose another path."
    )


def _folder_in_the_way(file: Location) -> LildaskError:
    return LildaskError(f"{file} is a folder. Give the name of a file.")


@dataclass(frozen=True)
class Destination:
    """`work` is written to, and then takes the place of `final` if it is somewhere else."""

    final: Location
    work: Location
    resumes: bool = False
    #: Whether `work` holds an old store, which must be emptied first.
    is_occupied: bool = False

    def publish(self) -> None:
        if self.work == self.final:
            return
        assert self.final.local and self.work.local
        old = Path(draft_name(self.final.address))
        if self.final.local.exists():
            self.final.local.rename(old)
        self.work.local.rename(self.final.local)
        shutil.rmtree(old, ignore_errors=True)


def check_destination(
    final: Location, sources: Sequence[str], *, overwrite: bool, resume: bool
) -> dict[str, Any] | None:
    """Refuse what must not be written. Returns the attributes of the store that is there."""
    check_spares(final, sources)
    _check_writable(final)
    attrs = read_attrs(final)
    if attrs is None:
        with final.explaining("read"):
            _check_vacant(final)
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
        goes_on = bool(resume and attrs and not (overwrite and attrs["complete"]))
        if final.local is None:
            # A store without a fingerprint was being cleared, and may hold chunks of the old run.
            if goes_on and attrs and attrs.get("fingerprint"):
                yield Destination(final, final, resumes=True)
                return
            if attrs and not overwrite:
                check_destination(final, sources, overwrite=True, resume=True)
            yield Destination(final, final, is_occupied=attrs is not None)
            return
        staging = staging_for(final)
        staged = check_destination(staging, sources, overwrite=True, resume=True)
        if resume and staged:
            if attrs:
                check_destination(final, sources, overwrite=True, resume=True)
            yield Destination(final, staging, resumes=True)
        elif goes_on:
            yield Destination(final, final, resumes=True)
        else:
            with staging.explaining("clear"):
                _discard(staging)
            yield Destination(final, staging if attrs else final)


def _discard(location: Location) -> None:
    """Remove a local store, its root last: until then it is still known to be ours."""
    if location.local and location.local.exists():
        location.remove(sorted(location.listing(), key=lambda name: name == ROOT))
        shutil.rmtree(location.local)


def _check_vacant(store: Location) -> None:
    names = store.names()
    foreign = [name for name in names if not (name.endswith(_LITTER) or is_lock(name))]
    # Some servers go on listing a folder for a while after its last object is deleted.
    if any(not store.is_in_bucket or (store / name).has_object() for name in foreign):
        raise LildaskError(
            f"{store} exists and is not a lildask store, so it is never replaced. "
            "Choose another path."
        )
    if not names:
        found, _ = store.each(operator.call, (store.stat, store.check_bucket))
        if found:
            raise LildaskError(f"{store} is a file, not a lildask store, and is never replaced.")


def _foreign_files(location: Location) -> list[str]:
    with location.explaining("read"):
        names = location.listing()

    def is_ours(name: str) -> bool:
        _, _, inside = name.partition("/")
        is_litter = name.endswith(_LITTER) or is_lock(name)
        return is_litter or ROOT in (name, inside) or inside.partition("/")[0] == "c"

    return sorted(name for name in names if not is_ours(name))
