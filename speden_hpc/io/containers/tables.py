"""Columns of numbers in text, as programs write them and as spreadsheets save them."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import reading
from speden_hpc.io.containers.text import open_text

HEAD_LINES = 1000
"""The lines from which the separator is told, and among which the numbers must start."""
HEAD_ROWS = 50
"""The rows of numbers from which the number of columns is told."""
COMMENT = re.compile(r"#(?!N/A|DIV/0|NAME\?|(?:VALUE|REF|NUM|NULL)!|INF|IND|QNAN)|^\s*(?:%|!|//)")
"""A spreadsheet's #N/A is a faulty cell, not a comment."""
COMMA_NUMBER = r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
UNIT = re.compile(r"\s*[(\[][^)\]]*[)\]]")
SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "°": None, "_": "?"})


@dataclass(frozen=True)
class Table:
    name: str
    values: Array
    """(rows, columns) float64; NaN where a cell is not a number."""
    names: tuple[str, ...] = ()
    """The columns' names, in small letters with no unit or punctuation; empty without a header."""
    header: str = ""
    lead: tuple[float, ...] = ()
    """A shorter line of numbers above the rest, whose first is the number of rows."""
    faults: dict[int, str] = field(default_factory=dict)
    """For each column with a cell that is not a number, where the first is."""

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def columns(self, indices: Iterable[int]) -> Array:
        indices = list(indices)
        for index in indices:
            if index in self.faults:
                raise InputError(f"{self.name}, {self.faults[index]}.\nCorrect that line.")
        return self.values if indices == list(range(self.width)) else self.values[:, indices]

    def find(self, *spellings: str) -> int | None:
        return next((self.names.index(name) for name in spellings if name in self.names), None)

    def find_all(self, names: Sequence[str]) -> list[int] | None:
        return [self.names.index(name) for name in names] if set(names) <= set(self.names) else None


@dataclass(frozen=True)
class _Dialect:
    separator: str | None
    decimal_comma: bool

    def cells(self, line: str) -> list[str]:
        line = COMMENT.split(line, 1)[0].strip("\r\n\x1a\ufeff")
        if self.separator is None:
            return [cell.strip("\"'") for cell in line.split()]
        cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        if self.decimal_comma and "." in cell:  # it may separate thousands
            return None
        if self.decimal_comma:
            cell = cell.replace(",", ".")
        try:
            return float(cell.translate(SPELLINGS))
        except ValueError:
            return None

    def is_data(self, cells: Sequence[str]) -> bool:
        """Whether numbers make up most of a line, or half of one that starts with a number."""
        numbers = [self.number(cell) is not None for cell in cells if cell]
        return bool(numbers) and 2 * sum(numbers) + numbers[0] > len(numbers)


def _dialect(name: str, head: Sequence[str]) -> _Dialect:
    lines = [COMMENT.split(line, 1)[0].strip() for line in head]
    lines = [line for line in lines if re.search(r"\d", line)]
    lines = [line for line in lines if not re.search(r"[a-zA-Z]{2}", line)] or lines[-5:]
    body = "\n".join(lines)
    for separator in ";|":
        if 2 * sum(separator in line for line in lines) >= max(len(lines), 1):
            return _Dialect(separator, "," in body)
    if "," not in body:
        tabbed = any("\t" in line and re.search(r"[a-zA-Z] +\w", line) for line in lines)
        return _Dialect("\t" if tabbed else None, False)
    if re.search(r'"[^",]*\d,\d[^",]*"', body):
        return _Dialect(",", True)
    if "." not in body and all(re.fullmatch(COMMA_NUMBER, word) for word in body.split()):
        titled = any("," in line and not re.search(r"\d", line) for line in head)
        if not all(re.fullmatch(r"[^\s,]+,[^\s,]+", line) for line in lines):
            return _Dialect(None, True)
        if not titled and not any(re.search(r"[a-zA-Z]", line) for line in head):
            raise InputError(
                f"{name} has lines such as {lines[0]!r}, which may be two numbers, or one with a comma."
                "\nWrite decimal points, or name the columns in a first line."
            )
        return _Dialect("," if titled else None, not titled)
    return _Dialect(",", False)


def _names(dialect: _Dialect, above: Sequence[str], width: int) -> tuple[tuple[str, ...], str]:
    """The last line above the numbers, comment or not, that has a word for each column."""
    for line in reversed(above):
        bare = UNIT.sub("", line.strip("\r\n").lstrip("#%!/ "))
        for cells in (dialect.cells(bare), re.split(r"\s*[,;\t]\s*", bare.strip())):
            names = tuple(re.sub(r"[\W_]", "", cell.casefold()) for cell in cells)
            if len(names) == width and any(names):
                return names, " ".join(above[above.index(line) :]).casefold()
    return (), ""


def _parse(name: str, dialect: _Dialect, lines: Iterator[str], first: int, width: int) -> Table:
    """Line by line, so that a fault can be named."""
    values = array("d")
    faults: dict[int, str] = {}
    for number, line in enumerate(lines, first + 1):
        cells = dialect.cells(line)
        if not cells or cells == ["END"]:
            continue
        if dialect.separator is not None and line.count(dialect.separator) >= width - 1:
            cells += [""] * (width - len(cells))  # its last cells are empty
        if len(cells) != width:
            raise InputError(
                f"{name}, line {number}: {line.strip()[:60]!r} has {len(cells)} columns where the others "
                f"have {width}.\nCorrect that line, or start it with # if it is a comment."
            )
        for column, cell in enumerate(cells):
            value = dialect.number(cell)
            if value is None:
                faults.setdefault(column, f"line {number}: {cell[:30]!r} is not a number")
            values.append(np.nan if value is None else value)
    return Table(name, np.array(values).reshape(-1, width), faults=faults)


def read_table(path: str) -> Table:
    with reading(path, csv.Error), open_text(path) as file:
        head = list(islice(file, HEAD_LINES))
        dialect = _dialect(path, head)
        numeric = ((k, cells) for k, cells in enumerate(map(dialect.cells, head)) if dialect.is_data(cells))
        rows = dict(islice(numeric, HEAD_ROWS))
        if not rows:
            raise InputError(f"{path} has no lines of numbers.\nGive a table with one row a line.")
        width = Counter(len(cells) for cells in reversed(rows.values())).most_common(1)[0][0]
        first = next(k for k, cells in rows.items() if len(cells) == width)
        table = None
        if not dialect.decimal_comma:
            with suppress(ValueError):  # most files are plain, and NumPy reads those much faster
                lines = chain(head[first:], file)
                table = Table(path, np.loadtxt(lines, delimiter=dialect.separator, comments=None, ndmin=2))
        if table is None:
            file.seek(0)
            table = _parse(path, dialect, islice(file, first, None), first, width)
    lead: tuple[float, ...] = ()
    for k, cells in rows.items():
        numbers = [number for cell in cells if (number := dialect.number(cell)) is not None]
        if k >= first or dialect.number(cells[0]) is None:
            continue
        if lead or numbers[0] != len(table.values):
            raise InputError(
                f"{path}, line {k + 1}: {head[k].strip()[:60]!r} is neither a row of {width} columns nor the "
                f"number of rows, which is {len(table.values)}.\n"
                "If the file is not cut short, correct that line or start it with #."
            )
        lead = tuple(numbers)
    names, header = _names(dialect, [line for k, line in enumerate(head[:first]) if k not in rows], width)
    return Table(path, table.values, names, header, lead, table.faults)
