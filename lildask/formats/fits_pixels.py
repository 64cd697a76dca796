"""Read runs of NESTED pixels from a HEALPix FITS file, whatever its layout.

astropy would load whole columns. A table is fixed-width rows, so numpy maps it and takes only
the pixels that are wanted.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.formats.fits import Column, FitsTable
from lildask.formats.unpacking import unpacked
from lildask.sphere.pixels import nest_to_ring, ring_to_nest, spread

# A partial sky's rows are located for each of at most this many patches.
_PATCHES = 12 * 4**4


@dataclass(frozen=True)
class SkyFile:
    """A checked file, small enough to send with every task."""

    path: Path
    version: tuple[int, int]  # size and time of change
    nside: int
    is_ring: bool
    start: int
    row_bytes: int
    row_count: int
    bad_data: float | None
    index: Column | None
    # These differ from run to run, or are large, so they stay out of the file's identity.
    readable: Path = field(repr=False)
    readable_version: tuple[int, int] = field(repr=False)
    spans: Any = field(repr=False, compare=False)  # (patch, 2): the entries that hold its pixels

    @property
    def provenance(self) -> dict[str, Any]:
        return {"path": str(self.path), "bytes": self.version[0], "modified_ns": self.version[1]}

    def read(self, column: Column, first: int, count: int) -> Array:
        """`count` pixels from `first`, with NaN where the header says that there is no datum."""
        if self.index is None and not self.is_ring:
            return self._decode(column, self._run(column, first, first + count))
        values = np.full(count, np.nan)
        low, high = (0, 12 * self.nside**2) if self.index is None else self._span(first, count)
        if low >= high:
            return values
        pixels = np.arange(first, first + count)
        if self.is_ring:
            pixels = nest_to_ring(self.nside, pixels)
        if self.index is None:
            return self.entries(column, pixels)
        listed = self._numbers(low, high)
        order = np.argsort(listed, kind="stable")
        found = order[np.minimum(np.searchsorted(listed[order], pixels), listed.size - 1)]
        present = listed[found] == pixels
        values[present] = self.entries(column, low + found[present])
        return values

    def entries(self, column: Column, positions: Array) -> Array:
        """Values by their position in the file."""
        return self._decode(column, self._mapped(column)[np.divmod(positions, column.repeat)])

    def sample(self, column: Column, count: int) -> tuple[Array, Array]:
        """NESTED pixels spread through the file, and their values."""
        total = self.row_count * column.repeat if self.index else 12 * self.nside**2
        positions = spread(total, count)
        pixels = self.entries(self.index, positions).astype(np.int64) if self.index else positions
        nested = ring_to_nest(self.nside, pixels) if self.is_ring else pixels
        return nested, self.entries(column, positions)

    def _span(self, first: int, count: int) -> tuple[int, int]:
        size = 12 * self.nside**2 // len(self.spans)
        spans = self.spans[first // size : -(-(first + count) // size)]
        return int(spans[:, 0].min()), int(spans[:, 1].max())

    def _numbers(self, low: int, high: int) -> Array:
        assert self.index is not None
        return self._run(self.index, low, high).astype(np.int64) + int(self.index.zero)

    def _run(self, column: Column, low: int, high: int) -> Array:
        rows = self._mapped(column)[low // column.repeat : -(-high // column.repeat)]
        native = rows.astype(rows.dtype.newbyteorder("="))
        return native.reshape(-1)[low % column.repeat :][: high - low]

    def _mapped(self, column: Column) -> Array:
        """Mapped anew each time, so that the pages read do not pile up in the process."""
        try:
            if _version(self.readable) != self.readable_version:
                raise LildaskError(f"{self.path} changed after it was opened. Open it again.")
            memory = np.memmap(self.readable, np.uint8, "r", self.start)
        except OSError as error:
            raise LildaskError(f"Cannot read {self.path}: {error.strerror}.") from None
        strides = self.row_bytes, np.dtype(column.dtype).itemsize
        return np.ndarray(
            (self.row_count, column.repeat), column.dtype, memory, column.offset, strides
        )

    def _decode(self, column: Column, stored: Array) -> Array:
        if stored.dtype.kind == "S":
            return (stored == b"T").astype(float)
        with np.errstate(invalid="ignore"):
            values = stored.astype(float)
        if stored.dtype.kind != "f" and column.null is not None:
            values[stored == column.null] = np.nan
        if (column.scale, column.zero) != (1, 0):
            values = values * column.scale + column.zero
        if self.bad_data is not None and column != self.index:
            # The header has it in double precision, and the column may not.
            values[np.abs(values - self.bad_data) <= 1e-6 * abs(self.bad_data)] = np.nan
        return values


def open_sky_file(table: FitsTable, nside: int, is_ring: bool) -> SkyFile:
    """The pixels of a table that has been checked, taken to be in this order."""
    readable = unpacked(table.path, table.end) if table.is_gzip else table.path
    try:
        bad_data = float(table.cards["BAD_DATA"])
    except (KeyError, ValueError):
        bad_data = None
    fields = (table.path, _version(table.path), nside, is_ring, table.start)
    layout = (table.row_bytes, table.row_count, bad_data, table.index_column)
    file = SkyFile(*fields, *layout, readable, _version(readable), None)
    return replace(file, spans=_locate_pixels(file)) if file.index else file


def _locate_pixels(file: SkyFile) -> Array:
    assert file.index is not None
    total, count = file.row_count * file.index.repeat, 12 * file.nside**2
    if not total:
        raise LildaskError("It lists no pixels.")
    pixels = file._numbers(0, total)
    if pixels.min() < 0 or pixels.max() >= count:
        raise LildaskError(
            f"Its {file.index.name} column runs from {pixels.min()} to {pixels.max()}, but nside "
            f"{file.nside} has pixels 0 to {count - 1}."
        )
    if (np.diff(np.sort(pixels)) == 0).any():
        raise LildaskError(f"Its {file.index.name} column lists a pixel twice.")
    nested = ring_to_nest(file.nside, pixels) if file.is_ring else pixels
    spans = np.tile([total, 0], (min(_PATCHES, count), 1))
    patches, positions = nested // (count // len(spans)), np.arange(total)
    np.minimum.at(spans[:, 0], patches, positions)
    np.maximum.at(spans[:, 1], patches, positions + 1)
    return spans


def _version(path: Path) -> tuple[int, int]:
    stat = path.stat()
    return stat.st_size, stat.st_mtime_ns
