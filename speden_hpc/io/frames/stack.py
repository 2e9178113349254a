"""What a format's reader makes of one file, before the settings are applied."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import Polarisation
from speden_hpc.diffraction.shots import Detector, Quantity, SparseFrames
from speden_hpc.io.containers.lazy_array import Stored, sides
from speden_hpc.io.containers.limits import MOST_PIXELS, MOST_SHOTS, check_limit
from speden_hpc.io.frames.flags import Flags

Reader = Callable[[int, int], Array]
"""Gives the frames from `start` to `stop`."""


@dataclass(frozen=True)
class PanelMap:
    """For each of a frame's P pixels, its panel and its place there. One on no panel must be masked."""

    panel: Array
    row: Array
    column: Array
    sizes: Array
    """(M, 2): the rows and columns of each panel."""
    is_on_none: Array

    @classmethod
    def of(cls, blocks: Sequence[Array], pixels: int) -> "PanelMap":
        """Each block has the rows and columns of a panel, and holds places in the flattened frame."""
        panel, row, column = np.zeros((3, pixels), np.int32)
        is_on_none = np.ones(pixels, bool)
        for number, block in enumerate(blocks):
            panel[block], is_on_none[block] = number, False
            row[block], column[block] = np.indices(block.shape)
        return cls(panel, row, column, np.array([block.shape for block in blocks]), is_on_none)


@dataclass(frozen=True)
class Camera:
    """What a file says about M flat panels, in metres. A first axis n is 1, or one for each shot."""

    wavelength: Array | None = None
    """(n,), in Å."""
    distance: Array | None = None
    """(n,)."""
    corners: Array | None = None
    """(n, M, 3): the outer corner of each panel's first pixel."""
    bases: Array | None = None
    """(n, M, 2, 3): the steps to the next row and to the next column."""
    polarisation: Polarisation = "unpolarised"
    flat_sphere: bool = False
    panels: PanelMap | None = None
    """None if the last two axes of a frame are one panel, and any before them count the panels."""

    @property
    def stated(self) -> tuple[Array | None, ...]:
        return self.wavelength, self.distance, self.corners, self.bases


@dataclass(frozen=True)
class Stack:
    """Frames of one shape. The planes of a volume count as frames."""

    name: str
    format: str
    count: int
    shape: tuple[int, ...]
    read: Callable[[int, int], Array | SparseFrames]
    """Frames `start` to `stop` as they are stored."""
    entries: int | None = None
    """For sparse frames, about how many pixels each lists."""
    layout: Literal["frames", "volume"] | None = None
    quantity: Quantity | None = None

    detector: Detector | None = None
    """Given where the file lists its scattering vectors; else the geometry comes from `camera`."""
    camera: Camera = field(default_factory=Camera)
    centre: Array | None = None
    """The array index of s = 0 according to the header."""
    corner_origin: bool | None = None
    cell: Array | None = None
    """1/Δs along x, y and z, in Å."""
    x_first: bool = False
    """Whether a volume's axes are x, y, z and not z, y, x."""
    vectors: Reader | None = None
    """(planes, ..., 3) in 1/Å, for a volume that lists them."""

    good: Array | None = None
    bad: Reader | None = None
    """What is missing from each frame, besides what `good` leaves out of all."""
    out_of_range: tuple[Callable[[Array], Array], ...] = ()
    """The file's own tests of (F, P) stored values, each true at those that are no measurements."""
    flags: Flags = field(default_factory=Flags)
    """Those that the settings name or the frames betray."""
    sigmas: Reader | None = None
    dark: Reader | None = None
    gains: Array | None = None
    """(count,): detector units for one photon."""
    flat: Array | None = None
    """(P,): what multiplies each pixel's response, if the frames are not corrected for it."""
    place: tuple[int, int] | None = None
    """For a file of one module: the row and column of its first pixel on the detector."""
    quaternions: Array | None = None
    stores_quaternions: bool = False
    """Whether `quaternions` are the file's own numbers, and were not made from axes or angles."""
    scales: Array | None = None
    events: Callable[[int, int], list[str]] | None = None
    """As in `Origin`."""
    files: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.count < 1 or min(self.shape, default=0) < 1:
            raise InputError(
                f"{self.name} has {self.count} frames of {sides(self.shape) or 'no'} pixels.\n"
                "Give a file that holds data."
            )
        check_limit(self.name, "shots", self.count, MOST_SHOTS)
        check_limit(self.name, "pixels in a frame", self.pixels, MOST_PIXELS)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def dense(self, start: int, stop: int) -> Array:
        """(F, P) stored values, of a stack that is not sparse."""
        return np.asarray(self.read(start, stop)).reshape(stop - start, self.pixels)

    def noting(self, *notes: str) -> "Stack":
        return replace(self, notes=(*self.notes, *notes))


