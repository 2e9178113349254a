"""The `[data]` table of the run file: how to read the inputs."""

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
)

from speden_hpc.base.schema import FileName, Length, Section, anchor
from speden_hpc.diffraction.ewald import Polarisation
from speden_hpc.diffraction.shots import Quantity

SHOT_RANGE = re.compile(r"(\d{1,12})|(\d{0,12}):(\d{0,12})(?::([1-9]\d{0,11}))?")
SHORTEST_LABORATORY_LENGTH = 1e4
"""1 µm, in Å. No pixel or distance is shorter, so a smaller number lacks its unit."""


def _listed(value: object) -> object:
    """Let `129,128` on a command line stand for [129, 128]."""
    return re.split(r"[\s,]+", value.strip("[]() ")) if isinstance(value, str) else value


def _values(value: object) -> object:
    if isinstance(value, str) and value.strip("[]() ").lower() in ("", "none"):
        return []
    return [value] if isinstance(value, int | float) else _listed(value)


def are_ranges(text: str) -> bool:
    return all(SHOT_RANGE.fullmatch(part) for part in text.split(","))


def _ranges_or_file(value: object, info: ValidationInfo) -> object:
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if are_ranges(ranges := re.sub(r"\s", "", text)):
        return ranges
    if not os.path.isfile(path := anchor(text, info)):
        raise ValueError(
            "give shot numbers from 0, or ranges START:STOP[:STEP], such as 3 or 0:100,250; "
            "or a file that lists the shots"
        )
    return path


def _cell(value: object) -> object:
    value = _listed(value)
    edges = list(value) if isinstance(value, list | tuple) else [value]
    if len(edges) not in (1, 3, 6):
        raise ValueError("give one edge, three edges, or three edges and three angles")
    return edges * 3 if len(edges) == 1 else edges


def _axis(value: object) -> object:
    if isinstance(value, str) and (match := re.fullmatch(r"([-+]?)([xyz])", value.strip().lower())):
        return [float(match[1] + "1") if name == match[2] else 0.0 for name in "xyz"]
    return _listed(value)


def _direction(axis: tuple[float, float, float]) -> tuple[float, float, float]:
    if not any(axis):
        raise ValueError("give x, y, z, or three numbers that are not all zero")
    return axis


def _euler_axes(axes: str) -> str:
    if not re.fullmatch(r"[xyz]{3}|[XYZ]{3}", axes) or axes[1] in (axes[0], axes[2]):
        raise ValueError("give three axes: capitals if they move with the particle (ZYZ), else small (zxz)")
    return axes


def _laboratory_length(angstroms: float) -> float:
    if angstroms < SHORTEST_LABORATORY_LENGTH:
        raise ValueError("a bare number is in Å: add the unit, as in 583mm or 75um")
    return angstroms


def _rectangle(edges: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    if edges[0] > edges[1] or edges[2] > edges[3]:
        raise ValueError("give [first row, last row, first column, last column]")
    return edges


def _number_type(name: str) -> str:
    if not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)|[<>]?([iu][1248]|f[248])", name):
        raise ValueError("give a type such as uint16, int32, float32, or >u2 for big-endian uint16")
    return name


RawShape = Annotated[tuple[PositiveInt, ...], BeforeValidator(_listed), Field(min_length=2, max_length=3)]
LaboratoryLength = Annotated[Length, AfterValidator(_laboratory_length)]
Axis = Annotated[tuple[float, float, float], BeforeValidator(_axis), AfterValidator(_direction)]
Index = Annotated[tuple[float, ...], BeforeValidator(_listed), Field(min_length=2, max_length=3)]
Rectangle = Annotated[
    tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt, NonNegativeInt], AfterValidator(_rectangle)
]


class NamedFiles(Section):
    name: str
    """A file's name or the end of its path, with `*` for any text."""

    def is_for(self, path: str) -> bool:
        return bool(self.name) and any(
            each.endswith(f"/{self.name}") or each == self.name or fnmatchcase(each, f"*/{self.name}")
            for each in (path, path.rpartition(":/")[0])
        )


def own_values(tables: Sequence[NamedFiles], path: str) -> dict[str, Any]:
    own = [each for each in tables if each.is_for(path)]
    return {key: value for each in own for key, value in each if key != "name" and value is not None}


class FileSettings(NamedFiles):
    """What holds for some of the inputs, in place of the settings of the same names."""

    centre: Index | None = None
    distance: LaboratoryLength | None = None
    wavelength: Length | None = None
    mask: FileName | None = None
    dark: FileName | None = None
    gain: PositiveFloat | None = None
    threshold: Annotated[float, Field(ge=0)] | None = None
    background: FileName | Annotated[float, Field(ge=0)] | None = None


