"""How each channel's sky and noise are read, and all of them as one lazy maps Dataset."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning
from lildask.inputs.metadata import Entry
from lildask.inputs.noise import Noise, to_reading
from lildask.inputs.readers import Layer, token_of
from lildask.physics.bands import Band
from lildask.physics.constants import SOLAR_DIPOLE
from lildask.physics.units import parse_angle, parse_brightness
from lildask.schema.noise import History, histories_of, observed_at, with_histories, with_knees
from lildask.solver.observations import ABSURD
from lildask.sphere.pixels import directions, galactic_direction


@dataclass(frozen=True)
class MapRecipe:
    """A channel, or a half of one, in its band's unit."""

    label: str
    signal: tuple[Layer, ...]  # one for each Stokes parameter
    noise: Noise
    unit: str
    frame: str
    offsets: tuple[float, ...] = ()  # a monopole and a dipole vector to subtract, or nothing

    @classmethod
    def of(
        cls, sky: Entry, band: Band, noise: Noise, offsets: tuple[float, ...] = ()
    ) -> "MapRecipe":
        signal = tuple(
            layer.scaled(to_reading(sky, key, band)) for key, layer in sky.layers.items()
        )
        return cls(
            sky.source.label, signal, noise, str(next(iter(sky.units.values()))), sky.frame, offsets
        )

    @property
    def stokes(self) -> str:
        return "I" if len(self.signal) == 1 else "QU"

    @property
    def nside(self) -> int:
        return int(self.signal[0].pixels.nside)

    @property
    def has_covariance(self) -> bool:
        return self.stokes == "QU" and "QU" in self.noise.parts

    @property
    def layers(self) -> list[Layer]:
        every = (*self.signal, *self.noise.parts.values(), self.noise.hits)
        return [layer for layer in every if isinstance(layer, Layer)]

    def with_layers(self, change: Callable[[Layer], Layer]) -> "MapRecipe":
        """`change` is called on each of `layers`, in order."""
        signal = tuple(map(change, self.signal))
        parts = {k: change(v) if isinstance(v, Layer) else v for k, v in self.noise.parts.items()}
        hits = self.noise.hits and change(self.noise.hits)
        return replace(self, signal=signal, noise=replace(self.noise, parts=parts, hits=hits))

    def fill(self, rows: Array, first: int) -> None:
        """Read into `rows` the signals, their variances and, for Q and U, their covariance."""
        count = rows.shape[-1]
        noise = self.noise.covariance(self.stokes, lambda layer: layer.read(first, count))
        unobserved = self.noise.hits and ~(self.noise.hits.read(first, count) > 0)
        if self.stokes == "QU":
            rows[4] = noise.get("QU", 0)
        for k, (stokes, layer) in enumerate(zip(self.stokes, self.signal, strict=True)):
            signal, variance, values = rows[k], rows[len(self.signal) + k], layer.read(first, count)
            if self.offsets:
                values = values - self.offsets_at(np.arange(first, first + count))
            with np.errstate(over="ignore"):
                signal[:], variance[:] = values, noise[stokes * 2]
            missing = ~((variance > 0) & (variance < ABSURD)) | np.isnan(signal)
            if unobserved is not None:
                missing |= unobserved
            if missing.any():
                signal[missing] = variance[missing] = rows[-1, missing] = np.nan

    def offsets_at(self, pixels: Array) -> Array:
        """The monopole and dipole to subtract."""
        monopole, *dipole = self.offsets or (0.0,)
        if not any(dipole):
            return np.full(pixels.shape, monopole)
        return monopole + (directions(self.nside, pixels) * dipole).sum(axis=1)


def row_count(stokes: str) -> int:
    """How many rows `MapRecipe.fill` fills."""
    return 2 if stokes == "I" else 5


def offsets_of(monopole: Any, dipole: Any, band: Band, frame: str) -> tuple[float, ...]:
    """The monopole and the dipole's vector in the band's unit, or nothing if both are zero."""

    def reading(text: Any) -> float:
        value, unit = parse_brightness(text)
        return value * unit.to_reading(band)

    def degrees(given: Any) -> float:
        return float(given) if isinstance(given, Real) else parse_angle(given) / 60

    if dipole is None:
        vector = [0.0, 0.0, 0.0]
    elif isinstance(dipole, str) and dipole.lower() == "solar":
        vector = list(SOLAR_DIPOLE[0] * band.per_cmb * galactic_direction(*SOLAR_DIPOLE[1:], frame))
    elif isinstance(dipole, list | tuple) and len(dipole) == 3:
        vector = [reading(part) for part in dipole]
    elif isinstance(dipole, dict) and dipole.keys() == {"amplitude", "l", "b"}:
        direction = galactic_direction(degrees(dipole["l"]), degrees(dipole["b"]), frame)
        vector = list(reading(dipole["amplitude"]) * direction)
    else:
        vector = [math.nan]
    if not all(map(math.isfinite, vector)):
        raise LildaskError(
            '`dipole` must be "solar", or x, y and z like ["1 uK", "2 uK", "0 uK"], or a table '
            'like { amplitude = "3 uK", l = 264.0, b = 48.3 }.'
        )
    offsets = (0.0 if monopole is None else reading(monopole), *map(float, vector))
    return offsets if any(offsets) else ()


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

    has_covariance = any(recipe.has_covariance for parts in wholes for recipe in parts)

    def variables(name: str, parts: Sequence[Any]) -> dict[str, Any]:
        return named_rows(lazy(name, read_rows, parts, row_count(stokes)), has_covariance)

    halves = []
    if all(channel.halves for channel in channels):
        halves = [variables("read-half", [(c.halves[k],) for c in channels]) for k in range(2)]
    has_whole = any(channel.whole for channel in channels)
    arrays = with_halves(variables("read-fits", wholes) if has_whole else None, halves)
    if all(recipe.noise.hits for parts in wholes for recipe in parts):
        arrays["hits"] = lazy("read-hits", read_hits, wholes)
    return labelled(arrays, channels, frame)


def with_halves(whole: dict[str, Any] | None, halves: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The variables of the whole data, which by default are the halves' mean, and of the halves."""
    if whole is None:
        first, second = halves
        whole = {k: (first[k] + second[k]) / (2 if k == "signal" else 4) for k in first}
    if not halves:
        return whole
    return whole | {f"split_{k}": np.stack([h[k] for h in halves]) for k in ("signal", "variance")}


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
