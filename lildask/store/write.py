"""Write a Dataset to a Zarr store, one task a chunk, and mark it complete last; or resume that."""

import json
import operator
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from lildask._version import __version__
from lildask.compute import blocks, fusion, workers
from lildask.compute.blocks import task_word
from lildask.compute.graph import Graph
from lildask.errors import LildaskError
from lildask.store.chunks import REALIZATION, ChunkFiles, Index, Layout
from lildask.store.location import DRAFT, Listing, Location, PathLike
from lildask.store.locks import is_lock
from lildask.store.outputs import Destination, claim
from lildask.store.root import (
    LEASE,
    ROOT,
    Edition,
    is_sealed,
    read_metadata,
    read_root,
    seal_of,
    write_root,
)
from lildask.store.worker_access import check_reach

#: What a resumed run is compared by, to say what changed. The fingerprint decides.
_COMPARED = {
    "lildask_version": "the version of lildask",
    "format_version": "the format of stores",
    "settings": "the settings",
    "model": "the model",
    "bands": "the bands",
    "nside": "the nside",
}
_START_AGAIN = "Pass --overwrite in place of --resume to start again."


@dataclass(frozen=True)
class Remainder:
    """Chunks along the layout's axis, and single chunks of the other lazy variables."""

    together: list[int]
    apart: list[tuple[str, Index]]

    def __bool__(self) -> bool:
        return bool(self.together or self.apart)


def whole_job(layout: Layout) -> Remainder:
    lazy = {name: own.data for name, own in layout.variables.items() if own.chunks is not None}
    along = layout.along_axis
    apart = [
        (n, index) for n, a in lazy.items() if n not in along for index in np.ndindex(a.numblocks)
    ]
    return Remainder(list(range(lazy[along[0]].numblocks[-1])), apart)


@dataclass(frozen=True)
class EarlierRun:
    """What a store holds when it is resumed."""

    location: Location
    attrs: dict[str, Any]
    listing: Listing
    #: Of the arrays that are to be written, where it can be read.
    metadata: dict[str, Any]

    @classmethod
    def found_in(cls, location: Location, layout: Layout) -> "EarlierRun":
        root = read_root(location)
        with location.explaining("read"):
            listing = location.listing()
        metadata = {}
        for name, text in read_metadata(location, root, listing, layout.variables).items():
            with suppress(ValueError):  # it is written again
                metadata[name] = json.loads(text)
        return cls(location, root["attributes"], listing, metadata)

    def refusal(self, layout: Layout) -> str | None:
        """Why `layout` cannot go on from here, if it cannot."""
        if self.attrs.get("fingerprint") != layout.attrs["fingerprint"]:
            changed = [
                label
                for key, label in _COMPARED.items()
                if self.attrs.get(key) != layout.attrs.get(key)
            ]
            return (
                f"{' and '.join(changed) or 'the inputs'} changed since it was started. (Another "
                f"order, a selection, an edit or an array in memory counts.) {_START_AGAIN}"
            )
        for name, own in layout.files(self.location).items():
            is_time = layout.variables[name].dtype.kind in "Mm"
            if own.compressed and not is_time and not self._is_encoded_like(own):
                return f"another program has saved it since. {_START_AGAIN}"
        asked = layout.variables[layout.along_axis[0]].shape[-1]
        if layout.axis == REALIZATION and (held := self._last_realization(layout) + 1) > asked:
            return (
                f"it holds {held} realizations already, which is more than {asked}. "
                f"Ask for {held} or more."
            )
        return None

    def _is_encoded_like(self, own: ChunkFiles) -> bool:
        try:
            edition = Edition(own.location, "")
            stored = ChunkFiles.described_by(self.metadata[own.name], own.name, edition)
        except (ValueError, KeyError, TypeError):
            return True  # it is written again
        return stored is not None and replace(stored, shape=own.shape, edition=None) == own

    def _last_realization(self, layout: Layout) -> int:
        """By the files, since an unfinished store may have been laid out for more."""
        folders = tuple(f"{name}/c/" for name in layout.along_axis)
        positions = (key.rpartition("/")[2] for key in self.listing if key.startswith(folders))
        return max((int(own) for own in positions if own.isdecimal()), default=-1)

    def remainder(self, layout: Layout) -> Remainder:
        """The chunks that are missing or fail their checksum. The workers read the others."""
        job, files = whole_job(layout), layout.files(self.location)
        together = [files[name] for name in layout.along_axis]
        parts = [[(own, own.along_last(position)) for own in together] for position in job.together]
        parts += [[(files[name], index)] for name, index in job.apart]
        sound = [all(own.key(index) in self.listing for own, index in part) for part in parts]
        there = [k for k, is_there in enumerate(sound) if is_there]
        if there and not is_sealed(self.location, self.attrs, self.listing):
            graph = Graph(uuid.uuid4().hex)
            keys = [graph.add("verify", partial(_verify, parts[k])) for k in there]
            checked = graph.array(f"verified-{graph.token}", keys, (len(keys),), bool).compute()
            for k, is_sound in zip(there, checked, strict=True):
                sound[k] = is_sound
        verdicts = iter(sound)
        positions = [position for position in job.together if not next(verdicts)]
        return Remainder(positions, [chunk for chunk in job.apart if not next(verdicts)])

    def is_finished_as(self, layout: Layout) -> bool:
        """Whether all but the lazy variables' chunks is just what this run would leave."""
        files, stated = layout.files(self.location), layout.attrs | {"complete": True}
        keys = (self.attrs.keys() | stated.keys()) - {"created", "seal"}
        if any(self.attrs.get(key) != stated.get(key) for key in keys):
            return False
        if self.metadata != layout.metadata(files):
            return False
        small = [(own, at) for own in files.values() if not own.compressed for at in own.indices()]
        return is_sealed(self.location, self.attrs, self.listing) or bool(_verify(small)[0])


