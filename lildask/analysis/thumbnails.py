"""Maps with fewer pixels, to be looked at. Unlike `degrade`, these know nothing of errors."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from lildask.compute import blocks
from lildask.sphere.nested import child_means


def averaged(data: Any, children: int) -> Any:
    """The mean of each run of `children` pixels of a map that are not NaN, lazily."""
    if children == 1:
        return data
    chunk = max(data.chunksize[-1], children)
    average, whole = partial(child_means, size=children), data.rechunk(chunk)
    return blocks.per_chunk("average-for-drawing", average, whole, chunks=chunk // children)


def all_averaged(arrays: Sequence[Any], children: int) -> list[Any]:
    """`averaged` of each, in one step of the graph, and each in one chunk."""
    return _together("average-for-drawing", child_means, arrays, children)


def all_sampled(arrays: Sequence[Any], children: int) -> list[Any]:
    """The same with one of each run of `children` pixels."""
    return _together("sample-pixels", _first_child, arrays, children)


def _first_child(values: Any, children: int) -> Any:
    return values[..., ::children]


def _together(name: str, function: Any, arrays: Sequence[Any], children: int) -> list[Any]:
    if children == 1:
        return list(arrays)
    chunk, dtype = max(arrays[0].chunksize[-1], children), np.result_type(np.float32, *arrays)
    ends = np.cumsum([math.prod(array.shape[:-1]) for array in arrays]).tolist()
    stacked = blocks.per_chunk(
        name,
        partial(_stack, function, children, dtype),
        *(array.rechunk({array.ndim - 1: chunk}) for array in arrays),
        leading=ends[-1:],
        chunks=chunk // children,
        dtype=dtype,
    ).rechunk(-1)
    return [
        stacked[start:end].reshape(*array.shape[:-1], -1)
        for array, start, end in zip(arrays, [0, *ends], ends, strict=False)
    ]


def _stack(function: Any, children: int, dtype: Any, *chunks: Any) -> Any:
    parts = [function(chunk, children) for chunk in chunks]
    return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts], dtype=dtype)
