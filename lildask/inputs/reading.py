"""Channels' recipes as one lazy maps Dataset, at a common nside."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.errors import LildaskWarning
from lildask.inputs.layers import token_of
from lildask.inputs.recipes import MapRecipe, row_count
from lildask.physics.bands import Band
from lildask.schema.noise import History, histories_of, observed_at, with_histories, with_knees


@dataclass(frozen=True)
class Channel:
    """Without a `whole` map, the two `halves` are averaged."""

    band: Band
    whole: MapRecipe | None
    halves: tuple[MapRecipe, ...] = ()
    history: History | None = None  # of a file that lildask wrote
    cib: str | None = None  # what is known of the CIB monopole in it

    @property
    def recipes(self) -> tuple[MapRecipe, ...]:
        return (self.whole, *self.halves) if self.whole else self.halves

    @property
    def parts(self) -> tuple[MapRecipe, ...]:
        """Those whose mean is the whole data."""
        return (self.whole,) if self.whole else self.halves


def lazy_maps(channels: Sequence[Channel], nside: int, frame: str) -> xr.Dataset:
    """Files as maps, at an `nside` that none exceeds. One task reads a chunk of every channel."""
    stokes, wholes = channels[0].recipes[0].stokes, [channel.parts for channel in channels]

    def lazy(name: str, read: Callable[..., Array], parts: Sequence[Any], *rows: int) -> Any:
        shape, chunk = (*rows, len(parts), 12 * nside**2), schema.default_chunk(nside)
        return blocks.generate(
            name, partial(read, parts, nside), shape, chunk, token_of(parts, nside)
        )

    rows = lazy("read-fits", read_rows, wholes, row_count(stokes))
    arrays = named_rows(rows, any(recipe.has_covariance for parts in wholes for recipe in parts))
    if all(recipe.noise.hits for parts in wholes for recipe in parts):
        arrays["hits"] = lazy("read-hits", read_hits, wholes)
    if all(channel.halves for channel in channels):
        halves = [
            named_rows(
                lazy("read-half", read_rows, [(c.halves[k],) for c in channels], row_count(stokes))
            )
            for k in range(2)
        ]
        arrays |= {f"split_{name}": np.stack([half[name] for half in halves]) for name in halves[0]}
    return labelled(arrays, channels, frame)


def named_rows(rows: Any, has_covariance: bool = False) -> dict[str, Any]:
    """The variables among the rows that `read_rows` gives."""
    if len(rows) == 2:
        return {"signal": rows[0], "variance": rows[1]}
    arrays = {"signal": rows[0:2], "variance": rows[2:4]}
    return arrays | ({"qu_covariance": rows[4]} if has_covariance else {})


def labelled(arrays: dict[str, Any], channels: Sequence[Channel], frame: str) -> xr.Dataset:
    """The maps Dataset, which knows each channel's own grid and how its noise is correlated."""
    maps = schema.maps_dataset(arrays, [channel.band for channel in channels], frame=frame)
    maps = observed_at(maps, [min(recipe.nside for recipe in c.parts) for c in channels])
    if any(channel.history for channel in channels):
        pairs = zip(channels, histories_of(maps), strict=True)
        maps = with_histories(maps, [_joined(channel, own) for channel, own in pairs])
    knees = [channel.parts[0].noise.knee or (None, None) for channel in channels]
    if any(knee is not None for knee, _ in knees):
        maps = with_knees(maps, *zip(*knees, strict=True))
    return maps


def _joined(channel: Channel, own: History) -> History:
    """What a file recorded holds on its own grid."""
    if channel.history is None or own.observed_nside is None:
        return channel.history or own
    if channel.history.spectrum:
        warnings.warn(
            f"{channel.band.name} has correlated noise and is upgraded from nside "
            f"{own.observed_nside}: its noise is taken as white on that grid, so degraded errors "
            "will be too small. Export all channels at one nside.",
            LildaskWarning,
            stacklevel=2,
        )
    return History(observed_nside=channel.history.observed_nside or own.observed_nside)


def read_rows(channels: Sequence[Sequence[MapRecipe]], nside: int, first: int, count: int) -> Array:
    """Shaped (row, channel, pixel): of each channel's one recipe, or the half-sum of its two."""
    stokes = channels[0][0].stokes
    rows = np.empty((row_count(stokes), len(channels), count), dtype=np.float32)
    for position, (recipe, *second) in enumerate(channels):
        own = rows[:, position]
        _fill(recipe, own, nside, first)
        if second:
            other = np.empty_like(own)
            _fill(second[0], other, nside, first)
            own += other
            own[: len(stokes)] /= 2
            own[len(stokes) :] /= 4
    return rows


def _fill(recipe: MapRecipe, rows: Array, nside: int, first: int) -> None:
    """A child has its parent's variance times the number of children (Khatri 2015, section 3)."""
    children, count = (nside // recipe.nside) ** 2, rows.shape[-1]
    if children == 1:
        recipe.fill(rows, first)
        return
    parents = np.empty((len(rows), max(count // children, 1)), dtype=np.float32)
    recipe.fill(parents, first // children)
    parents[len(recipe.signal) :] *= children
    rows[:] = parents.repeat(min(children, count), axis=1)


def read_hits(channels: Sequence[Sequence[MapRecipe]], nside: int, first: int, count: int) -> Array:
    total = np.zeros((len(channels), count), dtype=np.float32)
    for row, recipes in zip(total, channels, strict=True):
        for recipe in recipes:
            assert recipe.noise.hits is not None
            children = (nside // recipe.nside) ** 2
            hits = recipe.noise.hits.read(first // children, max(count // children, 1))
            row += np.fmax(hits, 0).repeat(min(children, count)) / children
    return total
