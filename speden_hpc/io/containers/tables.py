"""Columns of numbers in text, as programs write them and as spreadsheets save them."""

import csv
import operator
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
COMMENT = re.compile(r"#(?!N/A|DIV/0|NAME\?|(?:VALUE|REF|NUM|NULL)!|INF|IND|QNAN)|^\s*(?:%|!|//|```)")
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
    """The line of names and any below it, or else the last line above the numbers; in small letters."""
    lead: tuple[float, ...] = ()
    """A shorter line of numbers above the rest, whose first is the number of rows."""
    faults: dict[int, str] = field(default_factory=dict)
    """For each column with a cell that is not a number, where the first is."""
    unit: str = ""
    """The `units` attribute of an HDF5 dataset, in small letters."""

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
    """The last line above the numbers, comment or not, that has a word for each column.

    Between separators it may have more, for last columns that are mostly empty, such as remarks.
    """
    for fits in (operator.eq, operator.gt):
        for number, line in reversed(list(enumerate(above))):
            bare = UNIT.sub("", line.strip("\r\n").lstrip("#%!/ "))
            splits = [re.split(r"\s*[,;|\t]\s*", bare.strip())]
            if fits is operator.eq or dialect.separator is not None:
                splits.insert(0, dialect.cells(bare))
            for cells in splits:
                names = tuple(re.sub(r"[\W_]", "", cell.casefold()) for cell in cells)
                if fits(len(names), width) and any(names):
                    return names, " ".join(above[number:]).casefold()
    return (), next((line.casefold() for line in reversed(above) if re.search(r"\w", line)), "")


def _parse(name: str, dialect: _Dialect, lines: Iterator[str], first: int, width: int, named: int) -> Table:
    """Line by line, so that a fault can be named. Remarks beyond `width`, in `named` columns, are dropped."""
    values = array("d")
    faults: dict[int, str] = {}
    for number, line in enumerate(lines, first + 1):
        cells = dialect.cells(line)
        if not cells or cells == ["END"]:
            continue
        if dialect.separator is not None and line.count(dialect.separator) >= width - 1:
            cells += [""] * (width - len(cells))  # its last cells are empty
        if named > width and all(dialect.number(cell) is None for cell in cells[width : width + 1]):
            cells = cells[:width]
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


def _lead(path: str, dialect: _Dialect, above: Sequence[str], table: Table) -> tuple[float, ...]:
    """The one shorter line of numbers that may stand above the rows. It starts with how many they are."""
    lead: tuple[float, ...] = ()
    for number, line in enumerate(above, 1):
        cells = dialect.cells(line)
        if not dialect.is_data(cells) or dialect.number(cells[0]) is None:
            continue
        if lead or dialect.number(cells[0]) != len(table.values):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is neither a row of {table.width} columns nor "
                f"the number of rows, which is {len(table.values)}.\n"
                "If the file is not cut short, correct that line or start it with #."
            )
        lead = tuple(value for cell in cells if (value := dialect.number(cell)) is not None)
    return lead


def _first_row(path: str, dialect: _Dialect, head: Sequence[str]) -> tuple[int, int]:
    """The line at which the rows start, and how many columns most of them have."""
    numeric = ((k, cells) for k, cells in enumerate(map(dialect.cells, head)) if dialect.is_data(cells))
    rows = dict(islice(numeric, HEAD_ROWS))
    if not rows:
        raise InputError(f"{path} has no lines of numbers.\nGive a table with one row a line.")
    width = Counter(len(cells) for cells in reversed(rows.values())).most_common(1)[0][0]

    def is_row(k: int, cells: Sequence[str]) -> bool:
        numbers = [dialect.number(cell) is not None for cell in cells]
        has_remark = numbers[: width + 1] == [True] * width + [False]
        ends_empty = dialect.separator is not None and head[k].count(dialect.separator) == width - 1
        # A spreadsheet also pads the line that counts the rows, which has at most three numbers.
        return len(cells) == width or has_remark or (ends_empty and len(cells) > 3)

    return next(k for k, cells in rows.items() if is_row(k, cells)), width


def read_table(path: str) -> Table:
    with reading(path, csv.Error), open_text(path) as file:
        head = list(islice(file, HEAD_LINES))
        dialect = _dialect(path, head)
        first, width = _first_row(path, dialect, head)
        titles = [line for line in head[:first] if not dialect.is_data(dialect.cells(line))]
        names, header = _names(dialect, titles, width)
        table = None
        if not dialect.decimal_comma:
            with suppress(ValueError):  # most files are plain, and NumPy reads those much faster
                lines = chain(head[first:], file)
                table = Table(path, np.loadtxt(lines, delimiter=dialect.separator, comments=None, ndmin=2))
        if table is None:
            file.seek(0)
            table = _parse(path, dialect, islice(file, first, None), first, width, len(names))
        lead = _lead(path, dialect, head[:first], table)
    return Table(path, table.values, names[:width], header, lead, table.faults)
