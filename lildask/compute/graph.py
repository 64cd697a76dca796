"""The one builder of dask graphs that are written task by task.

`blocks` serves steps that map onto the chunks of an array. This serves all the others.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten, get, get_dependencies, istask, literal
from dask.highlevelgraph import HighLevelGraph

from lildask.compute.blocks import task_word

Key = tuple[Any, ...]
Tasks = dict[Any, Any]


@dataclass
class Graph:
    """Tasks, named for the dashboard. `token` must change whenever a result would."""

    token: str
    tasks: Tasks = field(default_factory=dict)
    sources: list[Any] = field(default_factory=list)

    def add(
        self, name: str, function: Callable[..., Any], *inputs: Any, token: str = "", index: int = 0
    ) -> Key:
        """The task that calls `function` on the results of `inputs`: keys, or lists of them.

        With a `token` and `index` of its own, it is the same task in every graph that adds it.
        """
        key = (f"{name}-{token}", index) if token else (f"{name}-{self.token}", len(self.tasks))
        self.tasks[key] = (function, *inputs)
        return key

    def constant(self, name: str, value: Any, token: str = "") -> Key:
        """A value that is sent once, however many tasks take it."""
        return self.add(name, literal(value), token=token)

    def pick(self, position: int, key: Key) -> Key:
        return self.add("pick", itemgetter(position), key)

    def chunks_of(self, array: Any) -> list[Key]:
        """The keys of a dask array that is chunked along its last axis alone."""
        self.sources.append(array)
        return [(array.name, *(0,) * (array.ndim - 1), k) for k in range(array.numblocks[-1])]

    def whole(self, array: Any) -> Key:
        """The key of a dask array in one piece."""
        joined = array.rechunk(-1)
        self.sources.append(joined)
        return (joined.name, *(0,) * joined.ndim)

    def readers(self, arrays: Mapping[str, Any]) -> list["Reader"]:
        """For each chunk of `arrays`, what lets a task read it as often as it needs to.

        Left to itself, dask keeps a chunk in memory until the last task that uses it has run.
        """
        readers, shared = _split_readers(arrays)
        self.tasks.update(shared)
        return readers

    def array(self, name: str, keys: Any, shape: Sequence[int], dtype: Any) -> Any:
        """The dask array called `name`, whose equal chunks are the results of `keys`.

        `keys` are lists in lists, a level for each axis. Chunks of objects stay as they are.
        """
        return self._array(self._layers(), name, keys, shape, dtype)

    def arrays(
        self, wanted: Mapping[str, tuple[Sequence[Key], tuple[int, ...], Any]]
    ) -> dict[str, Any]:
        """By name, the array of a shape and dtype whose chunks of pixels are given by keys."""
        shared, found = self._layers(), {}
        for position, (name, (keys, shape, dtype)) in enumerate(wanted.items()):
            nested: Any = list(keys)
            for _ in shape[:-1]:
                nested = [nested]
            label = f"{task_word(name)}-{self.token}{position}"
            found[name] = self._array(shared, label, nested, shape, dtype)
        return found

    def _layers(self) -> tuple[str, HighLevelGraph]:
        # dask takes layers of one name to be the same, and more tasks may be added later.
        name = f"tasks-{self.token}-{len(self.tasks)}"
        return name, HighLevelGraph.from_collections(name, dict(self.tasks), self.sources)

    @staticmethod
    def _array(
        shared: tuple[str, HighLevelGraph], name: str, keys: Any, shape: Sequence[int], dtype: Any
    ) -> Any:
        counts, level = [], keys
        for _ in shape:
            counts.append(len(level))
            level = level[0]
        cast = _as_it_is if np.dtype(dtype).hasobject else partial(np.asarray, dtype=dtype)
        places = zip(np.ndindex(*counts), flatten([keys]), strict=True)
        layer: Tasks = {(name, *place): (cast, key) for place, key in places}
        below, tasks = shared
        graph = HighLevelGraph({**tasks.layers, name: layer}, {**tasks.dependencies, name: {below}})
        chunks = tuple((size // count,) * count for size, count in zip(shape, counts, strict=True))
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), dtype))


def afresh(*arrays: Any) -> list[Any]:
    """The same arrays, of like chunks, computed in tasks that share no chunk with other results.

    A total that every chunk waits for must be made of these, or dask keeps all chunks for it.
    """
    graph = Graph(tokenize(*arrays))
    named = {f"afresh-{position}": array for position, array in enumerate(arrays)}
    chunks = [graph.add("read-afresh", own.read, own.inputs) for own in graph.readers(named)]
    wanted = {
        name: ([graph.add("pick", itemgetter(name), key) for key in chunks], own.shape, own.dtype)
        for name, own in named.items()
    }
    return list(graph.arrays(wanted).values())


def _as_it_is(value: Any) -> Any:
    return value


@dataclass(frozen=True, eq=False)
class Reader:
    """The steps that only one chunk needs. `inputs` are the keys of what they start from."""

    steps: Tasks
    outputs: dict[str, Any]
    inputs: list[Any]

    def read(self, values: Sequence[Any]) -> dict[str, Any]:
        """The chunk of each array, given the `values` of the inputs."""
        known = {key: (literal(value),) for key, value in zip(self.inputs, values, strict=True)}
        arrays = get(self.steps | known, list(self.outputs.values()))
        return dict(zip(self.outputs, arrays, strict=True))


def _split_readers(arrays: Mapping[str, Any]) -> tuple[list[Reader], Tasks]:
    """A reader for each chunk of `arrays`, and the graph of their inputs.

    That is what several chunks share, such as a smoothed map, and each chunk's cut of it. It is
    computed once, and kept.
    """
    graph: Tasks = {}
    for array in arrays.values():
        graph.update(array.dask)
    by_chunk = zip(*(flatten(array.__dask_keys__()) for array in arrays.values()), strict=True)
    outputs = [dict(zip(arrays, keys, strict=True)) for keys in by_chunk]
    needs = _Needs(graph)
    seen: set[Any] = set()
    shared: set[Any] = set()
    for keys in outputs:
        own = needs.behind(keys.values(), shared)
        shared |= own & seen
        seen |= own
    cuts = [key for key in seen if needs[key] & shared]
    in_memory = [key for key in seen if not needs[key] - {key} and not istask(graph[key])]
    kept = needs.behind([*shared, *cuts, *in_memory], set())
    readers = []
    for keys in outputs:
        steps = needs.behind(keys.values(), kept)
        inputs = {*keys.values(), *(key for step in steps for key in needs[step])} - steps
        readers.append(Reader({key: graph[key] for key in steps}, keys, sorted(inputs, key=repr)))
    return readers, {key: graph[key] for key in kept}


class _Needs(dict[Any, set[Any]]):
    """The keys that each key of a graph depends on, found when first asked for."""

    def __init__(self, graph: Tasks) -> None:
        self.graph = graph

    def __missing__(self, key: Any) -> set[Any]:
        return self.setdefault(key, set(get_dependencies(self.graph, key)))

    def behind(self, keys: Iterable[Any], stops: set[Any]) -> set[Any]:
        """`keys` and all that they need, short of `stops`."""
        found: set[Any] = set()
        stack = list(keys)
        while stack:
            if (key := stack.pop()) not in found and key not in stops:
                found.add(key)
                stack.extend(self[key])
        return found
