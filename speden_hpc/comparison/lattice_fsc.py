"""Densities compared in reciprocal space: alignment and Fourier shell correlation, over ranks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.align import FourierGrid, hand_and_shift, overall_phase, shift_and_overlap
from speden_hpc.comparison.fsc import shell_correlation
from speden_hpc.comparison.superpose import MOST_SHANNON_VOXELS, RigidMove, best_placement
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.model.values import DensityKind, obeys_friedel, value_type
from speden_hpc.observations.shells import shell_of
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.team import Team
from speden_hpc.particle.density_map import DensityMap

ZONE_RADIUS = {1: 0.499, 2: 0.706}
"""× 1/spacing, by channels: just inside the largest ball in which no two s have the same transform."""
FILTER_EDGE = 0.2
"""The width of a low-pass filter's edge, as a share of the |s| at its middle."""


class Spectra:
    """The transform S at the box's own grid points within `s_max`; a spectrum is this rank's part of that.

    Every method is collective.
    """

    def __init__(
        self,
        team: Team,
        lattice: Lattice,
        s_max: float,
        shells: int,
        dtype: Any,
        kind: DensityKind = "positive",
    ) -> None:
        self.team = team
        self.kind = kind
        self.shells = shells
        self._lattice = lattice = replace(lattice, cell=lattice.box)
        zone = ZONE_RADIUS[lattice.channels] / max(lattice.spacing[axis] for axis in lattice.axes)
        self._s_max = min(s_max, zone)
        self.vectors = unique_ball(team, lattice.periods, self._s_max, obeys_friedel(kind)).astype(dtype)
        self._sampler = Sampler(team, lattice, self.vectors, value_type(kind, dtype), "on_grid")
        self._squares = np.einsum("ij,ij->i", self.vectors, self.vectors)
        self.shell = shell_of(np.sqrt(self._squares), s_max, shells)
        self._mates = np.where(obeys_friedel(kind) & (self.vectors[:, 1] > 0), 2, 1).astype(dtype)

    def of(self, density: Density) -> Array:
        return self._sampler.sample(density)

    def density(self, spectrum: Array) -> Density:
        return self._sampler.spread(spectrum * self._mates) / self._lattice.sites

    def shell_sums(self, values: Array) -> Array:
        """Over the whole of each shell, without s = 0."""
        return self.team.sum_array(
            np.bincount(self.shell, values * self._mates * (self._squares > 0), self.shells)
        )

    def overlap(self, one: Array, other: Array) -> float:
        """Over all of both spectra, with s = 0: that of the densities, but for a constant factor."""
        return self.team.sum(np.sum((one * other.conj()).real * self._mates, dtype=float))

    def correlation(self, one: Array, other: Array) -> Array:
        """By shell; NaN in a shell with no grid point or no power."""
        return shell_correlation(one, other, self.shell_sums)

    def aligned(self, spectrum: Array, reference: Array) -> Array:
        """`spectrum` in the hand, place and overall phase that match best, to a fraction of a step."""
        grid = self._grid()
        inverted, shift = hand_and_shift(grid, spectrum, reference)
        moved = (spectrum.conj() if inverted else spectrum) * grid.phases(shift)
        return moved * overall_phase(grid, moved, reference)

    def shift_onto(self, spectrum: Array, reference: Array) -> tuple[Array, float]:
        """With the correlation of the two densities' gradients after it."""
        return shift_and_overlap(self._grid(), spectrum, reference)

    def superposed(self, density: Density, reference: Array) -> Array:
        """The spectrum of `density` after the rotation, hand and shift that best lay it on `reference`."""
        spectrum = self.of(density)
        if len(self._lattice.axes) < 3:  # a projection is seen on the detector's axes
            return self.aligned(spectrum, reference)
        placement = self.best_placement(spectrum, reference)
        if self.kind == "positive":
            return self.placed(density, placement)
        # The placement is that of the moduli. The twin is the conjugate too, and the overall phase is open.
        return self.aligned(
            self.placed(density.conj() if placement.inverted else density, placement), reference
        )

    def best_placement(self, spectrum: Array, reference: Array) -> RigidMove:
        """For 3D densities. The search needs only coarse copies, so its cost does not grow with the box."""
        moving, fixed = self.coarse_map(spectrum), self.coarse_map(reference)
        if not (np.isfinite(moving.values).all() and np.isfinite(fixed.values).all()):
            return RigidMove(np.eye(3), np.zeros(3))
        return self.team.on_root(lambda: best_placement(moving, fixed, self.coarse_resolution))

    def placed(self, density: Density, placement: RigidMove) -> Array:
        """The spectrum of a 3D density in its new place; `density` makes a density of that again."""
        team = self.team
        vectors = (self.vectors @ placement.matrix).astype(self.vectors.dtype)
        # A sampler wants each rank to hold its own range of |s_y|. These ranges cut the ball evenly.
        height = np.abs(vectors[:, 1]) / self._s_max
        owners = (team.size * (3 * height - height**3) / 2).astype(int).clip(0, team.size - 1)
        there = Delivery(team, owners)
        back = Delivery(team, there(np.full(len(vectors), team.rank)))
        sampler = Sampler(
            team, self._lattice.in_cell(2), there(vectors), value_type(self.kind, vectors.dtype)
        )
        values = back(sampler.sample(density))
        spectrum = np.empty_like(values)
        spectrum[back(there(np.arange(len(vectors))))] = values
        return spectrum * self._grid().phases(placement.shift)

    @property
    def coarse_resolution(self) -> float:
        return max(1 / self._s_max, self._lattice.periods.max() / MOST_SHANNON_VOXELS)

    def coarse_map(self, spectrum: Array) -> DensityMap:
        """A 3D spectrum to `coarse_resolution`, as a whole map or modulus on every rank, on any scale."""
        periods = self._lattice.periods
        shape = 2 * np.ceil(periods / self.coarse_resolution).astype(int) + 2
        kept = self._squares <= self.coarse_resolution**-2
        indices = np.rint(self.vectors[kept] * periods).astype(int)
        table = np.zeros(shape, complex)
        table[tuple(indices.T)] = (spectrum * self._mates)[kept]
        summed = np.fft.fftshift(np.fft.fftn(self.team.sum_array(table)))
        values = summed.real if obeys_friedel(self.kind) else summed
        return DensityMap(
            values if self.kind == "positive" else np.abs(values), periods / shape, -periods / 2
        )

    def _grid(self) -> FourierGrid:
        return FourierGrid(
            self.team, self.vectors, self._mates, self._highest_point, self._lattice.step / 2, self.kind
        )

    def _highest_point(self, values: Array) -> Array:
        overlap = self._sampler.spread(values)
        overlap = overlap if self.kind == "positive" else np.abs(overlap)
        best = np.array([-np.inf, 0, 0, 0])
        if overlap.size:
            peak = np.unravel_index(overlap.argmax(), overlap.shape)
            coordinates = self._lattice.coordinates(self.team)
            places = [np.broadcast_to(along, overlap.shape)[peak] for along in coordinates]
            best = np.array([overlap[peak], *places])
        peaks = self.team.gather_array(best)
        return peaks[peaks[:, 0].argmax(), 1:]


