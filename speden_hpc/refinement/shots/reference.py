"""The intensity that shots are fitted against, as a table of which every rank has a copy.

The table ends at `WIDEST` Shannon voxels, which keeps it small. Pixels further out are given the radial
mean: they tell of the scale and the background, but not of a shot's geometry.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.comparison.lattice_fsc import half_ball
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.observations import WORK
from speden_hpc.observations.wilson import WilsonProfile
from speden_hpc.reduction.dataset import Dataset

OVERSAMPLING = 3
"""Table voxels across a Shannon voxel. Cubic splines then follow an intensity to better than 1 %."""
WIDEST = 24.0
MARGIN = 1.12
"""A shot of a larger particle reaches further than the pixels' own |s|."""
UNSURE = 0.02
"""The share of the radial mean that is added everywhere, since no map is sure of its zeros."""
SMOOTHINGS = ((1.2, 1.5), (0.5, 3.0))
"""Merged shots are smoothed by each of these widths in table voxels, coarse first. Each result is drawn
toward the one before by so many photons: about the inverse of the variance that its scale adds."""
BRIGHTEST = 30.0
"""Photons. A voxel with more counts for no more, or it would speak for its empty neighbours."""


@dataclass(frozen=True)
class Reference:
    """In the data's own units."""

    splines: tuple[Array, ...]
    """Cubic B-spline coefficients, with s = 0 in the middle. One for all shots, or one for each half."""
    radius: float
    """In Shannon voxels. The splines serve the pixels within it."""
    profile: WilsonProfile
    is_map: bool


def map_reference(data: Dataset, model: DensityModel, estimate: Estimate) -> Reference:
    """Collective."""
    grid = _Grid(data)
    periods = np.full(3, OVERSAMPLING * data.about.size)
    # F is smooth, so the map holds a little beyond the data. The splines at their edge need that.
    edge = min(data.about.s_max + 1 / data.about.size, grid.half / periods[0])
    vectors = half_ball(data.team, periods, edge).astype(model.dtype)
    if not data.about.friedel:
        vectors = np.r_[vectors, -vectors]
    intensities = estimate.intensities(model.sampler(data.team, vectors))
    measured = grid.summed(vectors, np.ones(len(vectors)))
    table = np.where(measured > 0, grid.summed(vectors, intensities) / np.maximum(measured, 1), grid.mean)
    return grid.reference([table], is_map=True)


def merged_reference(data: Dataset) -> Reference:
    """With no map: each half of the shots gets the other's merged intensity, so that none sees itself."""
    grid = _Grid(data)
    return grid.reference([_merged_table(grid, data.half(1 - half)) for half in WORK], is_map=False)


def _merged_table(grid: "_Grid", half: Dataset) -> Array:
    observations = half.observations
    mean = half.profile.falling(observations.radii)
    clean_share = mean / (mean + observations.intensity - observations.signal)
    weight = observations.weight * clean_share
    if not half.about.counts:
        weight = BRIGHTEST / mean
    expected = grid.summed(observations.vectors, weight * mean)
    observed = grid.summed(observations.vectors, weight * observations.signal)
    levelling = 1 / (1 + expected / BRIGHTEST)
    ratio = np.ones_like(expected)
    for width, photons in SMOOTHINGS:
        offsets = np.arange(len(ratio))
        gaussian = np.exp(-0.5 * np.minimum(np.abs(offsets[:, None] - offsets) / width, 7) ** 2)
        seen, due = (_along_axes(gaussian, levelling * sums) for sums in (observed, expected))
        ratio = np.maximum(seen + photons * ratio, 0) / (due + photons)
    return ratio * grid.mean


class _Grid:
    """A cube round s = 0, the same on every rank."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self.radius = min(WIDEST, data.about.size * data.about.s_max * (1 + 1e-6))
        self.half = math.ceil(OVERSAMPLING * self.radius * MARGIN) + 3
        squares = np.arange(-self.half, self.half + 1, dtype=np.int32) ** 2
        radii = np.sqrt(np.arange(3 * self.half**2 + 1)) / (OVERSAMPLING * data.about.size)
        by_square = data.profile.falling(radii).astype(np.float32)
        self.mean = by_square[squares[:, None, None] + squares[:, None] + squares]

    def summed(self, vectors: Array, values: Array) -> Array:
        """Over all ranks, each value in its nearest voxel, and in its Friedel mate's if the law holds."""
        side = 2 * self.half + 1
        scale = vectors.dtype.type(OVERSAMPLING * self._data.about.size)
        sums = self._data.team.sum_array(_nearest_sums(vectors, scale, values, self.half)).astype(np.float32)
        return (sums + self._data.about.friedel * sums[::-1]).reshape((side,) * 3)

    def reference(self, tables: list[Array], is_map: bool) -> Reference:
        side, unit = 2 * self.half + 1, self._data.amplitude_unit**2
        spline_at_nodes = (4 * np.eye(side) + np.eye(side, k=1) + np.eye(side, k=-1)) / 6
        prefilter = np.linalg.inv(spline_at_nodes)
        prefilter[np.abs(prefilter) < 1e-9] = 0  # or products of its tails are slow, subnormal numbers
        splines = tuple(_along_axes(prefilter, table + UNSURE * self.mean) * unit for table in tables)
        profile = replace(self._data.profile, signal=self._data.profile.signal * unit)
        return Reference(splines, self.radius, profile, is_map)


@compiled
def _nearest_sums(vectors: Array, scale: float, values: Array, half: int) -> Array:
    side = 2 * half + 1
    sums = np.zeros(side**3)
    for m in range(len(vectors)):
        x, y, z = round(vectors[m, 0] * scale), round(vectors[m, 1] * scale), round(vectors[m, 2] * scale)
        if max(abs(x), abs(y), abs(z)) <= half:
            sums[((x + half) * side + y + half) * side + z + half] += values[m]
    return sums


def _along_axes(matrix: Array, cube: Array) -> Array:
    matrix = matrix.astype(np.float32)
    cube = matrix @ cube.astype(np.float32) @ matrix.T
    return (matrix @ cube.reshape(len(cube), -1)).reshape(cube.shape)
