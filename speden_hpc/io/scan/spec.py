"""One scan of a SPEC file: its motors and counters, point by point.

silx reads the format too, but it crashes on a very long line, and takes no other line end or encoding.
"""

import re
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.limits import LONGEST_LINE, MOST_MOTOR_BYTES, MOST_SCAN_CHARACTERS, check_text
from speden_hpc.io.containers.text import read_text
from speden_hpc.io.scan.motors import Motors, check_points, number_or_nan, plain_spaces

SCAN_START = re.compile(r"\n#S[^\S\n]+(\d{1,9})\b")
SPEC_HEAD = re.compile(r"^#(F \S|S +\d+ +\S).*\n(.*\n)*?#(D|E|L|O0) ", re.MULTILINE)
MOST_SCANS = 1_000_000
HEADER_CHARACTERS = 1 << 20
"""The names of the motors stand within so many of their first line."""


def is_spec(head: str) -> bool:
    return SPEC_HEAD.search(plain_spaces(head.lstrip("\ufeff"))) is not None


def _fields(lines: Sequence[str], key: str, separator: str) -> list[list[str]]:
    """Of each of the lines #O0, #O1 and so on. Names may hold single spaces, so two separate them."""
    own = (line.partition(" ") for line in lines)
    texts = (text.strip() for head, _, text in own if head.rstrip("0123456789") == f"#{key}")
    return [re.split(separator, text) if text else [] for text in texts]


def _header(title: str, text: str) -> list[str]:
    lines = [line for line in text.split("\n") if line.startswith("#")]
    check_text(title, "characters in a line", max(map(len, lines), default=0), LONGEST_LINE)
    return lines


def _paired(names: list[list[str]], values: list[list[str]]) -> dict[str, str]:
    """If the lists differ in length, only the lines that match in both can be trusted."""
    if sum(map(len, names)) == sum(map(len, values)):
        names, values = ([[field for line in lines for field in line]] for lines in (names, values))
    pairs = (
        zip(*each, strict=True) for each in zip(names, values, strict=False) if len(each[0]) == len(each[1])
    )
    return dict(pair for each in pairs for pair in each)


def _parsed(title: str, text: str, start: int, end: int) -> tuple[Motors, int]:
    """With its number of points. The motors are named in the scan itself, or else last before it."""
    check_text(title, "characters", end - start, MOST_SCAN_CHARACTERS)
    own = plain_spaces(text[start:end])
    header = naming = _header(title, own)
    if not _fields(header, "O", " ") and (first := text.rfind("\n#O0", 0, start)) >= 0:
        naming = _header(title, plain_spaces(text[first : first + HEADER_CHARACTERS]).partition("\n#S ")[0])
    names = _fields(naming, "O", "  +")
    # A spectrum starts with @, and goes on while its lines end in a backslash.
    rows = [
        line.split() for line in own.replace("\\\n", " ").split("\n") if line.strip() and line[0] not in "#@"
    ]
    widths = {len(row) for row in rows}
    spellings = [each for separator in ("  +", " +") for each in _fields(header, "L", separator)[:1]]
    labels = next((each for each in spellings if len(each) in widths), [])
    table = [[number_or_nan(cell) for cell in row] for row in rows if len(row) == len(labels)]
    fixed = _paired(names, _fields(header, "P", " +"))
    values = {name: np.broadcast_to(number_or_nan(position), len(table)) for name, position in fixed.items()}
    # SPEC lists the scanned motors first, and a counter may have the name of one.
    values |= reversed(list(zip(labels, np.array(table).T, strict=True)))
    for name, short in _paired(names, _fields(naming, "o", " +")).items():
        if name in values:
            values.setdefault(short, values[name])
    return Motors(title, values.get, list(values), "\n".join(header)), len(table)


def numbers_in_name(frame_files: Sequence[str]) -> list[int]:
    """Beamlines write S0054 or scan_54 in the name of a frame or of its folder."""
    name = "/".join(Path(frame_files[0]).parts[-2:]) if frame_files else ""
    return [int(each) for each in re.findall(r"(?<![a-z])s(?:can)?[_-]?(\d{1,9})", name, re.IGNORECASE)]


def read_spec(
    path: str, number: int | None, repeat: int | None, frame_files: Sequence[str], frames: int
) -> Motors:
    """The scan with this number, or else the one that the frames' names point to, or the only one."""
    text = "\n" + read_text(path, MOST_MOTOR_BYTES)
    starts = [(int(each[1]), each.start()) for each in islice(SCAN_START.finditer(text), MOST_SCANS + 1)]
    check_text(path, "scans", len(starts), MOST_SCANS)
    if not starts:
        raise InputError(f"{path} has no line `#S NUMBER`, so it holds no scan.\nGive a SPEC file.")
    spans: dict[int, list[tuple[int, int]]] = {}
    for (own, start), (_, end) in pairwise([*starts, (0, len(text))]):
        # A new header of the file belongs to the scans after it.
        renewed = text.find("\n#E ", start, end)
        spans.setdefault(own, []).append((start, end if renewed < 0 else renewed))
    if number is None:
        named = [each for each in numbers_in_name(frame_files) if each in spans]
        number = named[-1] if named else next(iter(spans)) if len(spans) == 1 else None
    if number not in spans:
        fault = "the frames' names do not say which is theirs" if number is None else f"none is {number}"
        raise InputError(
            f"{path} has scans {min(spans)} to {max(spans)}, and {fault}.\nChoose one: --set scan.number=N."
        )
    count = len(spans[number])
    if (repeat or count) > count or (repeat is None and count > 1):
        raise InputError(
            f"{path} has {count} scan{'s' * (count > 1)} with the number {number}.\n"
            f"Say which is the frames', from 1 to {count}: --set scan.repeat=N."
        )
    motors, points = _parsed(f"scan {number} of {path}", text, *spans[number][(repeat or 1) - 1])
    check_points(motors.name, points, frames)
    return motors
