"""A text file that lists shots. docs/inputs.md has its forms."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Origin
from speden_hpc.io.containers.lazy_array import reading
from speden_hpc.io.containers.text import read_text

NUMBER = re.compile(r"\+?[0-9]{1,12}(\.0*)?|[0-9](\.[0-9]{0,20})?[eE]\+?(0?[0-9]|1[01])")
"""A whole number, also as a spreadsheet or `numpy.savetxt` writes it."""
FILE_AND_INDEX = re.compile(r"(.*\S)\s//([0-9]{1,12})")
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
"""A spreadsheet's error, such as #REF!, is none."""
COLUMNS = ("shot", "event")
EVENTS_AT_ONCE = 1 << 16


def listed_shots(path: str, origins: Sequence[Origin]) -> Array:
    """Increasing, and numbered through all inputs."""
    entries, count = _entries(path), sum(origin.count for origin in origins)
    if not entries:
        raise InputError(f"{path} lists no shot.\nGive one number or event identifier a line.")
    numbers = {entry: _number(entry, origins) for entry in entries}
    if not all(number is not None and number < count for number in numbers.values()):
        named = _by_event(set(entries), origins)
        # A list is of one kind, so that a small identifier is never taken for a number.
        numbers = {entry: named.get(entry) for entry in entries} if named else numbers
    for entry, number in numbers.items():
        if number is None or number >= count:
            events = " nor one of their event identifiers" * any(origin.events for origin in origins)
            raise InputError(
                f"{path}, line {entries[entry]}: {entry[:60]!r} is not a number from 0 to {count - 1} of the "
                f"inputs' shots{events}.\nCorrect that line, or start it with # if it is a comment."
            )
    return np.unique(np.array(list(numbers.values()), np.int64))


def _entries(path: str) -> dict[str, int]:
    """Each with the number of its line."""
    lines = {
        number: text
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if (text := COMMENT.sub("", line).strip())
    }
    if not lines:
        return {}
    head = next(iter(lines.values()))
    separator = next((each for each in ",;\t" if each in head), ",")
    with reading(path, csv.Error):
        rows = {
            number: [cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=separator))]
            for number, line in lines.items()
        }
    names = [cell.casefold() for cell in next(iter(rows.values()))]
    if (column := next((names.index(name) for name in COLUMNS if name in names), None)) is not None:
        return {unquote("".join(row[column:][:1])): n for n, row in list(rows.items())[1:] if any(row)}
    return {
        word: number
        for number, row in rows.items()
        for cell in row
        for word in (cell.split() if all(map(NUMBER.fullmatch, cell.split())) else [cell])
    }


def _number(entry: str, origins: Sequence[Origin]) -> int | None:
    if NUMBER.fullmatch(entry):
        return int(float(entry)) if float(entry).is_integer() else None
    if (match := FILE_AND_INDEX.fullmatch(entry)) is None:
        return None
    found, first, name = [], 0, Path(match[1].strip()).parts
    for origin in origins:
        if Path(origin.name).parts[-len(name) :] == name and int(match[2]) < origin.count:
            found.append(first + int(match[2]))
        first += origin.count
    return found[0] if len(found) == 1 else None


def _by_event(wanted: set[str], origins: Sequence[Origin]) -> dict[str, int]:
    found: dict[str, int] = {}
    first = 0
    for origin in origins:
        for start in range(0, origin.count, EVENTS_AT_ONCE):
            events = origin.events(start, min(start + EVENTS_AT_ONCE, origin.count)) if origin.events else []
            for number, event in enumerate(map(str.strip, events), first + start):
                if event in wanted and found.setdefault(event, number) != number:
                    raise InputError(
                        f"shots {found[event]} and {number} both have the event identifier {event[:60]!r}.\n"
                        "List the shots by their numbers."
                    )
        first += origin.count
    return found
