"""Small pieces of dask that the lazy functions share. Pixels are always the last axis."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.base import tokenize, unpack_collections
from dask.blockwise import BlockIndex, blockwise
from dask.highlevelgraph import HighLevelGraph


def generate(
    name: str,
    make: Callable[[int, int], Any],
    shape: Sequence[int],
    chunk: int,
    token: str,
    dtype: Any = np.float32,
) -> Any:
    """The array whose pixels from `first` are ``make(first, count)``.

    `token` must change whenever the values would. `name` is what the dashboard shows.
    """
    *leading, count = shape
    chunks = (*((size,) for size in leading), (chunk,) * (count // chunk))
    return generate_blocks(name, partial(_make_pixels, make, chunk), chunks, token, dtype)


def _make_pixels(make: Callable[[int, int], Any], chunk: int, index: tuple[int, ...]) -> Any:
    return make(int(index[-1]) * chunk, chunk)


def generate_blocks(
    name: str,
    make: Callable[[tuple[int, ...]], Any],
    chunks: tuple[tuple[int, ...], ...],
    token: str,
    dtype: Any,
) -> Any:
    """`generate` for any `chunks`, where `make` takes a chunk's index along each axis."""
    axes = tuple(range(len(chunks)))
    # Described rather than listed, so the graph does not grow with the sky, and its readers fuse.
    places = BlockIndex(tuple(map(len, chunks)))
    layer = blockwise(make, f"{name}-{token}", axes, places, axes, numblocks={})
    graph = HighLevelGraph.from_collections(layer.output, layer)
    return da.Array(graph, layer.output, chunks, meta=np.empty((0,) * len(axes), dtype))


def per_chunk(
    name: str,
    function: Callable[..., Any],
    *arrays: Any,
    leading: Sequence[int] = (),
    chunks: int | Sequence[int] | None = None,
    dtype: Any = np.float32,
    token: str | None = None,
) -> Any:
    """Apply `function` to the same chunk of each array, with their other axes whole.

    It returns an array of shape `leading` plus a last axis: of `chunks`, if that is not the
    pixels that it was given.
    """
    operands: list[Any] = []
    for position, array in enumerate(arrays):
        whole = array.rechunk(dict.fromkeys(range(array.ndim - 1), -1))
        operands += [whole, (*(f"in{position}-{axis}" for axis in range(array.ndim - 1)), "pix")]
    axes = {f"out{axis}": size for axis, size in enumerate(leading)}
    if chunks is None:
        chunks = max((array.chunks[-1] for array in arrays), key=sum)
    elif isinstance(chunks, int):
        chunks = (chunks,) * arrays[0].numblocks[-1]
    return da.blockwise(
        _Unwrapping(function),
        (*axes, "pix"),
        *operands,
        name=f"{name}-{token or tokenize(function, leading, chunks, *arrays)}",
        new_axes=axes,
        adjust_chunks={"pix": tuple(chunks)},
        align_arrays=False,
        meta=np.empty((0,) * (len(axes) + 1), dtype),
    )


class _Unwrapping:
    """dask hands over a block in one list for each axis that is not in the result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *blocks: Any) -> Any:
        return self.function(*map(unwrap, blocks))


def unwrap(block: Any) -> Any:
    return unwrap(block[0]) if isinstance(block, list) else block


def unpack(dicts: Any, name: str, leading: Sequence[int], dtype: Any) -> Any:
    """The array of shape `leading` and pixels that the chunks of `dicts` hold under `name`."""
    token = tokenize(dicts.name, name)
    return per_chunk(
        task_word(name), itemgetter(name), dicts, leading=leading, dtype=dtype, token=token
    )


def sum_chunks(name: str, function: Callable[..., Any], *arrays: Any, shape: Sequence[int]) -> Any:
    """The sum over chunks of `function`, which returns float64 of `shape`."""
    partial = per_chunk(name, _AddingAxis(function), *arrays, leading=shape, chunks=1, dtype=float)
    return partial.sum(axis=-1, split_every=64)


class _AddingAxis:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *blocks: Any) -> Any:
        return np.asarray(self.function(*blocks), dtype=float)[..., None]


def chunk_starts(like: Any) -> Any:
    """The first pixel of each of the equal chunks of `like`, one to a chunk."""
    make = partial(_chunk_start, like.chunksize[-1])
    return generate("chunk-start", make, like.numblocks[-1:], 1, tokenize(like), np.int64)


def _chunk_start(size: int, position: int, count: int) -> Any:
    return np.array([position * size])


def as_results(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset`, with a last step of its own for each variable that another is computed from.

    `dask.compute` takes only the last steps of a Dataset's graph as wanted, and would fuse such
    a variable away ("Missing dependency", as of dask 2026.11).
    """
    graph = dataset.__dask_graph__()
    assert isinstance(graph, HighLevelGraph)
    inner = {
        name: array.copy(
            data=array.data.map_blocks(np.asarray, token="result", meta=array.data._meta)
        )
        for name, array in dataset.items()
        if isinstance(array.data, da.Array) and graph.dependents[array.data.name]
    }
    return dataset.assign(inner)


def in_one_task(
    name: str, function: Callable[..., Any], *arguments: Any, shape: Sequence[int], dtype: Any
) -> Any:
    """The array ``function(*arguments)``, for work that needs whole maps.

    The dask arrays among `arguments` arrive whole. Keys stay those of the arrays' own graphs,
    so what they share with other results is computed once.
    """
    whole = [
        a.rechunk(-1).to_delayed(optimize_graph=False).item() if isinstance(a, da.Array) else a
        for a in arguments
    ]
    key = f"{name}-{tokenize(function, *arguments)}"
    task = delayed(function, pure=True)(*whole, dask_key_name=key)
    return da.from_delayed(task, tuple(shape), dtype=dtype, name=f"{name}-result-{tokenize(key)}")


def split(whole: Any, chunk: int) -> Any:
    """Cut whole maps into chunks of pixels."""
    return whole.rechunk({whole.ndim - 1: chunk})


def task_word(name: str) -> str:
    """A variable's name as it may stand in a task's name, which the dashboard shows as markup."""
    return "-".join("".join(c if c.isalpha() else " " for c in name).split()) or "variable"


def with_known_chunks(array: Any, known: Mapping[tuple[Any, ...], Callable[[], Any]]) -> Any:
    """`array`, where each chunk that has a key in `known` is fetched, and not computed."""
    graph = dict(array.__dask_graph__()) | {key: (fetch,) for key, fetch in known.items()}
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


def computed_with(compute: Callable[[Sequence[Any]], Sequence[Any]], nested: Any) -> Any:
    """`nested` dicts and lists, with all that is lazy in them put through one call of `compute`."""
    collections, repack = unpack_collections(nested)
    return repack(compute(collections))[0]
