"""HEALPix FITS files: what their headers say, and runs of NESTED pixels, whatever the layout.

astropy would load whole columns. A table is fixed-width rows, so only the pixels that are wanted
are read. A ``.npy`` file is described as such a table too.
"""

import gzip
import math
import re
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.formats.files import (
    AnyPath,
    RemotePath,
    Version,
    changed,
    has_copy,
    local_copy,
    opened,
    provenance,
    version_of,
)
from lildask.schema import MAX_NSIDE, nside_for
from lildask.sphere.pixels import nest_to_ring, ring_to_nest, spread

BLOCK = 2880
# The most that gzip can shrink anything by.
_BEST_COMPRESSION = 1032
_MOST_HEADER_BLOCKS = 2000
_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "L": "S1"}
_OTHER_WIDTHS = {"A": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}
_INDEX_NAMES = ("pixel", "pixels", "pix", "ipix", "hpxpix", "hpx", "pixelindex", "cellids", "index")
_LIKE_AN_INDEX = re.compile("pix|hpx|cell|num|ind|id$")
# No writer packs so few pixels in a row: these are several values of one pixel.
_LONGEST_VECTOR = 16
_NAMES = {1: ("MAP",), 2: ("Q", "U"), 3: ("I", "Q", "U")}
# A partial sky's rows are located for each of at most this many patches.
_PATCHES = 12 * 4**4
# A file behind a URL is sampled in this many runs of pixels, which hold at most this share of it.
_RUNS, _SAMPLED_SHARE = 24, 8
# Of each thread: the last ranges that it fetched, since a channel's columns share their rows.
_FETCHED = threading.local()


class NotHealpix(LildaskError):
    """The file is something else, and in a folder it may be passed over."""


@dataclass(frozen=True)
class Column:
    name: str
    offset: int  # bytes into a row
    dtype: str
    repeat: int  # pixels in a row
    unit: str | None
    scale: float = 1.0
    zero: float = 0.0
    null: int | None = None


