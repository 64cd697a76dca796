"""Small pieces of dask that the lazy functions share. Pixels are always the last axis."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed
from dask.base import tokenize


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
    firsts = da.arange(0, count, chunk, chunks=1)
    return per_chunk(
        name,
        _Maker(make, chunk),
        firsts,
        leading=leading,
        chunks=(chunk,) * len(firsts),
        dtype=dtype,
        token=token,
    )


class _Maker:
    def __init__(self, make: Callable[[int, int], Any], count: int) -> None:
        self.make, self.count = make, count

    def __call__(self, first: Any) -> Any:
        return self.make(int(first[0]), self.count)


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
        return self.function(*map(_unwrap, blocks))


def _unwrap(block: Any) -> Any:
    return _unwrap(block[0]) if isinstance(block, list) else block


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
    return da.arange(0, like.shape[-1], like.chunksize[-1], chunks=1)


def pixel_numbers(like: Any) -> Any:
    """0, 1, 2, ... in the pixel chunks of `like`."""
    return da.arange(like.shape[-1], chunks=(like.chunks[-1],))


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
    """Cut whole maps into chunks that own their memory, so that each can be freed or moved."""
    return whole.rechunk({whole.ndim - 1: chunk}).map_blocks(np.copy, meta=whole._meta)