class DataSettings(Section):
    """A setting that is left out is taken from the files, or worked out from the data."""

    layout: Literal["frames", "pattern", "volume"] | None = None
    """What the array is: the `frames` of many shots, one flat `pattern`, or a `volume`."""
    quantity: Quantity | None = None
    """What the values are: photon `counts`, `intensity` on any scale, or `amplitude`."""
    shots: Annotated[str, BeforeValidator(_ranges_or_file)] | None = None
    """The shots to use, numbered from 0 through all inputs: `3`, `0:1000`, `0::2` or `0:10,25`.
    Or a [file](inputs.md#choosing-shots) of such numbers, or of event identifiers."""
    channel: str | None = None
    """Which of a counter's thresholds to read, by its name in a NeXus file. By default the first."""
    file_order: Literal["numeric", "given"] = "numeric"
    """`numeric` turns a shell's frame_1, frame_10, frame_2 into 1, 2, 10; `given` leaves them as listed."""
    frame_axis: Literal["first", "last", "first two"] | None = None
    """The axis of a plain array that counts its frames: `first`; `last`, as is usual in MATLAB; or the
    `first two`, such as trains and their pulses."""
    raw_shape: RawShape | None = None
    """For binary frames with no header: [rows, columns], or [modules, rows, columns]."""
    raw_type: Annotated[str, AfterValidator(_number_type)] | None = None
    """The type of their numbers, as NumPy names it: `uint16`, `float32`, or `>u2` if big-endian."""
    raw_offset: NonNegativeInt = 0
    """The bytes to skip at the start of each such file."""

    detector: FileName | None = None
    """A CrystFEL `.geom` file, or a Dragonfly detector file as HDF5 or text."""
    wavelength: Length | None = None
    """The wavelength of the beam."""
    distance: LaboratoryLength | None = None
    """From the sample to the detector, with a unit."""
    pixel_size: LaboratoryLength | None = None
    """The side of a pixel, with a unit."""
    centre: Index | None = None
    """The array index of s = 0, from 0: [row, column], or three numbers for a volume.
    With a `.geom` or several panels, it is the beam's [x, y] among them, in pixels."""
    origin: Literal["centre", "corner"] | None = None
    """Where a pattern or volume has s = 0: near the `centre`, or in the `corner`, as an FFT leaves it."""
    cell: Annotated[tuple[Length, ...], BeforeValidator(_cell)] | None = None
    """The cell to which h, k, l or a grid's indices refer: a, or [a, b, c], or [a, b, c, α, β, γ]."""
    polarisation: Polarisation | None = None
    """The polarisation factor that the frames hold: `unpolarised`, `x`, `y` or `none`."""
    solid_angle: bool | None = None
    """Whether the frames hold each pixel's solid angle; false if it has been divided out."""

    check_size: bool = True
    """False to go on although `size` is far from what the speckles show."""

    orientations: Literal["find"] | FileName | None = None
    """One rotation a shot: quaternions, matrices or Euler angles, or Dragonfly's `output_NNN.h5`.
    They are found if the input has none; `find` ignores those that it has."""
    quaternion_order: Literal["wxyz", "xyzw"] = "wxyz"
    """`wxyz` or `xyzw`: whether stored quaternions with unnamed columns have their scalar first or last."""
    invert_rotations: bool = False
    """True if the rotations rotate the detector and not the particle."""
    euler: Annotated[str, AfterValidator(_euler_axes)] | None = None
    """The axes of Euler angles: capitals if they move with the particle (`ZYZ`), else small (`zxz`)."""
    angles: FileName | tuple[float, ...] | None = None
    """The angles of a rotation series, one a frame: a file or a list."""
    axis: Axis = (0.0, 1.0, 0.0)
    """The axis of a rotation series: `x`, `y` (up), `z` (the beam), `-y`, or three numbers."""
    angle_unit: Literal["degrees", "radians"] | None = None
    """`degrees` or `radians`, of all angles. By default the file's unit, or degrees if any exceeds 2π."""
    rotation_table: FileName | None = None
    """Dragonfly's table of quaternions, where `orientations` holds indices and no table."""
    mode: NonNegativeInt | None = None
    """Which mode of a Dragonfly run to use, from 0. The default is the one with most shots."""

    mask: FileName | None = None
    """An array that marks pixels: one for all frames, or one for each."""
    mask_marks: Literal["bad", "good"] | None = None
    """Whether values other than zero mark `bad` or `good` pixels, in `mask` or else the file's own mask."""
    mask_bits: Annotated[int, Field(ge=0, lt=1 << 32)] | None = None
    """The bits of a mask that exclude a pixel. By default, those of the program that wrote it."""
    mask_rectangles: tuple[Rectangle, ...] = ()
    """More pixels to leave out: [[first row, last row, first column, last column], ...], from 0."""
    flag_values: Annotated[tuple[float, ...], BeforeValidator(_values)] | None = None
    """Stored values that mark a pixel as not measured, such as [-1, 65535]; [] for none."""
    zeros: Literal["measured", "missing"] | None = None
    """Whether every zero is `measured` or `missing`. By default, dark areas in bright frames are missing."""
    keep_filler_frames: bool = False
    """True to use frames that hold one value throughout, and frames of zeros among bright ones."""
    dark: FileName | None = None
    """A frame taken without the beam. It is subtracted."""
    gain: PositiveFloat | None = None
    """Detector units for one photon. With `threshold`, values are rounded to whole photons."""
    threshold: Annotated[float, Field(ge=0)] | None = None
    """Values below this, in detector units after the dark, become zero."""
    background: FileName | Annotated[float, Field(ge=0)] | None = None
    """The expected frame without a particle, after the gain: a file or a number. It is added to the model.
    A file may hold one for each frame."""
    binning: Annotated[int, Field(ge=1, le=1024)] = 1
    """Add up squares of this many pixels a side."""
    sigma: Literal["file", "paper", "none"] = "file"
    """Standard deviations: those of the `file`, if any; Eq. 10 of the `paper`, for lists; or `none`."""
    by_file: tuple[FileSettings, ...] = ()
    """[Settings for single files](inputs.md#several-runs): a list of tables, each with a `name` and any of
    `centre`, `distance`, `wavelength`, `mask`, `dark`, `gain`, `threshold` and `background`."""

    def for_file(self, path: str) -> "DataSettings":
        values = own_values(self.by_file, path)
        return self.model_copy(update=values) if values else self
