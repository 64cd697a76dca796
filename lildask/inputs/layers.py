"""One map's pixels, in a file or an array, and the arithmetic that makes them lildask's."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.formats.fits import Column
from lildask.formats.fits_pixels import SkyFile
from lildask.sphere.pixels import BEYOND_ANY_SKY, blanked, nest_to_ring, spread, to_nest

SAMPLE_SIZE = 3072


@dataclass(frozen=True)
class FilePixels:
    file: SkyFile
    column: Column

    is_lazy = False
    nside = property(lambda self: self.file.nside)

    def read(self, first: int, count: int) -> Array:
        return self.file.read(self.column, first, count)

    def sample(self) -> tuple[Array, Array]:
        return self.file.sample(self.column, SAMPLE_SIZE)

    def stored(self, positions: Any) -> Array:
        """Values by their position in the file. A partial sky has none to speak of."""
        if self.file.index:
            return np.zeros(positions.shape)
        return self.file.entries(self.column, positions)


@dataclass(frozen=True, eq=False)
class ArrayPixels:
    array: Any = field(repr=False)
    nside: int
    is_ring: bool
    start: int = 0  # of a NESTED array that is only a run of the sky

    is_lazy = property(lambda self: isinstance(self.array, da.Array))

    def read(self, first: int, count: int) -> Array:
        if self.is_ring:
            return self.stored(nest_to_ring(self.nside, np.arange(first, first + count)))
        return self.array[first - self.start : first - self.start + count]

    def sample(self) -> tuple[Array, Array]:
        pixels = spread(len(self.array), SAMPLE_SIZE)
        return pixels + self.start, self.stored(
            nest_to_ring(self.nside, pixels) if self.is_ring else pixels
        )

    def stored(self, positions: Any) -> Array:
        return self.array[positions]

    def nested(self) -> Any:
        """A dask array in NESTED order."""
        if not self.is_ring:
            return self.array
        # A chunk of NESTED pixels may need any RING one.
        shape, dtype = self.array.shape, np.result_type(self.array.dtype, np.float32)
        whole = blocks.in_one_task(
            "reorder", partial(_reordered, dtype), self.array, shape=shape, dtype=dtype
        )
        return whole.rechunk(schema.default_chunk(self.nside))


def _reordered(dtype: Any, ring: Array) -> Array:
    return to_nest(np.ma.filled(ring.astype(dtype, copy=False), np.nan))


Pixels = FilePixels | ArrayPixels


@dataclass(frozen=True)
class Conversion:
    """``scale × value ** power``, and NaN where it is missing. Only positive values have powers."""

    scale: float = 1.0
    power: int = 1
    limit: float = BEYOND_ANY_SKY
    missing: float | None = None  # the user's own mark

    def __call__(self, values: Array) -> Array:
        values = blanked(values, self.limit)
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        if self.missing is not None:
            values = np.where(np.isclose(values, self.missing, 1e-6, 0), np.nan, values)
        with np.errstate(over="ignore"):
            if self.power != 1:
                values = np.where(values > 0, values.astype(float), np.nan) ** self.power
            return values if self.scale == 1 else values * np.float64(self.scale)


@dataclass(frozen=True)
class Layer:
    """A map that the door has let in."""

    pixels: Pixels
    name: str
    convert: Conversion = Conversion()

    def read(self, first: int, count: int) -> Array:
        return self.convert(self.pixels.read(first, count))

    def sample(self) -> tuple[Array, Array]:
        """NESTED pixels spread over the map, and their values."""
        pixels, values = self.pixels.sample()
        return pixels, self.convert(values).astype(float)

    def scaled(self, factor: float, power: int = 1) -> "Layer":
        """`factor` times this layer to the `power`."""
        scale = factor * self.convert.scale**power
        return replace(
            self, convert=replace(self.convert, scale=scale, power=power * self.convert.power)
        )

    @property
    def file(self) -> SkyFile | None:
        return self.pixels.file if isinstance(self.pixels, FilePixels) else None

    def lazy(self, dtype: Any = None, *, by_content: bool = False) -> Any:
        """The NESTED dask array. A file gives float32, and an array keeps its type if it can.

        An array in memory has a new name each time, unless it is named `by_content`, which takes
        a pass over it, and lets an interrupted run know it again.
        """
        pixels = self.pixels
        shape, chunk = (12 * pixels.nside**2,), schema.default_chunk(pixels.nside)
        if isinstance(pixels, FilePixels):
            dtype = dtype or np.float32
            make = partial(_read_as, self, dtype)
            return blocks.generate("read-fits", make, shape, chunk, token_of(self, dtype), dtype)
        if dtype is None:
            dtype = self._own_type(pixels.nested()._meta if pixels.is_lazy else pixels.array[:0])
        if not pixels.is_lazy:
            view = ReadWhenSliced(partial(_read_as, self, dtype), shape, np.dtype(dtype))
            name = by_content and f"read-array-{tokenize(pixels.array, repr(self), view.dtype)}"
            return da.from_array(view, chunk, name=name, meta=np.empty(0, dtype))
        values = pixels.nested()
        if values.dtype.kind != "f" and values.dtype == dtype:
            return values
        convert = partial(_convert_as, self.convert, dtype)
        return blocks.per_chunk("check-values", convert, values, dtype=dtype)

    def _own_type(self, empty: Array) -> Any:
        is_single = empty.dtype.kind == "f" and empty.dtype.itemsize <= 4
        return np.float32 if is_single else self.convert(empty).dtype


@dataclass(frozen=True, eq=False)
class ReadWhenSliced:
    """What dask slices in place of arrays in memory. `read` gives `count` pixels from `first`."""

    read: Callable[[int, int], Array]
    shape: tuple[int, ...]
    dtype: Any

    ndim = property(lambda self: len(self.shape))

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        if not isinstance(key[-1], slice) or key[-1].step not in (None, 1):
            # dask passes a later selection down to the array.
            pixels = np.arange(self.shape[-1])[key[-1]]
            first = int(np.min(pixels))
            return self.read(first, int(np.max(pixels)) + 1 - first)[(*key[:-1], pixels - first)]
        first, end, _ = key[-1].indices(self.shape[-1])
        return self.read(first, max(end - first, 0))[key[:-1]]


def token_of(*parts: Any) -> str:
    """For what is read from files, whose versions are in their text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _read_as(layer: Layer, dtype: Any, first: int, count: int) -> Array:
    return layer.read(first, count).astype(dtype, copy=False)


def _convert_as(convert: Conversion, dtype: Any, values: Array) -> Array:
    return convert(values).astype(dtype, copy=False)
