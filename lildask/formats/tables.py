"""Small tables of numbers, from FITS, .npy, or text as editors and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError
from lildask.formats.files import AnyPath, opened


@dataclass(frozen=True, eq=False)
class NumberTable:
    """Its columns of numbers. `names` are in lower case with any unit, or empty if it has none."""

    path: AnyPath
    names: list[str]
    values: list[Floats]
    flaws: Mapping[int, str] = field(default_factory=dict)  # by column, what is wrong with it
    preamble: str = ""
    title: str = ""  # of a FITS extension
    cards: Mapping[str, Any] = field(default_factory=dict)

    def column(self, position: int) -> Floats:
        """A cell that is not a number matters only in a column that is used."""
        if position in self.flaws:
            raise LildaskError(f"{self.path}, {self.flaws[position]}.")
        return self.values[position]


def columns_of(array: Any) -> list[Floats]:
    """They lie along the longer axis. An array of more than two axes has none."""
    flat = np.atleast_2d(np.squeeze(array)).astype(float)
    return list(flat if flat.shape[0] < flat.shape[1] else flat.T) if flat.ndim == 2 else []


def _content(path: AnyPath) -> bytes:
    try:
        with opened(path) as stream:
            return bytes(stream.read())
    except LildaskError as error:
        raise LildaskError(f"{path}: {error}") from None


def read_npy_numbers(path: AnyPath) -> NumberTable:
    content = io.BytesIO(_content(path))
    try:
        values = columns_of(np.load(content, allow_pickle=False))
    except (ValueError, TypeError, EOFError) as error:
        raise LildaskError(f"{path} cannot be read as an array of numbers: {error}") from None
    if not values:
        raise LildaskError(f"{path} does not hold columns of numbers.")
    return NumberTable(path, [], values)


def read_fits_numbers(path: AnyPath) -> list[NumberTable]:
    """Every table and image of a FITS file."""
    from astropy.io import fits

    content = io.BytesIO(_content(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the RIMO files' own headers break small rules
            with fits.open(content) as hdus:
                tables = [_numbers_of(path, hdu) for hdu in hdus if hdu.data is not None]
    except (OSError, ValueError, TypeError, EOFError, fits.VerifyError) as error:
        raise LildaskError(f"{path} cannot be read as FITS: {error}") from None
    return [table for table in tables if table.values]


def _numbers_of(path: AnyPath, hdu: Any) -> NumberTable:
    names, values = [], []
    if hasattr(hdu, "columns"):
        for position, column in enumerate(hdu.columns):
            cells = np.ravel(np.asarray(hdu.data.field(position)))
            if cells.dtype.kind in "fiu" and cells.size:
                unit = (column.unit or "").strip()
                has_unit = unit.lower() not in ("", "n/a", "none", "unknown")
                names.append((f"{column.name} ({unit})" if has_unit else column.name or "").lower())
                values.append(cells.astype(float))
    else:
        values = columns_of(hdu.data)
    cards = {key: hdu.header[key] for key in ("LMIN", "FREQ") if key in hdu.header}
    return NumberTable(path, names, values, title=hdu.name.upper(), cards=cards)


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a spreadsheet writes in a cell that it cannot compute, in several languages.
_ERROR = (
    r"#(?:[^\W\d]/[^\W\d]|NV|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/.0]{2,10}[!?])(?![\w/])"
    r"|#{3,}(?=[,;\t]\s*[-+.\d#])"  # or one that is too narrow to show
)
_COMMENT = re.compile(rf"\s*(?!{_ERROR})(#|!|%|//|```)")
_REMARK = re.compile(rf"\s(?!{_ERROR})#")
_NO_VALUE = re.compile(rf"{_ERROR}|n/?a|[-+]?(nan|inf)|null|none|--?|\?", re.IGNORECASE)
_RULE = re.compile(r"(?=.*[-=_*~]{3})[-=_*~+|:,;\s]+")
_COLUMN_NUMBER = re.compile(r"[(\[](\d+)[)\]]|(\d+)")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
_LEGEND = re.compile(
    rf"\W*(?:col(?:umn)?\W*)?(\d+|{'|'.join(_ORDINALS)})(?:st|nd|rd|th)?(?: col(?:umn)?)?"
    r"(?:\s*[:=)\]]|\.?\s[\s-]*)\s*([^\W\d][^,;]*).*"
)
_PROSE = {"is", "are", "the", "of", "in", "with", "and", "by", "from", "for", "to", "on", "at"}
_GROUPED = re.compile(r"[-+]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?")
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|avg|median", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def read_text(path: AnyPath, *, lenient: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ends.

    A legacy code page cannot be told from its bytes, so it is refused, unless the caller is
    `lenient` because it needs only the numbers.
    """
    data = _content(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise LildaskError(
            f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_numbers(path: AnyPath) -> NumberTable:
    """Numbers split by spaces, tabs, commas or semicolons, below any heading.

    They may lie in columns or in rows. No line that holds data is passed over.
    """
    if path.suffix.lower() == ".npy":
        return read_npy_numbers(path)
    numbered = enumerate(read_text(path, lenient=True).split("\n"), start=1)
    lines = {number: line for number, line in numbered if line.strip(' \t,;|"\u00a0')}
    lines = {number: line for number, line in lines.items() if not _RULE.fullmatch(line)}
    content = {n: _REMARK.split(line)[0] for n, line in lines.items() if not _COMMENT.match(line)}
    with_digits = [line for line in content.values() if re.search(r"\d", line)] or [""]
    middle = with_digits[len(with_digits) // 2]
    delimiter = _delimiter(middle.strip(), with_digits)
    cells = {number: _cells(line, delimiter) for number, line in content.items()}
    width = len(_cells(middle, delimiter))
    alike = [row for row in cells.values() if len(row) == width]
    numeric = [k for k in range(width) if _holds_numbers([row[k] for row in alike])]
    if not numeric:
        raise LildaskError(f"{path} does not hold columns of numbers.")

    first = next(n for n, row in cells.items() if _is_data(row, width, numeric, len(alike)))
    rows = {number: row for number, row in cells.items() if number >= first}
    if _numbers_the_columns(list(rows.values())[:3]):
        del rows[first]
        first = min(rows)
    for number, row in rows.items():
        # Spreadsheets differ on whether empty cells at the end of a row are written.
        if len(row) <= numeric[-1] or any(row[width:]):
            raise LildaskError(
                f"{path}, line {number}: expected {width} columns, not {lines[number]!r}."
            )
    if _ends_in_a_summary(list(rows.values()), numeric):
        raise LildaskError(f"{path}, line {max(rows)}: this sums up the rows above. Remove it.")
    above = [line for number, line in lines.items() if number < first]
    grid = [[(number, row[k]) for number, row in rows.items()] for k in numeric]
    names = _names(above, delimiter, width) or _legend(above, width)
    names = names and [_with_ecsv_unit(names[k], above) for k in numeric]
    if not names and _lies_in_rows(grid):
        grid = [list(row) for row in zip(*grid, strict=True)]
        names = [" ".join(row[: numeric[0]]).lower() for row in rows.values()] if numeric[0] else []
    flaws = _flaws(grid)
    values = [np.array([_number(cell) for _, cell in column], dtype=float) for column in grid]
    return NumberTable(path, names, values, flaws, "\n".join(above))


def _with_ecsv_unit(name: str, above: list[str]) -> str:
    """astropy's ECSV gives each column's unit in a comment."""
    pattern = rf"name: '?{re.escape(name)}'?[,\s#]+unit: ([^,}}\n]+)"
    match = re.search(pattern, "\n".join(above).lower())
    return f"{name} ({match[1]})" if match else name


def _holds_numbers(cells: list[str]) -> bool:
    """Even if many of them are faulty, so that the next column does not take its place."""
    faulty = sum(bool(re.match(_ERROR, cell) or _GROUPED.fullmatch(cell)) for cell in cells)
    count = faulty + sum(_number(cell) is not None for cell in cells)
    alike = sum(bool(re.match(r"[-+−]?\.?\d", cell) or _NO_VALUE.fullmatch(cell)) for cell in cells)
    return count > 0 and alike >= len(cells) / 2


def _flaws(grid: list[list[tuple[int, str]]]) -> dict[int, str]:
    """For each column that has one, what is wrong with its first bad cell."""
    cells = [cell for column in grid for _, cell in column]
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    # Where both marks occur, one of them may set off thousands.
    doubted = {
        cell
        for found in marked.values()
        if all(marked.values()) and all(_THOUSANDS.fullmatch(cell) for cell in found)
        for cell in found
    }
    flaws = {}
    for position, column in enumerate(grid):
        for line, cell in reversed(column):
            if cell in doubted or (_number(cell) is None and _GROUPED.fullmatch(cell)):
                flaws[position] = f"line {line}: {cell!r} may be thousands. Write them with no mark"
            elif _number(cell) is None:
                flaws[position] = f"line {line}: {cell!r} is not a number"
    return flaws


def _is_data(row: list[str], width: int, numeric: list[int], length: int) -> bool:
    """Whether a line is the first below the heading, even if it is faulty."""
    filled = [cell for cell in row if cell]
    if all(_number(cell) is not None or _NO_VALUE.fullmatch(cell) for cell in filled):
        is_count = len(row) == 1 < width and filled == [str(length)]
        is_units = set(filled) <= {"-", "--"}
        # pandas numbers the columns that have no names.
        is_numbering = row == ["", *map(str, range(width - 1))] and width > 2
        return not (is_count or is_units or is_numbering)
    if len(row) != width:
        return all(_number(cell) is not None for cell in row[:2])
    leading = row[numeric[0]]
    if leading.lstrip("([")[:1].isalpha() and not _NO_VALUE.fullmatch(leading):
        # Columns may be headed by their bands, as in ell, 100, 143, or be numbered.
        are_bands = all(_number(cell) is None or re.fullmatch(r"\d\d+", cell) for cell in row)
        return not (are_bands or (width > 2 and _is_counting(row[1:])))
    return any(_number(row[k]) is not None for k in numeric[:2])


def _is_counting(cells: list[str]) -> bool:
    """Whether they count from 0 or 1, perhaps in brackets."""
    matches = [_COLUMN_NUMBER.fullmatch(cell) for cell in cells]
    numbers = [int(match[1] or match[2]) if match else None for match in matches]
    return any(numbers == list(range(start, start + len(cells))) for start in (0, 1))


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether the first of three rows is 1, 2, ..., and out of step with the next two."""
    values = [_number(row[0]) for row in rows]
    if len(rows) < 3 or None in values or not _is_counting(rows[0]):
        return False
    step, following = np.diff(np.array(values, dtype=float))
    if len(rows[0]) == 1:  # a beam may start at 1, and that of Q and U with two zeros
        return bool(values[0] == 0 and step > 0 >= following)
    return bool(step * following <= 0 or abs(step) > 5 * abs(following))


def _ends_in_a_summary(rows: list[list[str]], numeric: list[int]) -> bool:
    """Whether the last row is labelled as a total or the like, or is that of every column."""
    if any(_SUMMARY.fullmatch(cell.strip(":")) for cell in rows[-1]):
        return True
    values = np.array([[_number(row[k]) for k in numeric] for row in rows], dtype=float)
    is_sum = np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-4, atol=0)
    return bool(is_sum and len(rows) > 4 and values[-1].all())


def _lies_in_rows(grid: list[list[tuple[int, str]]]) -> bool:
    """A table is longer than it is wide. In a tiny one, only the abscissa rises."""
    if len(grid) <= len(grid[0]):
        return False
    steps = np.diff(np.array([_number(column[0][1]) for column in grid], dtype=float))
    return len(grid) > 6 or len(grid[0]) == 1 or bool((steps > 0).all())


def _delimiter(line: str, lines: list[str]) -> str | None:
    """None for white space. "28,4 0,5" has decimal commas; "28.4, 0.5" and "28,5" do not."""
    if marks := [mark for mark in ";\t|" if mark in line]:
        return marks[0]
    if re.fullmatch(r"[^\s.]*\d(\s+[^\s.,]+,\S+)+", line):
        return None
    # No table has the same abscissa twice, so these are one column: 0,99 and 0,98.
    before = [
        match[1]
        for text in lines
        if (match := re.fullmatch(r"\s*(\d+),\d+(e.\d+)?\s*", text, re.I))
    ]
    is_one_column = len(before) > max(len(lines) / 2, 4) and len(set(before)) <= 2
    return "," if "," in line and not is_one_column else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    (row,) = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in row]


def _number(cell: str) -> float | None:
    plain = unicodedata.normalize("NFKC", cell).replace("−", "-").replace(",", ".")
    return float(plain.lower().replace("d", "e")) if _NUMBER.fullmatch(plain) else None


def _names(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """From the last two lines that have a cell for each column: names, and maybe their units."""
    headings = []
    for line in above[-1 if "%ECSV" in "".join(above[:1]) else -2 :]:
        text = (_COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line).lower()
        text = re.sub(r"^\s*(col(umn)?s|fields|format)\s*:", "", text)
        # "frequency (GHz)" is one name, also between spaces.
        joined = re.sub(r"(?<=\w)\s+(?=[(\[])", "", text) if delimiter is None else text
        cells = _cells(joined, delimiter)
        is_prose = delimiter is None and any(c in _PROSE or c[-1:] in ":=" for c in cells)
        is_legend = _LEGEND.fullmatch(text) and _COMMENT.match(line)
        if len(cells) == width and not (is_prose or is_legend or _is_counting(cells)):
            headings.append(cells)
    if len(headings) == 2 and delimiter is None and not any(map(_may_be_units, headings)):
        del headings[0]  # a remark that happens to have as many words
    return [" ".join(parts).strip() for parts in zip(*headings, strict=True)]


def _may_be_units(cells: list[str]) -> bool:
    return any(
        re.fullmatch(r"[(\[].*|-+|\d+|\w?(hz|m|k)(_\w+)?|.*[/^].*|.*-1|micron.?|db", c)
        for c in cells
    )


def _legend(above: list[str], width: int) -> list[str]:
    """From comments that explain each column, like "column 2: transmission"."""
    explained = {}
    for line in above:
        if match := _LEGEND.fullmatch(line.lower()):
            number = _ORDINALS.index(match[1]) + 1 if match[1] in _ORDINALS else int(match[1])
            explained[number] = match[2].strip()
    is_whole = len(explained) == width and _is_counting([str(k) for k in sorted(explained)])
    return [explained[number] for number in sorted(explained)] if is_whole else []