def _verify(chunks: Sequence[tuple[ChunkFiles, Index]]) -> Any:
    """An array of one boolean, as a task returns it."""
    checks = [partial(own.is_sound, index) for own, index in chunks]
    return np.array([not chunks or all(chunks[0][0].location.each(operator.call, checks))])


class Written(NamedTuple):
    """Of the store's `count` chunks, `computed` were not there yet."""

    computed: int
    count: int  # type: ignore[assignment]
    alongside: Any = None


def write(
    dataset: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a Dataset into a Zarr store, on the current dask scheduler.

    Parameters
    ----------
    dataset
        Maps, a fit, a mask or a forecast. Variables and coordinates that you added are kept.
    path
        A local path or an fsspec URL, which the workers can reach too.
    overwrite
        Replace a lildask store. A local one stays whole until its replacement is finished.
    resume
        Compute only the chunks that an earlier, identical run left out, or that are damaged.
        A forecast with more realizations than its store extends it.
    storage_options
        For fsspec. They go to the workers, and never into the store.
    """
    location = Location.of(path, storage_options)
    write_store(dataset, location, overwrite=overwrite, resume=resume, run=dask.compute)


def write_store(
    dataset: xr.Dataset,
    location: Location,
    *,
    overwrite: bool,
    resume: bool,
    run: Callable[..., Any],
    alongside: Any = None,
) -> Written:
    """`write`, where `run` does the work of `dask.compute`.

    `alongside`, a lazy reduction of `dataset`, is computed in the same pass, unless some chunks
    are there already.
    """
    layout = Layout.of(dataset)
    sources = dataset.attrs.get("sources", [])
    with (
        workers.guarded(dataset),
        claim(location, sources, overwrite=overwrite, resume=resume) as destination,
    ):
        work = destination.work
        files, todo = layout.files(work), whole_job(layout)
        count = len(todo.together)
        earlier = EarlierRun.found_in(work, layout) if destination.resumes else None
        if earlier and (refusal := earlier.refusal(layout)):
            raise LildaskError(f"Cannot resume {location}: {refusal}")
        check_reach(sources, location)
        if earlier:
            todo = earlier.remainder(layout)
            if not todo and earlier.is_finished_as(layout):
                destination.publish()
                return Written(0, count)
        with work.explaining("write"):
            if destination.is_occupied:
                _clear(work, layout.attrs)
            _lay_out(layout, work)
        wanted = alongside if len(todo.together) == count else None
        try:
            with fusion.by_chunk():
                found = run(write_tasks(layout, files, todo), wanted)[1] if todo else None
        except LildaskError as error:
            raise LildaskError(f"{error} {_state_after_failure(destination)}") from None
        with work.explaining("write"):
            _finish(layout, work)
            destination.publish()
    return Written(len(todo.together), count, found)


def _clear(work: Location, attrs: Mapping[str, Any]) -> None:
    """Empty a store that is replaced in place. Until that is done, no run can resume it."""
    old = {name for name in work.listing() if name != ROOT and not is_lock(name)}
    if not old:
        return
    root = work.read(ROOT)
    write_root(work, {**attrs, "fingerprint": None})
    began = time.monotonic()
    try:
        with work.explaining("clear"):
            work.remove(sorted(old))
    except LildaskError as error:
        if root is None or not old <= work.listing().keys():
            raise LildaskError(f"{error} The store is left unfinished.") from None
        work.write(ROOT, [root])
        raise LildaskError(f"{error} The old store is unchanged.") from None
    # Whoever still uses the old store looks at its root again within this time.
    time.sleep(max(began + LEASE - time.monotonic(), 0))


def _lay_out(layout: Layout, work: Location) -> None:
    """The root comes first, so that whatever a crash leaves is known to be ours, and unfinished."""
    write_root(work, layout.attrs)
    files = layout.files(work)
    writes: list[Callable[[], None]] = []
    for name, metadata in layout.metadata(files).items():
        own, variable = files[name], layout.variables[name]
        for folder in {name} | {own.key(index).rpartition("/")[0] for index in own.indices()}:
            work.make_folder(folder)
        text = json.dumps(metadata, indent=1).encode()
        writes.append(partial(work.write, f"{name}/{ROOT}", [text]))
        if not own.compressed and variable.size:
            writes.append(partial(own.write, (0,) * variable.ndim, variable.values))
    work.each(operator.call, writes)


def write_tasks(layout: Layout, files: Mapping[str, ChunkFiles], todo: Remainder) -> list[Any]:
    """Lazy arrays whose chunks, once computed, have written `todo`."""
    names, kind = layout.along_axis, layout.attrs["kind"]
    arrays, together = [layout.variables[n].data for n in names], [files[n] for n in names]
    edition = Edition(together[0].location, layout.attrs["fingerprint"])
    # Never the same name twice: a scheduler would take the second write as done.
    token, tasks = uuid.uuid4().hex, []
    if todo.together:
        label = "fit-and-write" if kind == "fit" else f"write-{task_word(kind)}"
        task = partial(_write_together, together, edition, __version__)
        firsts = blocks.chunk_starts(arrays[0])
        every = blocks.per_chunk(label, task, firsts, *arrays, chunks=1, dtype=bool, token=token)
        tasks.append(every if len(todo.together) == len(every) else every.blocks[todo.together])
    if not todo.apart:
        return tasks
    graph = Graph(token, sources=[layout.variables[name].data for name in dict(todo.apart)])
    keys = [
        graph.add(
            f"write-{task_word(name)}",
            partial(_write_chunk, [files[name]], edition, __version__, [index]),
            (layout.variables[name].data.name, *index),
        )
        for name, index in todo.apart
    ]
    tasks.append(graph.array(f"written-{token}", keys, (len(keys),), bool))
    kept = set(range(arrays[0].numblocks[-1])) - set(todo.together)
    if layout.axis != REALIZATION or not kept:
        return tasks
    # What is made from all the realizations reads those that are stored already.
    stored = {
        (array.name, *own.along_last(position)): partial(own.read_at, own.along_last(position))
        for array, own in zip(arrays, together, strict=True)
        for position in kept
    }
    return [blocks.with_known_chunks(da.concatenate(tasks), stored)]


def _write_together(
    files: Sequence[ChunkFiles], edition: Edition, version: str, first: Any, *values: Any
) -> Any:
    indices = [own.along_last(int(first[0]) // own.chunk[-1]) for own in files]
    return _write_chunk(files, edition, version, indices, *values)


def _write_chunk(
    files: Sequence[ChunkFiles],
    edition: Edition,
    version: str,
    indices: Sequence[Index],
    *values: Any,
) -> Any:
    if version != __version__:  # a worker that joined after the others were checked
        raise LildaskError(f"A worker has lildask {__version__}, but this run uses {version}.")
    _check_still_ours(edition)
    chunks = zip(files, indices, values, strict=True)
    edition.location.each(operator.call, [partial(own.write, *chunk) for own, *chunk in chunks])
    return np.ones(1, dtype=bool)


def _check_still_ours(edition: Edition) -> None:
    """Without the system's own lock, a run that stalled for long enough has lost its claim."""
    if not edition.is_current():
        raise LildaskError(
            f"Another run has taken {edition.location} over, or a worker cannot see it."
        )


def _state_after_failure(destination: Destination) -> str:
    if destination.work == destination.final:
        return "The store is left unfinished."
    return "The old store is unchanged."


def _finish(layout: Layout, work: Location) -> None:
    listing, files = work.listing(), layout.files(work)
    if missing := sum(len(own.missing(listing)) for own in files.values()):
        raise LildaskError(
            f"{missing} chunk files did not arrive in {work}. "
            "Do all workers see the same storage there?"
        )
    drafts = [name for name in listing if name.endswith(DRAFT) and not is_lock(name)]
    work.remove(drafts)
    _check_still_ours(Edition(work, layout.attrs["fingerprint"]))
    seal = None if drafts else seal_of(work, listing)
    attrs = layout.attrs | {"complete": True} | ({"seal": seal} if seal else {})
    write_root(work, attrs, layout.metadata(files))
