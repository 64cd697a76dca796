"""One variable's dask array, from chunks that are dicts of all the variables.

dask computes every chunk, and then joins them in fresh memory, which takes a third as long as a
fit and twice its room. So while an array is itself being computed in this process, its chunks go
straight to their places. On a cluster, or on the way to another result, they are ordinary chunks.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.blockwise import BlockIndex, blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from lildask.compute.blocks import task_word, unwrap


class _Whole:
    """The result of one computation, for as long as that holds on to it."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.values = np.empty(shape, dtype)
        self.filled: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Whole, ((0,), bool)


class _Entry:
    """The task that picks a variable from a chunk."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.whole: Callable[[], _Whole | None] = lambda: None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Entry, (self.name,)

    def __call__(self, variables: Any, index: tuple[int]) -> Any:
        block, whole = unwrap(variables)[self.name], self.whole()
        if whole is None:
            return block
        count = block.shape[-1]
        place = whole.values[..., index[0] * count : (index[0] + 1) * count]
        if whole.filled.setdefault(index[0], place) is not place:
            return block
        place[...] = block
        return place


def _begin(entry: _Entry, like: Any, join: Any, arguments: Any) -> tuple[Any, Any]:
    """dask asks an array for this, its last step, as it starts to compute it."""
    whole = _Whole(*like)
    entry.whole = weakref.ref(whole)
    return partial(_join, whole, join), arguments


def _join(whole: _Whole, join: Callable[..., Any], chunks: Any, *arguments: Any) -> Any:
    placed = enumerate(flatten(chunks))
    in_place = all(chunk is whole.filled.get(position) for position, chunk in placed)
    return whole.values if in_place else join(chunks, *arguments)


def unpack(dicts: Any, name: str, leading: tuple[int, ...], dtype: Any) -> Any:
    """The array of shape `leading` and pixels that the chunks of `dicts` hold under `name`."""
    entry, axes = _Entry(name), {f"axis{k}": size for k, size in enumerate(leading)}
    # The other axes of `dicts`, if it has any, are of one chunk.
    theirs = (*(f"theirs{k}" for k in range(dicts.ndim - 1)), "pix")
    layer = blockwise(
        entry,
        f"{task_word(name)}-{tokenize(dicts.name, name)}",
        (*axes, "pix"),
        *(dicts.name, theirs, BlockIndex(dicts.numblocks[-1:]), ("pix",)),
        numblocks={dicts.name: dicts.numblocks},
        new_axes=axes,
    )
    graph = HighLevelGraph.from_collections(layer.output, layer, [dicts])
    chunks = (*((size,) for size in leading), dicts.chunks[-1])
    array = da.Array(graph, layer.output, chunks, meta=np.empty((0,) * len(chunks), dtype))
    # On the array alone: xarray refuses to mix a subclass with other dask arrays.
    begin = partial(_begin, entry, (array.shape, dtype), *array.__dask_postcompute__())
    vars(array)["__dask_postcompute__"] = begin
    return array
