"""The text of a `.geom` file, as `man crystfel_geometry` describes it."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import file_size
from speden_hpc.io.containers.open_array import container_of
from speden_hpc.io.containers.text import read_text, text_head

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
PANEL_LINE = re.compile(r"^[ \t]*[^\s;/=]+/(corner_x|min_fs)[ \t]*=", re.MULTILINE)
LARGEST_FILE_BYTES = 1 << 24
FLAG_KEYS = ("flag_equal", "flag_lessthan", "flag_morethan")
"""Each line with one of these adds a test. With any other key, a later line replaces an earlier one."""
OLDER_KEYS = {
    "mask": "mask0_data",
    "mask_file": "mask0_file",
    "mask_good": "mask0_goodbits",
    "mask_bad": "mask0_badbits",
}


@dataclass(frozen=True)
class Section:
    """The values of one panel or bad region, or those that stand without a name."""

    path: str
    name: str
    values: dict[str, str] = field(default_factory=dict)
    flags: list[tuple[str, str]] = field(default_factory=list)
    """The key and value of every line with one of `FLAG_KEYS`."""

    def fault(self, key: str, expected: str) -> InputError:
        place = f"{self.name}/{key}" if self.name else key
        if key not in self.values:
            return InputError(f"{self.path} has no {place}.\nAdd it, as {expected}.")
        return InputError(f"{place} in {self.path} is {self.values[key][:60]!r}.\nGive {expected}.")

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.values and default is not None:
            return default
        text = self.values.get(key, "")
        if not re.fullmatch(rf"[-+]?{NUMBER}", text) or not math.isfinite(float(text)):
            raise self.fault(key, "a number")
        return float(text)

    def flagged(self, key: str) -> tuple[float, ...]:
        """The numbers of all lines with this one of `FLAG_KEYS`."""
        lines = (Section(self.path, self.name, {key: text}) for own, text in self.flags if own == key)
        return tuple(line.number(key) for line in lines)

    def integer(self, key: str, default: int | None = None) -> int:
        """Decimal, or hexadecimal after 0x."""
        if key not in self.values and default is not None:
            return default
        text = self.values.get(key, "").lower()
        if not re.fullmatch(r"\+?\d{1,12}|0x[0-9a-f]{1,15}", text):
            raise self.fault(key, "a whole number from 0")
        return int(text, 16 if text.startswith("0x") else 10)

    def direction(self, key: str) -> Array:
        """A sum such as `-0.5x +y`."""
        text = re.sub(r"\s", "", self.values.get(key, ""))
        terms = re.findall(rf"([-+]?)({NUMBER})?([xyz])", text)
        if not terms or "".join(map("".join, terms)) != text:
            raise self.fault(key, "a direction such as +0.002x -1.0y")
        vector = np.zeros(3)
        for sign, size, axis in terms:
            vector["xyz".index(axis)] += float(sign + (size or "1"))
        return vector


@dataclass(frozen=True)
class GeomFile:
    path: str
    top: Section
    panels: list[Section]
    bad_regions: list[Section]


def is_geom_file(path: str) -> bool:
    if container_of(path) is not None or file_size(path) > LARGEST_FILE_BYTES or text_head(path) is None:
        return False
    return PANEL_LINE.search(read_text(path)) is not None


def read_geom_file(path: str) -> GeomFile:
    """A value without a panel's name is the default for the panels that are first named after it."""
    top = Section(path, "")
    sections: dict[str, Section] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        key, equals, value = (part.strip() for part in line.partition(";")[0].partition("="))
        if not key and not equals:
            continue
        if not (key and equals):
            raise InputError(
                f"line {number} of {path} is not KEY = VALUE.\nCorrect it, or start it with ';'."
            )
        if key.startswith(("rigid_group", "group_")):
            continue
        name, _, key = key.rpartition("/")
        if name and name not in sections:
            defaults = Section(path, "") if name.startswith("bad") else top
            sections[name] = Section(path, name, dict(defaults.values), list(defaults.flags))
        section = sections[name] if name else top
        section.values[OLDER_KEYS.get(key, key)] = value
        if key in FLAG_KEYS:
            section.flags.append((key, value))
    panels = [section for name, section in sections.items() if not name.startswith("bad")]
    if not panels:
        raise InputError(f"{path} describes no panel.\nGive the detector's whole geometry file.")
    return GeomFile(path, top, panels, [each for name, each in sections.items() if name.startswith("bad")])