def frames_of(array: Stored) -> Stored:
    """A bare array as frames: a picture is one frame, and otherwise the first axis counts them."""
    squeezed = array.real().squeezed()
    if len(squeezed.shape) == 1:
        shape = array.shape[-2:] if array.shape[-2:] == (array.size, 1) else (1, array.size)
        return array.viewed((1, *shape), lambda a, b: array.whole().reshape(1, *shape))
    return squeezed.as_one_frame() if len(squeezed.shape) == 2 else squeezed


def bare_stack(array: Stored, format: str, path: str) -> Stack:
    frames = frames_of(array)
    files = tuple(dict.fromkeys([path, *array.files]))
    is_series = any(
        each in array.name.removeprefix(path) for each in "*%"
    )  # a group or a dataset for each shot
    return Stack(
        array.name,
        format,
        frames.shape[0],
        frames.shape[1:],
        frames.read,
        layout="frames" if is_series else None,
        files=files,
        notes=array.notes,
    )


def _is_one_frame(own: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Neither shape has an axis of length 1. Either may list the pixels in one row."""
    return own == wanted or (math.prod(own) == math.prod(wanted) and 1 in (len(own), len(wanted)))


def is_constant(array: Stored, count: int, shape: tuple[int, ...]) -> bool:
    """Whether a mask, dark or the like is one for all frames; if not, it has one for each."""
    own, wanted = (tuple(n for n in lengths if n != 1) for lengths in (array.shape, shape))
    if _is_one_frame(own, wanted):
        return True
    if own == (count, *wanted):
        return False
    advice = "Transpose it." if own[::-1] == wanted else "Give one array for all frames, or one for each."
    raise InputError(
        f"{array.name} is {sides(array.shape)}, but the data are {count} frames of {sides(shape)}.\n{advice}"
    )


def frame_reader(array: Stored, count: int, shape: tuple[int, ...]) -> Reader:
    """Read a companion of the frames as (F, P), whether it is constant or not."""
    pixels = math.prod(shape)
    if is_constant(array.real(), count, shape):
        values = array.whole().reshape(1, pixels)
        return lambda start, stop: np.broadcast_to(values, (stop - start, pixels))
    squeezed = array.squeezed()
    return lambda start, stop: squeezed.read(start, stop).reshape(-1, pixels)


def one_for_all_frames(array: Stored, shape: tuple[int, ...]) -> Array:
    """(P,) float64, of a companion that cannot differ from frame to frame."""
    own, wanted = (tuple(n for n in lengths if n != 1) for lengths in (array.shape, shape))
    if not _is_one_frame(own, wanted):
        advice = "Transpose it." if own[::-1] == wanted else "Give one array, which serves all frames."
        raise InputError(f"{array.name} is {sides(array.shape)}, but a frame is {sides(shape)}.\n{advice}")
    return array.real().whole().ravel().astype(float)


def per_shot(name: str, what: str, values: Array, count: int, shape: tuple[int, ...] = ()) -> Array:
    """Values of one `shape`, given once or for each shot, as (1 or count, *shape)."""
    if values.size not in (math.prod(shape), count * math.prod(shape)):
        raise InputError(
            f"{name} has {count} shots, but its {what} is {sides(values.shape)}.\n"
            f"It must hold {sides(shape) or 'one'} value{'s' * bool(shape)}, once or for each shot."
        )
    return values.reshape(-1, *shape)
