"""The eight numbers that are fitted for a shot. Lengths in s are in Shannon pixels here."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of
from speden_hpc.diffraction.shots import Batch
from speden_hpc.observations.shot_parameters import ShotParameters

COUNT = 8
SCALE = slice(0, 1)
"""Its logarithm."""
LEVEL = slice(1, 2)
"""Of the background, less 1."""
ROTATION = slice(2, 5)
"""The rotation vector, in the laboratory, by which the pixels are turned from the given orientation."""
SIZE = slice(5, 6)
"""Its logarithm."""
SHIFT = slice(6, 8)
GEOMETRY = slice(2, 8)


@dataclass(frozen=True)
class Unknowns:
    """For F frames."""

    values: Array
    """(F, 8). All zero for a shot that is as the input gives it."""
    anchors: Array
    """(F, 3, 3): the orientations from which `ROTATION` counts."""
    relocated: Array
    """(F,): true where the anchor is not the given orientation, so that it says nothing of the true one."""

    @classmethod
    def of(cls, parameters: ShotParameters, batch: Batch, shots: Array, size: float) -> "Unknowns":
        """The present values of the shots with these numbers, which are in `batch`."""
        values = np.zeros((len(shots), COUNT))
        anchors = batch.rotations[shots - batch.first]
        relocated = (
            np.zeros(len(shots), bool) if parameters.relocated is None else parameters.relocated[shots]
        )
        if parameters.scales is not None:
            values[:, SCALE] = np.log(parameters.scales[shots, None])
        if parameters.levels is not None:
            values[:, LEVEL] = parameters.levels[shots, None] - 1
        if parameters.orientations is not None:
            now = matrices_of(parameters.orientations[shots].astype(float))
            anchors = np.where(relocated[:, None, None], now, anchors)
            values[:, ROTATION] = rotation_vectors(anchors @ now.transpose(0, 2, 1))
        if parameters.sizes is not None:
            values[:, SIZE] = np.log(parameters.sizes[shots, None])
        if parameters.shifts is not None:
            values[:, SHIFT] = parameters.shifts[shots] * size
        return cls(values, anchors, relocated)

    def anchored(self, given: Array, within: float) -> "Unknowns":
        """A relocated shot that is `within` so many radians of its `given` orientation was never lost."""
        offsets = rotation_vectors(given @ self.rotations.transpose(0, 2, 1))
        near = self.relocated & (np.linalg.norm(offsets, axis=1) < within)
        values = self.values.copy()
        values[near, ROTATION] = offsets[near]
        return Unknowns(values, np.where(near[:, None, None], given, self.anchors), self.relocated & ~near)

    def __getitem__(self, rows: Array) -> "Unknowns":
        return Unknowns(self.values[rows], self.anchors[rows], self.relocated[rows])

    def at(self, values: Array) -> "Unknowns":
        return replace(self, values=values)

    @property
    def rotations(self) -> Array:
        vectors = self.values[:, ROTATION]
        angles = np.linalg.norm(vectors, axis=1, keepdims=True)
        quaternions = np.c_[np.cos(angles / 2), vectors * np.sinc(angles / (2 * np.pi)) / 2]
        return matrices_of(quaternions).transpose(0, 2, 1) @ self.anchors

    @property
    def scales(self) -> Array:
        return np.exp(self.values[:, SCALE.start])

    @property
    def levels(self) -> Array:
        return np.maximum(1 + self.values[:, LEVEL.start], 0)

    @property
    def sizes(self) -> Array:
        return np.exp(self.values[:, SIZE.start])


def rotation_vectors(matrices: Array) -> Array:
    quaternions = quaternions_of(matrices)
    quaternions *= np.where(quaternions[:, :1] < 0, -1, 1)
    angles = 2 * np.arctan2(np.linalg.norm(quaternions[:, 1:], axis=1), quaternions[:, 0])[:, None]
    return 2 * quaternions[:, 1:] / np.sinc(angles / (2 * np.pi))
