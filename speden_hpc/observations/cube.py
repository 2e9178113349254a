"""Merged observations on a cubic grid, which is what other programs take."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.merging import MERGING_OVERSAMPLING
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.team import Team

CUBE_VOXEL_BYTES = 64
"""On every rank: the two sums, their copies while they are added over the ranks, and the result."""
OBSERVATIONS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class CubicGrid:
    """Voxel (i, j, k) is at s = ((i, j, k) − side // 2) · step."""

    side: int
    step: float

    @classmethod
    def of_merging_voxels(cls, about: Provenance) -> "CubicGrid":
        """Odd, and wide enough for all the data."""
        step = 1 / (MERGING_OVERSAMPLING * about.size)
        return cls(2 * math.ceil(about.s_max / step) + 3, step)


@dataclass(frozen=True)
class IntensityCube:
    """The arrays have axes x, y, z."""

    grid: CubicGrid
    intensity: Array
    """Less the background, and never negative."""
    weight: Array
    """0 where nothing was measured."""

    def on(self, grid: CubicGrid) -> "IntensityCube":
        """Cropped or padded, and interpolated among the measured voxels if the step differs."""
        from scipy.ndimage import affine_transform

        ratio = grid.step / self.grid.step
        offset = self.grid.side // 2 - ratio * (grid.side // 2)

        def sampled(values: Array) -> Array:
            return affine_transform(values, [ratio] * 3, offset, (grid.side,) * 3, order=1)

        measured = sampled((self.weight > 0).astype(float))
        kept = measured >= 0.5
        intensity = np.divide(sampled(self.intensity), measured, out=np.zeros_like(measured), where=kept)
        return IntensityCube(grid, intensity, sampled(self.weight) * kept * ratio**3)

    def with_margin(self) -> "IntensityCube":
        """A voxel beside measured ones gets their mean but no weight, so that slices meet no zeros."""
        from scipy.ndimage import convolve

        block = np.ones((3, 3, 3))
        neighbours = convolve((self.weight > 0).astype(float), block, mode="constant")
        sums = convolve(self.intensity, block, mode="constant")
        margin = (self.weight == 0) & (neighbours > 0)
        intensity = np.divide(sums, neighbours, out=self.intensity.copy(), where=margin)
        return IntensityCube(self.grid, intensity, self.weight)


def cube_of(team: Team, observations: Observations, about: Provenance) -> IntensityCube:
    """Each observation is shared among the eight voxels round it. All ranks get the whole. Collective."""
    grid = CubicGrid.of_merging_voxels(about)
    shape = (grid.side,) * 3
    weights, sums = np.zeros(shape), np.zeros(shape)
    signal = observations.signal
    for first in range(0, len(observations), OBSERVATIONS_AT_ONCE):
        rows = slice(first, first + OBSERVATIONS_AT_ONCE)
        places = observations.vectors[rows].astype(float) / grid.step + grid.side // 2
        below = np.floor(places).astype(int)
        for corner in itertools.product((0, 1), repeat=3):
            voxels = below + corner
            shares = observations.weight[rows] * np.prod(1 - np.abs(places - voxels), axis=1)
            np.add.at(weights, tuple(voxels.T), shares)
            np.add.at(sums, tuple(voxels.T), shares * signal[rows])
    weights, sums = team.sum_array(weights), team.sum_array(sums)
    if about.friedel:
        weights, sums = weights + np.flip(weights), sums + np.flip(sums)
    # The shares reach past the data: into the beamstop, where the intensity is steep, and beyond s_max.
    axis = (np.arange(grid.side) - grid.side // 2) * grid.step
    radii = np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)
    s_min = min(team.gather_all(float(observations.radii.min(initial=np.inf))))
    weights[(radii < s_min) | (radii > about.s_max)] = 0
    intensity = np.divide(np.maximum(sums, 0), weights, out=np.zeros(shape), where=weights > 0)
    return IntensityCube(grid, intensity, weights)
