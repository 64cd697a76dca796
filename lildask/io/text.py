"""Text files as editors and spreadsheets save them."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lildask.errors import LildaskError
from lildask.physics.constants import Floats

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*(#|!|%|//)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
# Before the first row of numbers, this is not a heading but a row with a gap in it.
_DAMAGED_ROW = re.compile(r"\s*[\d.]+[\s,;]+(nan|n/?a|null|-+|\?)\s*", re.IGNORECASE)


def read_text(path: Path, *, lenient: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ends.

    A legacy code page cannot be told from its bytes, so it is refused, unless the caller is
    `lenient` because it needs only the numbers.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise LildaskError(f"{path}: {error.strerror}.") from None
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


@dataclass(frozen=True)
class NumberTable:
    """`names` is empty unless the line above the numbers has one for each column."""

    names: list[str]
    columns: Floats  # (column, row)
    preamble: str


def read_numbers(path: Path) -> NumberTable:
    """Columns of numbers, split by spaces, tabs, commas or semicolons, below any heading."""
    numbered = enumerate(read_text(path, lenient=True).split("\n"), start=1)
    lines = [(n, line) for n, line in numbered if line.strip(' \t,;|"\u00a0')]
    content = [line for _, line in lines if not _COMMENT.match(line)]
    middle = content[len(content) // 2].partition("#")[0].strip() if content else ""
    delimiter = next((mark for mark in ";\t|" if mark in middle), None)
    # "28,4 0,5" has decimal commas; "28.4, 0.5" and "28,5" have commas between columns.
    if (
        delimiter is None
        and "," in middle
        and not re.fullmatch(r"[^\s.]*\d(\s+[^\s.,]+,\S+)+", middle)
    ):
        delimiter = ","

    above: list[str] = []
    rows: list[list[float]] = []
    for number, line in lines:
        values = (
            None if _COMMENT.match(line) else _numbers(_cells(line.partition("#")[0], delimiter))
        )
        if values and len(values) >= 2 and (not rows or len(values) == len(rows[0])):
            rows.append(values)
        elif not rows and not _DAMAGED_ROW.fullmatch(line):
            above.append(line)
        elif not _COMMENT.match(line):
            width = len(rows[0]) if rows else "only"
            raise LildaskError(
                f"{path}, line {number}: expected {width} numbers, but found {line.strip()!r}."
            )
    if len(rows) < 2:
        raise LildaskError(f"{path} does not hold two or more columns of numbers.")
    return NumberTable(_names(above, delimiter, len(rows[0])), np.array(rows).T, "\n".join(above))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(cells: list[str]) -> list[float] | None:
    # A comma inside a cell is a decimal mark: no bandpass has thousands separators.
    plain = [cell.replace("−", "-").replace(",", ".") for cell in cells if cell]
    if not all(map(_NUMBER.fullmatch, plain)) or not all(cells[len(cells) - len(plain) :]):
        return None
    return [float(cell.lower().replace("d", "e")) for cell in plain]


def _names(above: list[str], delimiter: str | None, width: int) -> list[str]:
    for line in reversed(above):
        text = _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
        # "frequency (GHz)" is one name, also between spaces.
        names = _cells(re.sub(r"\s+(?=[(\[])", "", text) if delimiter is None else text, delimiter)
        while len(names) > width and not names[0]:
            names.pop(0)
        if len(names) == width:
            return [name.lower() for name in names]
    return []