@dataclass(frozen=True)
class FitsTable:
    """A binary table of a file."""

    path: AnyPath
    cards: Mapping[str, Any]  # of the primary header and the table's, by upper-case keyword
    columns: tuple[Column, ...]
    start: int  # bytes before the first row
    row_bytes: int
    row_count: int
    is_gzip: bool

    @property
    def end(self) -> int:
        return self.start + self.row_bytes * self.row_count

    @property
    def next_start(self) -> int:
        return -(-(self.end + int(self.cards.get("PCOUNT", 0))) // BLOCK) * BLOCK

    @property
    def is_healpix(self) -> bool:
        return bool(self.cards.keys() & {"PIXTYPE", "NSIDE", "ORDERING"})

    @property
    def is_explicit(self) -> bool:
        return self.text("INDXSCHM").lower() == "explicit"

    def text(self, keyword: str) -> str:
        return str(self.cards.get(keyword, "")).strip()

    @property
    def index_column(self) -> Column | None:
        """The pixel numbers of a partial sky."""
        columns = {bare(column.name): column for column in reversed(self.columns)}
        named = next((columns[name] for name in _INDEX_NAMES if name in columns), None)
        if self.is_explicit and self.columns and not named:
            first = self.columns[0]
            # Some writers mark a whole sky so, and list no pixels.
            is_whole = self.row_count * first.repeat == 12 * _integer(self.cards, "NSIDE") ** 2
            is_map = "f" in first.dtype and not _LIKE_AN_INDEX.search(first.name.lower())
            return None if len(self.columns) == 1 or (is_whole and is_map) else first
        if self.is_explicit:
            return named
        is_spectral = named and bare(named.name) == "index" and "f" in named.dtype
        return None if is_spectral or len(self.columns) == 1 else named

    @property
    def pixels_in_a_row(self) -> int:
        if self.index_column:
            return self.index_column.repeat
        shortest = min((column.repeat for column in self.columns), default=1)
        if "NSIDE" not in self.cards:
            return shortest
        count = 12 * _integer(self.cards, "NSIDE") ** 2
        return 1 if self.row_count == count else shortest

    @property
    def maps(self) -> tuple[Column, ...]:
        """The other columns. One with several values for each pixel counts as that many."""
        length, found = self.pixels_in_a_row, []
        for column in self.columns:
            if column.repeat == length:
                found.append(column)
            elif length == 1:
                size = int(column.dtype[-1])
                found += [
                    replace(
                        column,
                        name=f"{column.name}[{k}]",
                        offset=column.offset + k * size,
                        repeat=1,
                    )
                    for k in range(column.repeat)
                ]
            else:
                raise LildaskError(
                    f"Its column {column.name} has {column.repeat} values in a row of {length} "
                    "pixels. Write it again with one column for each map."
                )
        return tuple(column for column in found if column != self.index_column)


def is_fits(path: AnyPath) -> bool:
    return bool(re.search(r"\.(fits?|fts)(\.gz)?$", path.name, re.IGNORECASE))


def read_header(path: AnyPath) -> FitsTable:
    """The first table of a map, with astropy for the cards. A gzip file is unpacked only so far."""
    first = table = _read_table(path, None)
    if first is None:
        raise NotHealpix(
            "It is not a HEALPix map, or it is truncated: it has no binary table. If it is an "
            "image of HEALPix pixels, write it again with healpy.write_map."
        )
    while table and not table.is_healpix:
        table = _read_table(path, table.next_start)
    return table or first


def next_table(table: FitsTable) -> FitsTable | None:
    """The table that follows in the same file. It inherits the cards that it lacks."""
    following = _read_table(table.path, table.next_start) if "XTENSION" in table.cards else None
    return following and replace(following, cards={**table.cards, **following.cards})


def read_rows(table: FitsTable) -> bytes:
    """The whole content of a small table."""
    with opened(table.path) as stream:
        stream.seek(table.start)
        return stream.read(table.end - table.start)


def _read_table(path: AnyPath, after: int | None) -> FitsTable | None:
    with opened(path) as stream:
        if stream.read(6) != b"SIMPLE":
            raise NotHealpix("It is not a FITS file.")
        stream.seek(after or 0)
        first = header = _next_header(stream)
        while header is not None and str(header.get("XTENSION", "")).strip() != "BINTABLE":
            axes = [_integer(header, f"NAXIS{k + 1}") for k in range(_integer(header, "NAXIS"))]
            values = math.prod(axes) + header.get("PCOUNT", 0) if axes else 0
            stream.seek(-(-values * abs(header.get("BITPIX", 8)) // 8 // BLOCK) * BLOCK, 1)
            header = _next_header(stream)
        if header is None or first is None:
            return None
        sizes = _integer(header, "NAXIS1"), _integer(header, "NAXIS2")
        layout = _columns(header, sizes[0]), stream.tell(), *sizes
        return FitsTable(path, first | header, *layout, isinstance(stream, gzip.GzipFile))


def checked_nside(table: FitsTable) -> int:
    """The nside, if the header agrees with itself and with the size of the file."""
    _check_form(table)
    if table.text("PIXTYPE").upper() not in ("HEALPIX", "") or not (
        table.maps and table.is_healpix
    ):
        raise NotHealpix("It is not a HEALPix map: its table has no PIXTYPE, NSIDE or ORDERING.")
    count = table.row_count * table.maps[0].repeat
    if "NSIDE" in table.cards or table.index_column:
        nside = _integer(table.cards, "NSIDE")
    elif table.text("OBJECT").upper() == "PARTIAL" or 1 < table.pixels_in_a_row <= _LONGEST_VECTOR:
        raise LildaskError(
            "Its header has no NSIDE, and its size may not be that of one whole sky. Add NSIDE."
        )
    else:
        nside = round(math.sqrt(count / 12))
    if nside > MAX_NSIDE:
        raise LildaskError(f"Its nside, {nside}, is past the limit of {MAX_NSIDE}.")
    if nside < 1 or nside & (nside - 1):
        raise LildaskError(f"Its nside, {nside}, is not a power of 2. Regrid it to one.")
    size = version_of(table.path).size
    if table.end > size * (_BEST_COMPRESSION if table.is_gzip else 1):
        raise LildaskError(
            f"It is truncated: its header claims {table.end:,} bytes, and it has {size:,}. "
            "Download or copy it again."
        )
    padding = count - 12 * nside**2
    if not table.index_column and not 0 <= padding < table.maps[0].repeat:
        raise LildaskError(
            f"Its header claims nside {nside}, which is {12 * nside**2:,} pixels, but it holds "
            f"{count:,}. A partial sky{' (INDXSCHM is EXPLICIT)' if table.is_explicit else ''} "
            "needs a PIXEL column, and each map a column of its own."
        )
    if table.index_column and table.cards.get("GRAIN", 1) not in (0, 1):
        raise LildaskError("Its GRAIN is above 1. Write it again with one index for each pixel.")
    return nside


def _check_form(table: FitsTable) -> None:
    """Refuse the valid forms whose rows are not pixels of one size."""
    if table.cards.get("ZTABLE") or table.cards.get("ZIMAGE"):
        raise LildaskError("It is compressed in tiles, as by fpack. Unpack it with funpack.")
    ordering, names = table.text("ORDERING"), {bare(column.name) for column in table.columns}
    cure = "It is a multi-order map, whose pixels have several sizes. Flatten it to one nside."
    if bare(ordering) in ("nuniq", "uniq", "range"):
        raise LildaskError(f"Unknown ordering {ordering!r}. {cure}")
    if names & {"uniq", "nuniq"}:
        raise LildaskError(cure)


def bare(text: str) -> str:
    """A name without its case and punctuation."""
    return re.sub(r"[\W_]", "", text.lower())


def _next_header(stream: IO[bytes]) -> dict[str, Any] | None:
    from astropy.io import fits

    text = b""
    while not re.search(rb"\A(.{80})*?END {77}", text[-BLOCK:], re.DOTALL):
        block = stream.read(BLOCK)
        if not block and not text:
            return None
        if len(block) < BLOCK or len(text) > _MOST_HEADER_BLOCKS * BLOCK:
            raise EOFError
        text += block
    cards: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for card in fits.Header.fromstring(text.decode("latin-1")).cards:
            try:
                value = card.value
            except fits.VerifyError:  # as when "µK" is not ASCII
                value = _salvaged(card._image)
            if card.keyword in ("COMMENT", "HISTORY"):
                cards[card.keyword] = f"{cards.get(card.keyword, '')} {value}".strip()
            elif isinstance(value, str | int | float):
                cards[card.keyword.upper()] = value
    return cards


def _salvaged(image: str) -> str | None:
    quoted = re.search(r"'(.*?)\s*'", image)
    return quoted[1].replace("Â", "").replace("Î¼", "µ") if quoted else None


def _integer(cards: Mapping[str, Any], keyword: str) -> int:
    try:
        number = float(cards[keyword])
        if number >= 0 and number == int(number):
            return int(number)
    except (KeyError, ValueError, OverflowError):
        pass
    raise LildaskError(f"Its header's {keyword} is {cards.get(keyword, 'missing')!r}, not a count.")


def _columns(cards: Mapping[str, Any], row_bytes: int) -> tuple[Column, ...]:
    columns, offset = [], 0
    for number in range(1, _integer(cards, "TFIELDS") + 1):
        form = re.match(r"\s*(\d*)([BIJKEDLAXCMPQ])", str(cards.get(f"TFORM{number}", "")).upper())
        if not form:
            raise LildaskError(f"Its header is damaged: TFORM{number} is not a FITS format.")
        repeat, code = int(form[1] or 1), form[2]
        if code in _TYPES and repeat:
            unit = str(cards.get(f"TUNIT{number}", "")).strip()
            columns.append(
                Column(
                    str(cards.get(f"TTYPE{number}", f"column {number - 1}")).strip(),
                    offset,
                    _TYPES[code],
                    repeat,
                    None if bare(unit) in ("", "unknown", "none", "na") else unit,
                    float(cards.get(f"TSCAL{number}", 1)),
                    float(cards.get(f"TZERO{number}", 0)),
                    cards.get(f"TNULL{number}"),
                )
            )
        offset += math.ceil(
            repeat * (int(_TYPES[code][-1]) if code in _TYPES else _OTHER_WIDTHS[code])
        )
    if offset != row_bytes:
        raise LildaskError(
            f"Its header is damaged: the columns take {offset} bytes of {row_bytes}."
        )
    return tuple(columns)


def read_map_header(path: AnyPath) -> FitsTable:
    """Of a FITS or a ``.npy`` file."""
    return _npy_table(path) if is_npy(path) else read_header(path)


def is_npy(path: AnyPath) -> bool:
    """By its first bytes, whatever its name."""
    with opened(path) as stream:
        start = stream.read(6)
    if start not in (b"\x93NUMPY", b"SIMPLE") and path.suffix.lower() in (".npy", ".npz"):
        raise LildaskError(
            "It is neither a FITS file nor one array that numpy.save wrote. Save it as either."
        )
    return bool(start == b"\x93NUMPY")


def _npy_table(path: AnyPath) -> FitsTable:
    with opened(path) as stream:
        try:
            is_old = np.lib.format.read_magic(stream) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if is_old
                else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran, dtype = read(stream)
        except ValueError as error:
            raise LildaskError(f"It cannot be read as an array of numbers: {error}") from None
        start, is_gzip = stream.tell(), isinstance(stream, gzip.GzipFile)
    if len(shape) not in (1, 2) or dtype.kind not in "fiub":
        shape_of_maps: tuple[int, ...] = (0, 0)
    else:
        shape_of_maps = (1, *shape) if len(shape) == 1 else shape
    count, length = sorted(shape_of_maps)
    if count not in _NAMES:
        raise LildaskError(
            "It must hold one map of real numbers, or Q and U, or I, Q and U, not "
            f"{dtype} of shape {shape}."
        )
    size = dtype.itemsize
    is_by_pixel = (shape_of_maps[0] == length) != is_fortran
    between_maps, between_pixels = (size, size * count) if is_by_pixel else (size * length, size)
    if not is_gzip and version_of(path).size < start + count * length * size:
        raise LildaskError("It is truncated. Download or copy it again.")
    columns = tuple(
        Column(name, k * between_maps, dtype.str, 1, None) for k, name in enumerate(_NAMES[count])
    )
    cards = {"NSIDE": nside_for(length)}
    return FitsTable(path, cards, columns, start, between_pixels, length, is_gzip)


@dataclass(frozen=True)
class SkyFile:
    """A checked file, small enough to send with every task.

    Behind a URL, runs of a NESTED table are read by ranges. A RING table has a chunk's pixels all
    over it, and gzip cannot seek, so each process that reads such a file first copies it.
    """

    path: AnyPath
    version: Version
    nside: int
    is_ring: bool
    is_gzip: bool
    start: int
    row_bytes: int
    row_count: int
    bad_data: float | None
    index: Column | None
    # These differ from run to run, or are large, so they stay out of the file's identity.
    readable: AnyPath = field(repr=False)
    readable_version: Version = field(repr=False)
    spans: Any = field(repr=False, compare=False)  # (patch, 2): the entries that hold its pixels

    @property
    def provenance(self) -> dict[str, Any]:
        return provenance(self.path, self.version)

    @property
    def is_remote(self) -> bool:
        return isinstance(self.path, RemotePath)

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
        if self._is_read_by_ranges and positions.size:
            low, high = int(positions.min()), int(positions.max()) + 1
            return self._decode(column, self._run(column, low, high)[positions - low])
        return self._decode(column, self._mapped(column)[np.divmod(positions, column.repeat)])

    def sample(self, column: Column, count: int, evenly: bool = False) -> tuple[Array, Array]:
        """NESTED pixels spread through the file, and their values.

        Behind a URL they lie in a few runs, unless they must be spread `evenly`.
        """
        total = self.row_count * column.repeat if self.index else 12 * self.nside**2
        if self.is_remote and not (evenly or self.index or self.is_gzip):
            positions, values = self._sample_runs(column, min(count, total // _SAMPLED_SHARE))
            return ring_to_nest(self.nside, positions) if self.is_ring else positions, values
        if self.is_remote:
            self._local()
        positions = spread(total, count)
        pixels = self.entries(self.index, positions).astype(np.int64) if self.index else positions
        nested = ring_to_nest(self.nside, pixels) if self.is_ring else pixels
        return nested, self.entries(column, positions)

    def _sample_runs(self, column: Column, count: int) -> tuple[Array, Array]:
        assert isinstance(self.path, RemotePath)
        # A power of 2, so that no run crosses from one of healpy's long rows into the next.
        length = 2 ** max((count // _RUNS).bit_length() - 1, 0)
        lows = [int(run) * length for run in spread(12 * self.nside**2 // length, _RUNS)]
        ranges = [self._byte_range(column, low, low + length) for low in lows]
        runs = [
            self._cells(column, low, low + length, start, data)
            for low, (start, _), data in zip(
                lows, ranges, self.path.read_ranges(ranges, self.version), strict=True
            )
        ]
        positions = np.add.outer(lows, np.arange(length)).ravel()
        return positions, self._decode(column, np.concatenate(runs))

    def _span(self, first: int, count: int) -> tuple[int, int]:
        size = 12 * self.nside**2 // len(self.spans)
        spans = self.spans[first // size : -(-(first + count) // size)]
        return int(spans[:, 0].min()), int(spans[:, 1].max())

    def _numbers(self, low: int, high: int) -> Array:
        assert self.index is not None
        return self._decode(self.index, self._run(self.index, low, high)).astype(np.int64)

    def _run(self, column: Column, low: int, high: int) -> Array:
        if self._is_read_by_ranges:
            return self._cells(
                column, low, high, *self._fetch(*self._byte_range(column, low, high))
            )
        rows = self._mapped(column)[low // column.repeat : -(-high // column.repeat)]
        native = rows.astype(rows.dtype.newbyteorder("="))
        return native.reshape(-1)[low % column.repeat :][: high - low]

    @property
    def _is_read_by_ranges(self) -> bool:
        needs_copy = self.is_ring or self.is_gzip
        return self.is_remote and not (needs_copy or has_copy(self.path, self.version))

    def _offsets(self, column: Column, positions: Any) -> Any:
        rows, places = np.divmod(positions, column.repeat)
        size = np.dtype(column.dtype).itemsize
        return self.start + rows * self.row_bytes + column.offset + places * size

    def _byte_range(self, column: Column, low: int, high: int) -> tuple[int, int]:
        """Whole rows, which serve the other columns too, unless a part of one row will do."""
        first, last = low // column.repeat, (high - 1) // column.repeat
        if column.offset < self.row_bytes and (first < last or high - low == column.repeat):
            return self.start + first * self.row_bytes, self.start + (last + 1) * self.row_bytes
        start, end = self._offsets(column, np.array([low, high - 1]))
        return int(start), int(end) + np.dtype(column.dtype).itemsize

    def _cells(self, column: Column, low: int, high: int, start: int, data: bytes) -> Array:
        """Entries `low` to `high`, out of the `data` that begins at byte `start` of the file."""
        dtype = np.dtype(column.dtype)
        at_each_byte = np.ndarray((len(data) - dtype.itemsize + 1,), dtype, data, strides=(1,))
        cells = at_each_byte[self._offsets(column, np.arange(low, high)) - start]
        return cells.astype(dtype.newbyteorder("="))

    def _fetch(self, start: int, end: int) -> tuple[int, bytes]:
        """Bytes that hold this range, and where they begin."""
        assert isinstance(self.path, RemotePath)
        recent = getattr(_FETCHED, "recent", [])
        for key, first, data in recent:
            if key == (self.path, self.version) and first <= start and end <= first + len(data):
                return first, data
        data = self.path.read_range(start, end, self.version)
        self.path.check_version(self.version)
        _FETCHED.recent = [((self.path, self.version), start, data), *recent[:2]]
        return start, data

    def _local(self) -> Path:
        if isinstance(self.readable, RemotePath):
            end = self.start + self.row_count * self.row_bytes
            return local_copy(self.readable, self.version, self.is_gzip, end)
        if version_of(self.readable) != self.readable_version:
            raise changed(self.path)
        return self.readable

    def _mapped(self, column: Column) -> Array:
        """Mapped anew each time, so that the pages read do not pile up in the process."""
        try:
            memory = np.memmap(self._local(), np.uint8, "r", self.start)
        except OSError as error:
            raise LildaskError(f"Cannot read {self.path}: {error.strerror}.") from None
        strides = self.row_bytes, np.dtype(column.dtype).itemsize
        return np.ndarray(
            (self.row_count, column.repeat), column.dtype, memory, column.offset, strides
        )

    def _decode(self, column: Column, stored: Array) -> Array:
        if stored.dtype.kind == "S":
            return (stored == b"T").astype(float)
        if column.zero == 2.0**63 and stored.dtype.kind == "i":
            # Unsigned 64-bit integers, whose offset would swamp them as floats.
            return (stored.astype(np.uint64) ^ np.uint64(2**63)) * column.scale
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
    readable, version = table.path, version_of(table.path)
    if table.is_gzip and isinstance(readable, Path):
        readable = local_copy(readable, version, True, table.end)
    try:
        bad_data = float(table.cards["BAD_DATA"])
    except (KeyError, ValueError):
        bad_data = None
    fields = (table.path, version, nside, is_ring, table.is_gzip, table.start)
    layout = (table.row_bytes, table.row_count, bad_data, table.index_column)
    file = SkyFile(*fields, *layout, readable, version_of(readable), None)
    return replace(file, spans=_locate_pixels(file)) if file.index else file


def _locate_pixels(file: SkyFile) -> Array:
    assert file.index is not None
    total, count = file.row_count * file.index.repeat, 12 * file.nside**2
    if not total:
        raise LildaskError("It lists no pixels.")
    file._local()  # every row is needed, so one behind a URL may as well be kept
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
