"""Reads text tables of numbers, detecting their encoding, separator and decimal mark."""

import codecs
import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.files import first_bytes, printable, reading

_SAMPLE_LINES = 200
_MAX_LINE_CHARS = 100_000
_BLOCK_LINES = 100_000
# A spreadsheet's error in the first column, such as #DIV/0!, is no comment.
_HASH = "#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'\s*(//|%|"?{_HASH})')
_UNITS = re.compile(r"[(\[]?(m|n?s|rad|deg|-)?[)\]]?")
# Padding, DOS's end of file, the marks of joined files, and typographic spaces and minus signs.
_CLEANUP = str.maketrans(
    dict.fromkeys("\0\x1a\ufeff\u200b", "") | {"\xa0": " ", "\u202f": " ", "\u2212": "-"}
)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# (separator, decimal mark); None separates at white space. Among equals the first wins.
_DIALECTS = (
    *((separator, mark) for separator in (";", "\t", None, "|") for mark in ".,"),
    (",", "."),
    (",", ","),
)


def parse_block(lines: Sequence[str], separator: str | None = None) -> np.ndarray | None:
    """Lines of plain numbers as a matrix; None if numpy cannot parse them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None


def _encoding(path: Path) -> str:
    start = first_bytes(path)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive: save it as CSV, or unpack it")
    even, odd = start[0:64:2], start[1:64:2]
    if (0 in even) != (0 in odd):
        return "utf-16-be" if 0 in even else "utf-16-le"
    # Digits are the same in every code page, so a wrong guess can only garble a title.
    return "utf-8-sig"


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _number(cell: str, mark: str) -> float | None:
    if "_" in cell or (mark == "," and "," in cell and "." in cell):
        return None
    try:
        return float(cell.replace(mark, "."))
    except ValueError:
        return None


def _clean(line: str) -> str:
    """The line without its ending and its trailing comment; empty if it holds no cell."""
    line = line.translate(_CLEANUP).rstrip("\n")
    if not _COMMENT.match(line):
        line = re.sub(rf"\s{_HASH}.*", "", line)
    return line if line.strip(' \t,;|"') else ""


class Table:
    """A text table, read lazily. Titles, comments and empty rows are passed over.

    `names` are the lower-case column names, or empty; `width` counts the columns;
    `delimited` is false if only white space separates them.
    """

    def __init__(self, path: Path, what: str) -> None:
        self.path = path
        self._encoding = _encoding(path)
        lines = ((number, _clean(line)) for number, line in self._lines())
        sample = list(islice(((number, line) for number, line in lines if line), _SAMPLE_LINES))
        body = [(n, line) for n, line in sample if not _COMMENT.match(line)]
        self._separator, self._mark = max(
            _DIALECTS,
            key=lambda dialect: sum(self._count_numbers(line, *dialect) for _, line in body),
        )
        self.delimited = self._separator is not None
        counts = [self._count_numbers(line, self._separator, self._mark) for _, line in body]
        first = next((i for i, count in enumerate(counts) if count >= 2), None)
        if first is None:
            raise InputError(f"{path} holds no rows of numbers: give {what}")
        self._first_line = body[first][0]
        first_row = _split(body[first][1], self._separator)
        # Spreadsheets save the empty columns to the left of a table too.
        filled = [i for i, cell in enumerate(first_row) if cell]
        self._margin, self.width = filled[0], filled[-1] + 1 - filled[0]
        self.names: list[str] = []
        self._header = ""
        for line in reversed([line for number, line in sample if number < self._first_line]):
            if names := self._names(line):
                self.names = names
                self._header = line
                self.width = len(names)
                break

    def columns(self, *names: str) -> list[int] | None:
        """The index of the column that matches each pattern; None if one has no match."""
        found = [[i for i, n in enumerate(self.names) if re.fullmatch(p, n)] for p in names]
        if any(len({self.names[i] for i in places}) < len(places) for places in found):
            raise InputError(f"{self.path} has two columns of one name: rename or remove one")
        return [places[0] for places in found] if all(found) else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the `width` cells of each row."""
        return self._rows(islice(self._lines(), self._first_line - 1, None))

    def number(self, line: int, cell: str) -> float:
        """A cell's value. Raises InputError, with the line number, if it is not a number."""
        value = _number(cell, self._mark)
        if value is None:
            found = f"`{printable(cell)}`" if cell else "an empty cell"
            raise InputError(
                f"{self.path}, line {line}: {found} is not a plain number: correct or remove it"
            )
        return value

    def blocks(self, columns: list[int]) -> Iterator[np.ndarray]:
        """The numbers in some columns, a block of rows at a time."""
        lines = islice(self._lines(), self._first_line - 1, None)
        while block := list(islice(lines, _BLOCK_LINES)):
            texts = [line for _, line in block]
            if self._mark == "," != self._separator:
                texts = [line.replace(",", ".") for line in texts]
            values = parse_block(texts, self._separator)
            if values is not None and values.shape[1] == self.width and not self._margin:
                yield values[:, columns]
            else:
                rows = [[self.number(n, row[c]) for c in columns] for n, row in self._rows(block)]
                yield np.array(rows).reshape(-1, len(columns))

    def _lines(self) -> Iterator[tuple[int, str]]:
        with reading(self.path), self.path.open(encoding=self._encoding, errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_CHARS), ""), 1):
                if len(line) == _MAX_LINE_CHARS and line.strip("\0"):
                    raise InputError(f"{self.path} is not a text table: check the path")
                yield number, line

    def _rows(self, lines: Iterator[tuple[int, str]] | list) -> Iterator[tuple[int, list[str]]]:
        for number, raw in lines:
            line = _clean(raw)
            if not line or line == self._header or _COMMENT.match(line):
                continue
            cells = _split(line, self._separator)
            end = self._margin + self.width
            if len(cells) < end or any(cells[: self._margin] + cells[end:]):
                raise InputError(
                    f"{self.path}, line {number}: {sum(map(bool, cells))} values where "
                    f"{self.width} are expected (`{printable(line.strip())}`): "
                    "correct or remove the line"
                )
            yield number, cells[self._margin : end]

    @staticmethod
    def _count_numbers(line: str, separator: str | None, mark: str) -> int:
        """How many numbers a row has in this dialect; none if it reads like a title."""
        cells = [cell for cell in _split(line, separator) if cell]
        numbers = [cell for cell in cells if _number(cell, mark) is not None]
        other = r"\d;-?\d" if "." in line else r"\d[;\t| ]+-?\d+,\d"
        if separator == "," and re.search(other, line):
            # `1,5;2,5` is two numbers with decimal commas, not three cells.
            return 0
        return len(numbers) if 2 * len(numbers) >= len(cells) else 0

    def _names(self, line: str) -> list[str]:
        """The line's cells as column names, if they fit the rows."""
        # Units, as in `x [m]`, stay attached to their name.
        text = re.sub(r" +(?=[(\[])", "", re.sub(r'^(\s*"?)[#/%]+ *', r"\1", line)).lower()
        for separator in (self._separator, ",", None):
            names = _split(text, separator)
            while names and not names[-1]:
                names.pop()
            names = names[self._margin :] if not any(names[: self._margin]) else names
            fits = len(names) == self.width or (len(names) > self.width and self.delimited)
            numeric = any(_number(name, self._mark) is not None for name in names)
            if fits and not numeric and not all(map(_UNITS.fullmatch, names)):
                return [re.sub(r"^#|[(\[](m|s|-)[)\]]$", "", name) for name in names]
        return []
