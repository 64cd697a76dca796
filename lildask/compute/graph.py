"""A dask graph written task by task: few steps of this fit map onto the chunks of an array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

Key = tuple[Any, ...]


@dataclass
class Graph:
    """Tasks, named for the dashboard. `token` must change whenever a result would."""

    token: str
    tasks: dict[Any, Any] = field(default_factory=dict)
    sources: list[Any] = field(default_factory=list)

    def chunks_of(self, array: Any) -> list[Key]:
        """The keys of a dask array that is chunked along its last axis alone."""
        self.sources.append(array)
        return [(array.name, *(0,) * (array.ndim - 1), k) for k in range(array.numblocks[-1])]

    def add(self, name: str, function: Callable[..., Any], *inputs: Key | list[Key]) -> Key:
        """The task that calls `function` on the results of `inputs`."""
        key = f"{name}-{self.token}", len(self.tasks)
        self.tasks[key] = (function, *inputs)
        return key

    def pick(self, position: int, key: Key) -> Key:
        return self.add("pick", itemgetter(position), key)

    def arrays(
        self, wanted: dict[str, tuple[Sequence[Key], tuple[int, ...], Any]]
    ) -> dict[str, Any]:
        """By name, the array of a shape and dtype whose equal chunks are the results of keys."""
        shared = HighLevelGraph.from_collections(
            f"multiscale-{self.token}", self.tasks, self.sources
        )
        found = {}
        for position, (name, (keys, shape, dtype)) in enumerate(wanted.items()):
            label, lead = f"multiscale-result-{self.token}{position}", (0,) * (len(shape) - 1)
            layer: dict[Any, Any] = {
                (label, *lead, k): (partial(np.asarray, dtype=dtype), key)
                for k, key in enumerate(keys)
            }
            graph = HighLevelGraph(
                {**shared.layers, label: layer},
                {**shared.dependencies, label: {f"multiscale-{self.token}"}},
            )
            chunks = (*((size,) for size in shape[:-1]), (shape[-1] // len(keys),) * len(keys))
            found[name] = da.Array(graph, label, chunks, meta=np.empty((0,) * len(shape), dtype))
        return found
