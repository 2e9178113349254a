"""What every reader yields: frames, the detector that saw them, and the particle's orientations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from speden_hpc.base.arrays import Array

Quantity = Literal["counts", "intensity", "amplitude"]
"""Whole photons with Poisson noise; intensities on any scale; or their square roots."""

Layout = Literal["frames", "pattern", "volume", "list"]
"""`frames`: shots, oriented or not. `pattern`: one flat 2D pattern (s_z = 0), solved as a
projection. `volume` and `list`: 3D samples that are not shots; they come in parts, each of which
counts as one frame with the identity for its rotation."""

REJECTED_BELOW = 0.5
"""A shot with a lower weight is more likely junk than a particle."""


class Reason(IntEnum):
    """Why a stored frame is left out. Files hold these numbers."""

    USED = 0
    NOT_CHOSEN = 1
    NO_DATA = 2
    """It is a filler, or lacks its geometry, orientation or scale."""
    BLANK = 3
    MISCOUNTED = 4
    REPEATED = 5
    JUNK = 6
    OTHER_CLASS = 7

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Detector:
    """P pixels, flattened."""

    vectors: Array
    """(P, 3) float64: s = (û − ẑ)/λ in the laboratory, in 1/Å or 1/pixel, with no 2π."""
    response: Array
    """(P,) float64: what multiplies |F|² in each pixel (solid angle, polarisation); at most about 1."""
    good: Array
    """(P,) bool. Good pixels have finite vectors and a positive response."""
    picture: Array | None = None
    """(P, 2) integers from 0: the row and column at which to draw each pixel; None for a list."""
    background: Array | None = None
    """(P,) float64: the expected value without a particle. It is added to the model."""
    wavelength: float | None = None
    """Å."""


@dataclass(frozen=True)
class SparseFrames:
    """Photon counts by pixel. A good pixel that is not listed is a measured zero."""

    offsets: Array
    """(F + 1,) int64: frame f holds entries offsets[f] to offsets[f + 1]."""
    pixels: Array
    """int32, each in 0..P − 1, in any order; bad pixels may be listed, and repeats add up."""
    counts: Array
    """float32, one for each entry of `pixels`."""


@dataclass(frozen=True)
class Batch:
    """F consecutive frames that share a detector."""

    first: int
    """The number of the first frame among the chosen ones."""
    detector: Detector
    frames: Array | SparseFrames
    """Dense frames are (F, P) float32, finite but for NaN where this frame has no pixel value."""
    rotations: Array
    """(F, 3, 3) float64: the particle is sampled at `detector.vectors @ rotations[f]`."""
    scales: Array | None = None
    """(F,) float64, positive: each frame's known fluence, on one scale for all frames."""
    sigmas: Array | None = None
    """(F, P) float32, positive: the standard deviation of each value of dense frames."""
    backgrounds: Array | None = None
    """(F, P) float32: each frame's own, in place of the detector's."""
    stretches: Array | None = None
    """(F,): the detector's wavelength over each frame's own, which multiplies its vectors."""

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def background_rows(self) -> Array | None:
        """One for each frame, or one for all."""
        if self.backgrounds is not None or self.detector.background is None:
            return self.backgrounds
        return self.detector.background[None]


@dataclass(frozen=True)
class Origin:
    """A file that stores frames."""

    name: str
    count: int
    events: Callable[[int, int], list[str]] | None = None
    """The facility's identifiers of frames `start` to `stop`."""


@dataclass(frozen=True)
class Segment:
    """Consecutive frames of one file that share a detector, but for a little jitter in the wavelength."""

    name: str
    count: int
    detector: Callable[[], Detector]
    values: Callable[[Array, Array], Array | SparseFrames]
    """For increasing frames of this segment, and only these pixels, which are then numbered in turn."""
    panels: Callable[[], Array | None]
    """(P, 3): each pixel's panel, and its row and column there."""
    entries: int | None = None
    """For sparse frames, about how many pixels each lists."""
    stretches: Array | None = None
    quaternions: Array | None = None
    scales: Array | None = None
    """These three have a row for each frame, as in `Batch`."""
    has_gain: bool = False
    has_centre: bool = False
    """Whether the user or the file has given the gain, and whether the user has given the centre."""


@dataclass(frozen=True)
class Shots:
    """An opened data set. Opening reads headers and a sample; frames are read on demand."""

    name: str
    """The file or files, for messages."""
    format: str
    count: int
    quantity: Quantity
    layout: Layout
    unit: Literal["angstrom", "pixel"]
    detector: Detector
    """The first frame's."""
    batches: Callable[[int, int], Iterator[Batch]]
    """Read frames `start` to `stop` in order, a few megabytes at a time, without communication."""
    reach: float
    """s_max: the largest |s| of any good pixel, over all detectors and parts."""
    has_scales: bool = False
    has_sigmas: bool = False
    files: tuple[str, ...] = ()
    """Every file that the frames, geometry, mask and orientations come from."""
    notes: tuple[str, ...] = ()
    """What the reader assumed or corrected, one sentence each, for the log and the report."""
    has_orientations: bool = True
    """False for frames that came without orientations. Their batches then hold the identity."""
    numbers: Array | None = None
    """(count,): the number of each frame among all stored ones, through all inputs. None if they agree."""
    stored_count: int | None = None
    """How many frames the inputs hold, those left out included. None if that is `count`."""
    bragg_vector: tuple[float, ...] | None = None
    """For a Bragg scan with a geometry: the s, in 1/Å, from which all its vectors are measured."""
    beam_vector: tuple[float, ...] | None = None
    """For the same: the incident wave vector at the peak, in 1/Å with no 2π, in the crystal's frame."""
    origins: tuple[Origin, ...] = ()
    """In the order in which their frames are numbered."""
    reasons: Array | None = None
    """(stored_count,) uint8: each stored frame's `Reason`. None if all are used."""
    photons: Array | None = None
    """(stored_count,) float32: how many each has, where that was counted in finding the hits."""
    segments: Callable[[], list[Segment]] = list
    """The frames as they were recorded. Empty if the detector keeps moving, or if they are hits already."""
    size: float | None = None
    """The particle's diameter, if a file of hits states it."""
    binned_for: float | None = None
    """The size for which such a file's pixels were added up."""
    account: str = ""
    """What the frames showed when the hits were found."""
    among: Array | None = None
    """(count,): for the shots of one class, their numbers among those that were sorted."""
    particle: int = 1
    """The number of that class."""
