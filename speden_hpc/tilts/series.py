"""What makes shots a tilt series, and the shots with its flaws applied."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of
from speden_hpc.diffraction.shots import Batch, Detector, Shots
from speden_hpc.observations.from_frames import known_scales
from speden_hpc.settings.run import Settings

FEWEST_FRAMES, MOST_FRAMES = 12, 2000
"""More than these are single particles that something has aligned."""
OFF_AXIS = 1e-4
"""Radians, which is more than a table's rounding leaves."""
LEAST_COSINE = 0.1
"""A membrane's path ends where its frame comes into the beam."""


@dataclass(frozen=True)
class Series:
    """As the input states it."""

    axis: Array
    """In the laboratory."""
    rotations: Array

    @property
    def angles(self) -> Array:
        """Radians from the particle's own frame, if that shares the axis, and else from the first frame."""
        is_shared = np.allclose(self.axis @ self.rotations[0], self.axis, atol=OFF_AXIS)
        turns = quaternions_of(self.rotations if is_shared else self.rotations @ self.rotations[0].T)
        return np.angle((turns[:, 0] + 1j * turns[:, 1:] @ self.axis) ** 2)

    @property
    def directions(self) -> Array:
        """In the particle's frame: the axis, across it in the best seen plane, and the missing wedge."""
        order = np.argsort(self.angles % np.pi)
        views = self.angles[order] % np.pi
        gaps = np.diff(views, append=views[0] + np.pi)
        rotation, half = self.rotations[order[gaps.argmax()]], gaps.max() / 2
        across = np.cross([0, 0, 1], self.axis) / np.hypot(*self.axis[:2])
        wedge = np.cos(half) * across - np.sin(half) * np.cross(self.axis, across)
        return np.array([self.axis, np.cross(self.axis, wedge), wedge]) @ rotation

    @property
    def paths(self) -> Array:
        """(frames, 2): what each background is multiplied by. The second is a membrane's, flat at zero."""
        return np.c_[np.ones(len(self.rotations)), 1 / np.maximum(np.abs(np.cos(self.angles)), LEAST_COSINE)]


@dataclass(frozen=True)
class Tilts:
    """The flaws of a series."""

    flux: Array
    """Of each frame, over any that the input states."""
    shift: Array = field(default_factory=lambda: np.zeros(3))
    """Added to each pixel's s."""
    lean: Array = field(default_factory=lambda: np.zeros(3))
    """The rotation vector that takes the stated axis to the true one."""
    background: Array | None = None
    """(2, pixels): that which stays, and that of a membrane at zero tilt."""
    levels: Array | None = None
    """Of the background in each frame."""

    def paths(self, series: Series) -> Array:
        return series.paths if self.levels is None else series.paths * self.levels[:, None]

    @property
    def turn(self) -> Array:
        angle = np.linalg.norm(self.lean)
        return matrices_of(np.r_[np.cos(angle / 2), self.lean * np.sinc(angle / (2 * np.pi)) / 2][None])[0]

    def rotations(self, stated: Array) -> Array:
        return self.turn @ stated @ self.turn.T


def series_of(shots: Shots | None, settings: Settings) -> Series | None:
    """None unless all frames share a detector, and turn about an axis that is nearer across the beam than
    along it. Nothing is communicated."""
    if shots is None or shots.layout != "frames" or not shots.has_orientations or shots.among is not None:
        return None
    if not (
        settings.shots.tilt_series and settings.shots.cycles and FEWEST_FRAMES <= shots.count <= MOST_FRAMES
    ):
        return None
    if shots.quantity == "amplitude" or shots.has_sigmas or shots.detector.picture is None:
        return None
    for count in (3, shots.count):  # most shots fail at once
        rotations = []
        for batch in shots.batches(0, count):
            if batch.stretches is not None or not np.array_equal(
                batch.detector.vectors, shots.detector.vectors
            ):
                return None
            rotations.append(batch.rotations)
        turns = np.concatenate(rotations)
        _, lengths, directions = np.linalg.svd(quaternions_of(turns @ turns[0].T)[:, 1:], full_matrices=False)
        if lengths[1] > OFF_AXIS * np.sqrt(count):
            return None
    axis = directions[0] * np.sign(directions[0, np.abs(directions[0]).argmax()])
    return Series(axis, turns) if lengths[0] > OFF_AXIS and axis[2] ** 2 < 0.5 else None


def corrected(shots: Shots, series: Series, tilts: Tilts) -> Shots:
    detector = replace(shots.detector, vectors=shots.detector.vectors + tilts.shift)
    paths = tilts.paths(series)
    if tilts.background is not None:
        given = 0 if detector.background is None else detector.background
        detector = replace(detector, background=given + paths.mean(0) @ tilts.background)

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for batch in shots.batches(start, stop):
            frames, backgrounds = slice(batch.first, batch.first + len(batch)), batch.backgrounds
            if tilts.background is not None:
                backgrounds = (paths[frames] * known_scales(batch)[:, None]) @ tilts.background
                backgrounds = (backgrounds + given_background(batch)).astype(np.float32)
            yield replace(
                batch,
                detector=detector,
                rotations=tilts.rotations(batch.rotations),
                scales=known_scales(batch) * tilts.flux[frames],
                backgrounds=backgrounds,
            )

    return replace(shots, detector=detector, batches=batches, has_scales=True)


def given_background(batch: Batch) -> Array:
    return np.zeros((1, len(batch.detector.good))) if batch.background_rows is None else batch.background_rows


def picture_steps(detector: Detector) -> Array:
    """(3, 2): s_x and s_y from one row and from one column to the next, and at the first pixel."""
    assert detector.picture is not None
    good = np.flatnonzero(detector.good)
    near = good[np.argsort(np.linalg.norm(detector.vectors[good], axis=1))[: max(len(good) // 4, 100)]]
    places = np.c_[detector.picture[near], np.ones(len(near))]
    return np.linalg.lstsq(places, detector.vectors[near, :2], rcond=None)[0]
