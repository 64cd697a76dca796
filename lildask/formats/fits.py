"""What a HEALPix FITS file says of itself. No pixel is read here."""

import gzip
import math
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from lildask.errors import LildaskError
from lildask.schema import MAX_NSIDE

BLOCK = 2880
# The most that gzip can shrink anything by.
_BEST_COMPRESSION = 1032
_MOST_HEADER_BLOCKS = 2000
_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "L": "S1"}
_OTHER_WIDTHS = {"A": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}
_INDEX_NAMES = ("pixel", "pixels", "pix", "ipix", "hpxpix", "hpx", "pixelindex", "cellids", "index")
# No writer packs so few pixels in a row: these are several values of one pixel.
_LONGEST_VECTOR = 16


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

    path: Path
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

    def text(self, keyword: str) -> str:
        return str(self.cards.get(keyword, "")).strip()

    @property
    def index_column(self) -> Column | None:
        """The pixel numbers of a partial sky."""
        columns = {bare(column.name): column for column in reversed(self.columns)}
        named = next((columns[name] for name in _INDEX_NAMES if name in columns), None)
        if self.text("INDXSCHM").lower() == "explicit":
            return named or self.columns[0]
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


def is_fits(path: Path) -> bool:
    return bool(re.search(r"\.(fits?|fts)(\.gz)?$", path.name, re.IGNORECASE))


def read_header(path: Path) -> FitsTable:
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
    with _opened(table.path) as stream:
        stream.seek(table.start)
        return stream.read(table.end - table.start)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as raw:
            is_gzip = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield gzip.GzipFile(fileobj=raw) if is_gzip else raw
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise LildaskError("It is truncated or damaged. Download or copy it again.") from None
    except OSError as error:
        raise LildaskError(f"It cannot be read: {error.strerror or error}.") from None


def _read_table(path: Path, after: int | None) -> FitsTable | None:
    with _opened(path) as stream:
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
    size = table.path.stat().st_size
    if table.end > size * (_BEST_COMPRESSION if table.is_gzip else 1):
        raise LildaskError(
            f"It is truncated: its header claims {table.end:,} bytes, and it has {size:,}. "
            "Download or copy it again."
        )
    padding = count - 12 * nside**2
    if not table.index_column and not 0 <= padding < table.maps[0].repeat:
        raise LildaskError(
            f"Its header claims nside {nside}, which is {12 * nside**2:,} pixels, but it holds "
            f"{count:,}. A partial sky needs a PIXEL column, and each map a column of its own."
        )
    if table.index_column and table.cards.get("GRAIN", 1) not in (0, 1):
        raise LildaskError("Its GRAIN is above 1. Write it again with one index for each pixel.")
    return nside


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
    cards = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for card in fits.Header.fromstring(text.decode("latin-1")).cards:
            try:
                value = card.value
            except fits.VerifyError:  # as when "µK" is not ASCII
                value = _salvaged(card._image)
            if isinstance(value, str | int | float):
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
