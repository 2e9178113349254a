"""The `[scan]` table of the run file: the geometry and the corrections of a scan through a Bragg peak."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, PositiveFloat

from speden_hpc.base.schema import FileName, Section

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


class ScanSettings(Section):
    spec: FileName | None = None
    """A SPEC file with the motors and counters. It may also stand among the inputs."""
    number: NonNegativeInt | None = None
    """The scan's number in the SPEC file. By default it is taken from the name of the frames."""
    energy: PositiveFloat | None = None
    """The photon energy in keV, in place of `data.wavelength`."""
    detector: Circles | None = None
    """The detector's circles, outermost first, each as ANGLE:AXIS: `["32.17:y", "Gamma:-x"]`.
    An angle is in degrees, or names a SPEC motor. Rotations are right-handed; y is up and z the beam."""
    sample: Circles | None = None
    """The sample's circles, in the same form, where SPEC has the rocking motor: `["Theta:y"]`."""
    step: Annotated[float, AfterValidator(_not_zero)] | None = None
    """Degrees from one frame to the next, about `data.axis`. For uneven steps, give `data.angles`."""
    rows: Direction | None = None
    """Where the next row lies while the detector's angles are zero. By default `-y`, which is down."""
    columns: Direction | None = None
    """Where the next column lies then. By default `-x`, which is to the right as the beam sees it."""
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
    """The SPEC counter that measures the incident beam."""
    monitor_file: FileName | None = None
    """A file or dataset with one such number for each frame."""
    find_hot_pixels: bool = True
    """Whether to leave out single pixels that are far brighter than their neighbours."""
    find_spots: bool = True
    """Whether to leave out spots of other crystals, which stand alone and have no mate across the peak."""
    spots: tuple[Box, ...] = ()
    """More to leave out: [[first frame, last frame, first row, last row, first column, last column], ...]."""
