"""The `[scan]` and `[crystal]` tables of the run file: a scan through a Bragg peak, and what it shows."""

import re
from typing import Annotated

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
)

from speden_hpc.base.schema import FileName, Section, anchor
from speden_hpc.settings.data import NamedFiles, own_values

BEAMLINES = ("34idc", "id01", "p10", "sixs")
AXIS = r"[-+]?[xyz]"


def _items(value: object) -> object:
    """Let `30:y,5:-x` on a command line stand for a list. A motor's name may hold spaces."""
    return [item.strip() for item in value.strip("[]() ").split(",")] if isinstance(value, str) else value


def _axis(text: str) -> str:
    if not re.fullmatch(AXIS, text):
        raise ValueError("give x, y (up) or z (the beam), with a sign if need be, such as -y")
    return text


def _circle(text: str) -> str:
    if not re.fullmatch(rf".+:{AXIS}", text):
        raise ValueError("give ANGLE:AXIS, with degrees or a motor's name, such as 32.17:y or Gamma:-x")
    return text


def _beamline(name: str, info: ValidationInfo) -> str:
    if (plain := re.sub(r"[-_ ]", "", name.lower())) in BEAMLINES:
        return plain
    if not name.lower().endswith(".toml"):
        raise ValueError(f"give {', '.join(BEAMLINES)}, or a .toml file")
    return anchor(name, info)


def _not_zero(step: float) -> float:
    if step == 0:
        raise ValueError("give the angle between frames, which is not zero")
    return step


def _box(edges: tuple[int, ...]) -> tuple[int, ...]:
    if len(edges) != 6 or any(first > last for first, last in zip(edges[::2], edges[1::2], strict=True)):
        raise ValueError("give [first frame, last frame, first row, last row, first column, last column]")
    return edges


Direction = Annotated[str, AfterValidator(_axis)]
Circles = Annotated[tuple[Annotated[str, AfterValidator(_circle)], ...], BeforeValidator(_items)]
Box = Annotated[tuple[NonNegativeInt, ...], AfterValidator(_box)]
Pixel = Annotated[tuple[NonNegativeInt, NonNegativeInt], BeforeValidator(_items)]
Step = Annotated[float, AfterValidator(_not_zero)]
Seams = tuple[tuple[NonNegativeInt, Annotated[float, Field(ge=0, le=1e4)]], ...]
Motor = Annotated[str, Field(pattern=r"^[^-+.\d\s]")]
Miller = tuple[float, float, float]


class CrystalSettings(Section):
    twin: bool = False
    """True for the [other twin](bragg.md#sign-and-twin). By default the crystal tapers along the first
    scan's Bragg vector, as one that stands on its substrate does."""
    hkl: tuple[Miller, ...] = ()
    """The indices of each scan's peak: `[[1, 1, 1], [0, 0, 2]]`. By default the facets suggest the first."""
    axes: tuple[Miller, Miller] | None = None
    """The [hkl] of the x and y axes for the [tensors](scans.md#results). By default, the map's own axes."""
    refraction: Annotated[float, Field(ge=0, le=0.01)] = 0.0
    """δ of the refractive index 1 − δ + iβ, for the [correction](bragg.md#refraction-and-absorption)."""
    absorption: Annotated[float, Field(ge=0, le=0.001)] = 0.0
    """β of the same."""


class OwnScanSettings(NamedFiles):
    """What holds for one of several scans, in place of the settings of the same names."""

    number: NonNegativeInt | None = None
    repeat: PositiveInt | None = None
    energy: PositiveFloat | None = None
    detector: Circles | None = None
    sample: Circles | None = None
    step: Step | None = None
    peak: Pixel | None = None
    monitor_file: FileName | None = None


class ScanSettings(Section):
    several: bool | None = None
    """Whether the inputs are [several scans](scans.md#giving-the-scans), and not the parts of one. By default
    they are if most of them hold a whole peak."""
    by_file: tuple[OwnScanSettings, ...] = ()
    """Tables with a file's `name`, and its own `number`, `repeat`, `energy`, `detector`, `sample`, `step`,
    `peak` or `monitor_file`."""
    beamline: Annotated[str, AfterValidator(_beamline)] | None = None
    """`34idc`, `id01`, `p10`, `sixs`, or a [table](beamlines.md) of your own, for what is left out."""
    spec: FileName | None = None
    """A SPEC or `.fio` file with the motors and counters. It may also stand among the inputs."""
    number: NonNegativeInt | None = None
    """The scan's number in the SPEC file. By default it is taken from the name of the frames."""
    repeat: PositiveInt | None = None
    """Which of several scans with that number, counted from 1."""
    energy: Annotated[PositiveFloat | Motor, Field(union_mode="left_to_right")] | None = None
    """The photon energy in keV, in place of `data.wavelength`; or its motor, scanned or not."""
    detector: Circles | None = None
    """The detector's circles, outermost first, each as ANGLE:AXIS: `["32.17:y", "Gamma:-x"]`.
    An angle is in degrees, or names a motor. Rotations are right-handed; y is up and z the beam."""
    sample: Circles | None = None
    """The sample's circles, in the same form: `["Theta:y"]`. If none of them moves,
    `step` rocks them all."""
    step: Step | None = None
    """Degrees from one frame to the next, about `data.axis`. For uneven steps, give `data.angles`."""
    rows: Direction | None = None
    """Where the next row lies while the detector's angles are zero. By default `-y`, which is down."""
    columns: Direction | None = None
    """Where the next column lies then. By default `-x`, which is to the right as the beam sees it."""
    row_seams: Seams | None = None
    """Gaps between chips that the frames leave out: [[the first row after one, its width in pixels], ...].
    Rows are counted on the whole detector."""
    column_seams: Seams | None = None
    """The same for the columns."""
    peak: Pixel | None = None
    """[row, column] near the peak, if another spot on the detector is brighter."""
    crop: Annotated[int, Field(ge=8, le=4096)] = 256
    """The most pixels to keep on each side of the peak."""
    flat: FileName | None = None
    """A flat or white field: what each pixel reads under even light."""
    flat_multiplies: bool = False
    """True if `flat` is the correction by which frames are multiplied, as in bcdi and cdiutils."""
    region: Pixel | None = None
    """[row, column] of the frames' first pixel in a mask, dark or flat field of the whole detector."""
    monitor: str | None = None
    """The counter that measures the incident beam."""
    monitor_file: FileName | None = None
    """A file or dataset with one such number for each frame."""
    find_hot_pixels: bool = True
    """Whether to leave out single pixels that are far brighter than their neighbours."""
    find_spots: bool = True
    """Whether to leave out spots of other crystals, which stand alone and have no mate across the peak."""
    spots: tuple[Box, ...] = ()
    """More to leave out: [[first frame, last frame, first row, last row, first column, last column], ...]."""

    def for_file(self, path: str) -> "ScanSettings":
        return self.model_copy(update=own_values(self.by_file, path))
