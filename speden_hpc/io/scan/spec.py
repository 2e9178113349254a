"""One scan of a SPEC file: its motors and counters, point by point."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.text import read_text
from speden_hpc.io.scan.motors import Motors, check_points, number_or_nan

SCAN_START = re.compile(r"^#S +(\d{1,9})\b", re.MULTILINE)
SPEC_HEAD = re.compile(r"^#(F \S|S +\d+ +\S).*\n(.*\n)*?#(D|E|L|O0) ", re.MULTILINE)


def is_spec(head: str) -> bool:
    return SPEC_HEAD.search(head.replace("\r\n", "\n")) is not None


def _fields(text: str, key: str, separator: str) -> list[str]:
    """Of the lines #O0, #O1 and so on. Names may hold single spaces, so two of them separate names."""
    lines = re.findall(rf"^#{key}\d* +(.*\S)", text, re.MULTILINE)
    return [field for line in lines for field in re.split(separator, line)]


def _rows(text: str) -> list[list[str]]:
    """The lines of numbers. A spectrum starts with @, and goes on while its lines end in a backslash."""
    lines = text.replace("\\\n", " ").split("\n")
    return [line.split() for line in lines if line.strip() and line[0] not in "#@"]


def _parsed(title: str, before: str, text: str, frames: int) -> Motors:
    file_header = before[max(before.rfind("\n#O0 "), 0) :]
    names = _fields(file_header, "O", r"\s{2,}")
    mnemonics = dict(zip(_fields(file_header, "o", r"\s+"), names, strict=False))
    labels = _fields(text, "L", r"\s{2,}")
    rows = [[number_or_nan(cell) for cell in row] for row in _rows(text) if len(row) == len(labels)]
    table = np.array(rows).reshape(len(rows), len(labels))
    values = dict(zip(labels, table.T, strict=True))
    for name, position in zip(names, _fields(text, "P", r"\s+"), strict=False):
        values.setdefault(name, np.full(len(rows), number_or_nan(position)))
    values |= {short: values[name] for short, name in mnemonics.items() if name in values.keys() - {short}}
    header = "\n".join(line for line in text.split("\n") if line.startswith("#"))
    check_points(title, len(rows), frames)
    return Motors(title, values.get, list(values), header)


def numbers_in_name(frame_files: Sequence[str]) -> list[int]:
    """Beamlines write S0054 or scan_54 in the name of a frame or of its folder."""
    name = "/".join(Path(frame_files[0]).parts[-2:]) if frame_files else ""
    return [int(each) for each in re.findall(r"(?<![a-z])s(?:can)?[_-]?(\d{1,9})", name, re.IGNORECASE)]


def read_spec(path: str, number: int | None, frame_files: Sequence[str], frames: int) -> Motors:
    """The scan with this number, or else the one that the frames' names point to, or the only one."""
    text = read_text(path)
    starts = list(SCAN_START.finditer(text))
    if not starts:
        raise InputError(f"{path} has no line `#S NUMBER`, so it holds no scan.\nGive a SPEC file.")
    ends = [*(start.start() for start in starts[1:]), len(text)]
    spans = {int(start[1]): (start.start(), end) for start, end in zip(starts, ends, strict=True)}
    if number is None:
        named = [each for each in numbers_in_name(frame_files) if each in spans]
        number = named[-1] if named else next(iter(spans)) if len(spans) == 1 else None
    if number not in spans:
        fault = "the frames' names do not say which is theirs" if number is None else f"none is {number}"
        raise InputError(
            f"{path} has scans {min(spans)} to {max(spans)}, and {fault}.\nChoose one: --set scan.number=N."
        )
    start, end = spans[number]
    return _parsed(f"scan {number} of {path}", text[:start], text[start:end], frames)