def unique_ball(team: Team, periods: Array, s_max: float, friedel: bool) -> Array:
    """`half_ball`, and its other half too unless Friedel's law holds."""
    half = half_ball(team, periods, s_max)
    return half if friedel else np.concatenate([half, -half[half[:, 1] > 0]])


def half_ball(team: Team, periods: Array, s_max: float) -> Array:
    """This rank's share, in order of s_y ≥ 0, of the grid points with |s| ≤ `s_max`."""
    x, y, z = (np.arange(-(n := math.floor(s_max * p)), n + 1) / (p or 1) for p in periods.tolist())
    squares = x[:, None] ** 2 + z**2
    heights = y[y >= 0]
    counts = np.searchsorted(np.sort(squares, axis=None), s_max**2 - heights**2, side="right")
    mine = share(int(counts.sum()), team.size, team.rank)
    planes = [np.zeros((0, 3), np.float64)]
    for height, first, count in zip(heights, np.cumsum(counts) - counts, counts, strict=True):
        if first < mine.stop and first + count > mine.start:
            rows, columns = np.nonzero(squares <= s_max**2 - height**2)
            plane = np.c_[x[rows], np.full(count, height), z[columns]]
            planes.append(plane[max(mine.start - first, 0) : mine.stop - first])
    return np.concatenate(planes)


def low_passed(team: Team, model: DensityModel, density: Density, resolution: float) -> Density:
    """Without detail finer than `resolution`. The edge is a cosine, so the map does not ring. Collective."""
    spectra = Spectra(team, model.lattice, (1 + FILTER_EDGE / 2) / resolution, 1, model.dtype, model.kind)
    beyond = (np.linalg.norm(spectra.vectors, axis=1) * resolution - 1) / FILTER_EDGE + 0.5
    return spectra.density(spectra.of(density) * np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2)
