"""The motors and counters of one scan, and how to find them in an HDF5 file or in a `.fio` file."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import split_member
from speden_hpc.io.containers.limits import LONGEST_LINE, MOST_SCAN_CHARACTERS, check_text
from speden_hpc.io.containers.text import read_text

MOST_LISTED = 40
MOTOR_GROUPS = ("instrument/positioners", "measurement", "scan_data")
FIO_HEAD = re.compile(r"^%[cpd][ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Motors:
    name: str
    find: Callable[[str], Array | None]
    """(points,) for a motor or counter."""
    known: Sequence[str]
    header: str = ""
    """A SPEC scan's own lines that start with #."""

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def column(self, name: str, setting: str) -> Array:
        if (values := self.find(name)) is None or not np.isfinite(values).all():
            raise InputError(
                f"{self.name} has no numbers for a motor or counter {name!r}.\n"
                f"Choose for {setting} among: {', '.join(self.known[:MOST_LISTED])}."
            )
        return values


def number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def plain_spaces(text: str) -> str:
    """A tab parts names, as two spaces do."""
    return re.sub("[\u00a0\u202f]", " ", re.sub(r"\r\n?", "\n", text).replace("\t", "  ").replace("−", "-"))


def check_points(name: str, points: int, frames: int) -> None:
    if points != frames:
        raise InputError(
            f"{name} has {points} points, but there are {frames} frames.\n"
            "Give every frame of the scan and choose among them with data.shots, or check scan.number."
        )


def is_fio(head: str) -> bool:
    return FIO_HEAD.search(plain_spaces(head.lstrip("\ufeff"))) is not None


def read_fio(path: str, frames: int) -> Motors:
    """DESY's format: `name = value` after %p, and after %d the columns' names and then their numbers."""
    section, fixed, labels, rows = "", {}, [], []
    for line in map(str.strip, plain_spaces(read_text(path, MOST_SCAN_CHARACTERS)).split("\n")):
        check_text(path, "characters in a line", len(line), LONGEST_LINE)
        words = line.split()
        if line.startswith("%"):
            section = line.lower()
        elif section == "%p" and "=" in line and line[0] != "!":
            fixed[line.partition("=")[0].strip()] = number_or_nan(line.partition("=")[2])
        elif section == "%d" and len(words) > 2 and words[0] == "Col":
            labels.append(" ".join(words[2:-1]) or words[2])
        elif section == "%d" and len(words) == len(labels) > 0 and line[0] != "!":
            rows.append([number_or_nan(word) for word in words])
    check_points(path, len(rows), frames)
    values = {name: np.broadcast_to(value, frames) for name, value in fixed.items()}
    values |= dict(zip(labels, np.array(rows).T, strict=True))
    return Motors(path, values.get, list(values))


def matches(group: Any, pattern: str) -> Iterator[tuple[str, Any]]:
    """The datasets at a path in which `*` stands for any text, with their paths. Links are followed."""
    head, _, rest = pattern.strip("/").partition("/")
    for key in (key for key in group if fnmatchcase(key, head)):
        node = hdf5.follow(group, key)
        if not rest and hdf5.is_dataset(node):
            yield key, node
        elif rest and hasattr(node, "keys"):
            yield from ((f"{key}/{path}", each) for path, each in matches(node, rest))


def frames_in(name: str, patterns: Sequence[str]) -> str:
    """FILE:/DATASET for the frames of FILE:/ENTRY, or of a file with one entry."""
    path, member = split_member(name)
    with hdf5.open_hdf5(path) as file:
        if member is not None and hdf5.find(file, member) is not None:
            return name
        found = [
            own
            for pattern in patterns
            for own, node in matches(file, f"{(member or '*').strip('/')}/{pattern}")
            if len(node.shape or ()) == 3
        ]
    if len(found) != 1:
        raise InputError(
            f"{name} has {len(found)} stacks of frames where the beamline keeps them"
            f"{': ' * bool(found)}{', '.join(found[:5])}.\n"
            f"Name the scan's entry or its frames, as {path}:/ENTRY."
        )
    return f"{path}:/{found[0]}"


def hdf5_motors(name: str, frames: int, aliases: Mapping[str, Sequence[str]]) -> Motors:
    """Those in the entry that holds the frames `name`. A motor is a name, or a path within the entry."""
    path, member = split_member(name)
    entry, *parts = (member or "*").strip("/").split("/")
    groups = [*MOTOR_GROUPS, *(f"instrument/{part}" for part in parts[-1:]), ""]

    @cache
    def find(motor: str) -> Array | None:
        places = aliases.get(motor) or [f"{group}/{motor}".strip("/") for group in groups]
        with hdf5.open_hdf5(path) as file:
            for own, node in (each for place in places for each in matches(file, f"{entry}/{place}")):
                check_points(f"{path}:/{own}", frames if node.size == 1 else node.size, frames)
                return np.broadcast_to(hdf5.values_of(node).ravel(), frames)
        return None

    with hdf5.open_hdf5(path) as file:
        known = [
            own.rpartition("/")[2] for each in MOTOR_GROUPS for own, _ in matches(file, f"{entry}/{each}/*")
        ]
    return Motors(path if entry == "*" else f"{path}:/{entry}", find, list(dict.fromkeys(known)))
