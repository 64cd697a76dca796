"""The recipes of channels that are arrays, as one lazy maps Dataset."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs import plausibility
from lildask.inputs.layers import ArrayPixels, Conversion, Layer, ReadWhenSliced
from lildask.inputs.reading import Channel, labelled, named_rows, read_hits, read_rows
from lildask.inputs.recipes import MapRecipe, row_count
from lildask.physics.bands import Band
from lildask.solver.observations import ABSURD


def lazy_maps_of_arrays(channels: Sequence[Channel]) -> xr.Dataset:
    recipes = [channel.recipes[0] for channel in channels]
    bands, nside, frame = (
        [c.band for c in channels],
        max(r.nside for r in recipes),
        recipes[0].frame,
    )
    if len({recipe.frame for recipe in recipes}) > 1:
        raise LildaskError("The channels state different frames. Rotate them to one.")
    leading, chunk = (row_count(recipes[0].stokes), len(recipes)), schema.default_chunk(nside)
    is_lazy = any(layer.pixels.is_lazy for recipe in recipes for layer in recipe.layers)
    if is_lazy and any(recipe.nside < nside for recipe in recipes):
        raise LildaskError(
            "Channels of different nside must be in memory: call .compute() on them."
        )
    if is_lazy:
        rows = _from_lazy_arrays(recipes, bands, leading, chunk)
    else:
        for recipe, band in zip(recipes, bands, strict=True):
            plausibility.warn_of_doubts(recipe, band, frame)
        # A step of its own keeps dask from reading the chunk again for each variable.
        read = _from_memory(read_rows, recipes, leading, nside)
        rows = blocks.per_chunk("convert-units", np.asarray, read, leading=leading)
    arrays = named_rows(rows, recipes[0].has_covariance)
    hits = [recipe.noise.hits for recipe in recipes if recipe.noise.hits]
    if hits and is_lazy:
        arrays["hits"] = da.fmax(da.stack([layer.lazy() for layer in hits]), 0)
    elif hits:
        arrays["hits"] = _from_memory(read_hits, recipes, leading[1:], nside)
    return labelled(arrays, channels, frame)


def _from_memory(
    read: Any, recipes: Sequence[MapRecipe], leading: tuple[int, ...], nside: int
) -> Any:
    bound = partial(read, [(recipe,) for recipe in recipes], nside)
    view = ReadWhenSliced(bound, (*leading, 12 * nside**2), np.dtype(np.float32))
    return schema.lazily(view, (*leading, schema.default_chunk(nside)))


def _from_lazy_arrays(
    recipes: Sequence[MapRecipe], bands: Sequence[Band], leading: tuple[int, int], chunk: int
) -> Any:
    """Each task is handed its chunk of every array, and puts it into recipes that hold none."""
    arrays = [_unconverted(layer).rechunk(chunk) for recipe in recipes for layer in recipe.layers]
    nside = recipes[0].nside
    hollow = [
        r.with_layers(lambda layer: replace(layer, pixels=ArrayPixels(None, nside, False)))
        for r in recipes
    ]
    fill = partial(_fill_chunk, hollow, bands)
    return blocks.per_chunk(
        "convert-units", fill, blocks.chunk_starts(arrays[0]), *arrays, leading=leading
    )


def _unconverted(layer: Layer) -> Any:
    pixels = layer.pixels
    assert isinstance(pixels, ArrayPixels)
    return pixels.nested() if pixels.is_lazy else Layer(pixels, "", Conversion(limit=ABSURD)).lazy()


def _fill_chunk(
    hollow: Sequence[MapRecipe], bands: Sequence[Band], start: Array, *chunks: Array
) -> Array:
    first, count, nside, waiting = int(start[0]), len(chunks[0]), hollow[0].nside, iter(chunks)
    recipes = [
        recipe.with_layers(
            lambda layer: replace(layer, pixels=ArrayPixels(next(waiting), nside, False, first))
        )
        for recipe in hollow
    ]
    # Lazy arrays cannot be looked at until now. The chunk at the pole stands for them all.
    if first + count == nside**2:
        for recipe, band in zip(recipes, bands, strict=True):
            plausibility.warn_of_doubts(recipe, band, recipe.frame)
    return read_rows([(recipe,) for recipe in recipes], nside, first, count)
