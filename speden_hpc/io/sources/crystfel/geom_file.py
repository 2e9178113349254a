"""The text of a `.geom` file, as `man crystfel_geometry` describes it."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.limits import LONGEST_LINE, MOST_GEOMETRY_BYTES, check_text
from speden_hpc.io.containers.open_array import container_of
from speden_hpc.io.containers.text import read_text, text_head

NUMBER = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d+)?"
PANEL_LINE = re.compile(r"^[ \t]*[^\s;/=]+/(corner_x|min_fs)[ \t]*=", re.MULTILINE)
LONGEST_VALUE, MOST_SECTIONS, MOST_FLAGS = 1000, 10_000, 64
FLAG_KEYS = ("flag_equal", "flag_lessthan", "flag_morethan")
"""Each line with one of these adds a test. With any other key, a later line replaces an earlier one."""
OLDER_KEYS = {
    "mask": "mask0_data",
    "mask_file": "mask0_file",
    "mask_good": "mask0_goodbits",
    "mask_bad": "mask0_badbits",
}
KNOWN_KEY = re.compile(
    r"(min|max)_(fs|ss|x|y)|fs|ss|corner_[xy]|res|clen|coffset|data|dim[0-7]|panel|no_index|max_adu"
    r"|wavelength|photon_energy(_scale)?|electron_voltage|detector_shift_[xy]|rail_direction|clen_for_centering"
    r"|mask[0-7]_(data|file|goodbits|badbits)|mask_edge_pixels|saturation_map(_file)?|flag_(equal|lessthan|morethan)"
    r"|adu_per_(eV|photon)"
)
HARMLESS_KEY = re.compile(r"(rigid_)?group_.*|peak_(list|list_type|info_location)|(photon_energy_)?bandwidth")
"""These neither move a pixel nor change its value."""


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
        if not re.fullmatch(r"\+?\d{1,12}(\.0*)?|0x[0-9a-f]{1,15}", text):
            raise self.fault(key, "a whole number from 0")
        return int(text.partition(".")[0], 16 if text.startswith("0x") else 10)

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
    unknown: list[str]
    """Keys that are not used."""


def is_geom_file(path: str) -> bool:
    if container_of(path) is not None:
        return False
    return (
        PANEL_LINE.search((text_head(path, MOST_GEOMETRY_BYTES >> 4) or "").replace("\r", "\n")) is not None
    )


def read_geom_file(path: str) -> GeomFile:
    """A value without a panel's name is the default for the panels that are first named after it.

    The last `clen` is that of all panels, but for any that has its own.
    """
    top = Section(path, "")
    sections: dict[str, Section] = {}
    unknown: dict[str, None] = {}
    for number, line in enumerate(read_text(path, MOST_GEOMETRY_BYTES).replace("−", "-").split("\n"), 1):
        check_text(path, f"characters in line {number}", len(line), LONGEST_LINE)
        key, equals, value = (part.strip() for part in line.partition(";")[0].partition("="))
        if not key and not equals:
            continue
        if not (key and equals):
            raise InputError(
                f"line {number} of {path} is not KEY = VALUE.\nCorrect it, or start it with ';'."
            )
        name, _, key = key.rpartition("/")
        key = OLDER_KEYS.get(key, key)
        if not KNOWN_KEY.fullmatch(key):
            unknown |= {} if HARMLESS_KEY.fullmatch(key) else {key[:60]: None}
            continue
        check_text(path, f"characters in the value of line {number}", len(value), LONGEST_VALUE)
        if name and name not in sections:
            defaults = Section(path, "") if name.startswith("bad") else top
            sections[name] = Section(path, name, dict(defaults.values), list(defaults.flags))
            sections[name].values.pop("clen", None)
            check_text(path, "panels and bad regions", len(sections), MOST_SECTIONS)
        section = sections[name] if name else top
        section.values[key] = value
        if key in FLAG_KEYS:
            section.flags.append((key, value))
            check_text(path, "flags for one panel", len(section.flags), MOST_FLAGS)
    panels = [section for name, section in sections.items() if not name.startswith("bad")]
    if not panels:
        raise InputError(f"{path} describes no panel.\nGive the detector's whole geometry file.")
    for panel in panels if "clen" in top.values else ():
        panel.values.setdefault("clen", top.values["clen"])
    regions = [each for name, each in sections.items() if name.startswith("bad")]
    return GeomFile(path, top, panels, regions, list(unknown))
