"""Two maps or structures as structure factors on the reflections of one cell."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.comparison.align import FourierGrid
from speden_hpc.model.values import DensityKind, obeys_friedel
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import RIGHT_ANGLES, DensityMap
from speden_hpc.particle.map_transform import Transform, map_transform
from speden_hpc.particle.structure_factors import structure_factors

Particle = Atoms | DensityMap

MOST_REFLECTIONS = 1 << 24
LEAST_LENGTHS = 12
"""A padded cell spans at least so many resolution lengths, so that every shell holds reflections."""
CUT_PROFILE = 0.03
EMPTY_PROFILE = 1e-3
"""Of the densest section's power: a face above the first cuts the particle; a section below this is empty."""


@dataclass(frozen=True)
class CommonCell:
    edges: Array
    """(3,)."""
    resolution: float
    highest: Array
    """(3,): the largest index along each axis; 0 along the axis of a projection."""
    indices: Array
    """(M, 3): 000 first, then all within the resolution; of a Friedel pair only one, if the law holds."""
    kind: DensityKind = "positive"

    @classmethod
    def holding(cls, first: Particle, second: Particle, resolution: float) -> "CommonCell":
        """Maps with one box keep it as their cell, so that a shift may wrap round its faces."""
        maps = [one for one in (first, second) if isinstance(one, DensityMap)]
        flat = flat_axes(first) | flat_axes(second)
        boxes = [np.where(flat, 0, _extent(one, resolution)) for one in (first, second)]
        edges = np.maximum(*boxes)
        is_upright = all(one.angles == RIGHT_ANGLES for one in maps)
        if not (len(maps) == 2 and is_upright and np.allclose(boxes[0], boxes[1], rtol=1e-4, atol=0)):
            edges = np.maximum(edges, LEAST_LENGTHS * resolution)
        return cls.of(np.where(flat, resolution / 2, edges), resolution)

    @classmethod
    def of(cls, edges: Array, resolution: float) -> "CommonCell":
        # Just short of s_max: a map's Nyquist term has no sine part, and so cannot be shifted.
        s_max = (1 - 1e-6) / resolution
        highest = np.floor(edges * s_max)
        if (count := np.prod(2 * highest + 1) / 4) > MOST_REFLECTIONS:
            coarser = 1.1 * resolution * (count / MOST_REFLECTIONS) ** (1 / np.count_nonzero(highest))
            raise InputError(
                f"a cell of {edges.max():.4g} at a resolution of {resolution:.4g} holds {count:.2g} "
                f"reflections; the limit is {MOST_REFLECTIONS}.\nGive --resolution {coarser:.3g} or coarser."
            )
        highest = highest.astype(int)
        x, y, z = np.ogrid[0 : highest[0] + 1, -highest[1] : highest[1] + 1, -highest[2] : highest[2] + 1]
        inside = (x / edges[0]) ** 2 + (y / edges[1]) ** 2 + (z / edges[2]) ** 2 <= s_max**2
        inside &= (x > 0) | (y > 0) | ((y == 0) & (z >= 0))
        if inside.sum() < 2:
            raise InputError(
                f"a box of {edges.max():.4g} holds no detail at a resolution of {resolution:.4g}.\n"
                "Give a finer --resolution, or larger maps."
            )
        return cls(edges, resolution, highest, np.argwhere(inside) - (0, highest[1], highest[2]))

    def for_kind(self, kind: DensityKind) -> "CommonCell":
        indices = self.indices if obeys_friedel(kind) else np.concatenate([self.indices, -self.indices[1:]])
        return replace(self, indices=indices, kind=kind)

    @property
    def s(self) -> Array:
        return self.indices / self.edges

    def grid(self) -> FourierGrid:
        def highest_point(values: Array) -> Array:
            overlap = self.synthesis(values)
            overlap = overlap if self.kind == "positive" else np.abs(overlap)
            peak = np.array(np.unravel_index(overlap.argmax(), overlap.shape)) / overlap.shape
            return (peak - peak.round()) * self.edges

        return FourierGrid(Team(), self.s, 2.0, highest_point, self.resolution / 4, self.kind)

    def factors(self, particle: Particle) -> Array:
        """F(s) = ∫ ρ exp(+2πi s·r), with r counted from `middle(particle)`."""
        if isinstance(particle, Atoms):
            return structure_factors(particle.moved(-middle(particle)), self.s)
        if particle.angles != RIGHT_ANGLES:
            return transform_of(replace(particle, origin=particle.origin - middle(particle)))(self.s)
        # An upright map is transformed exactly, one axis at a time.
        table: Array = particle.values.astype(np.result_type(particle.values, float))
        lowest = -self.highest * [not obeys_friedel(self.kind), 1, 1]
        for axis, length in enumerate(particle.values.shape):
            places = (np.arange(length) - length // 2) * particle.voxel[axis] / self.edges[axis]
            waves = np.exp(2j * np.pi * np.outer(places, np.arange(lowest[axis], self.highest[axis] + 1)))
            table = np.tensordot(table, waves, (0, 0))
        return _voxel_volume(particle) * table[tuple((self.indices - lowest).T)]

    def synthesis(self, factors: Array) -> Array:
        """Σ F exp(−2πi s·r) over both hemispheres, on a grid over the cell with r = 0 at index 0."""
        from scipy import fft

        points = 4 if len(factors) <= MOST_REFLECTIONS // 8 else 3  # for each resolution length
        shape = [fft.next_fast_len(points * index + 1, real=True) for index in self.highest.tolist()]
        if not obeys_friedel(self.kind):
            whole = np.zeros(shape, np.complex64)
            whole[tuple(self.indices.T)] = factors
            return fft.fftn(whole, overwrite_x=True)
        half = np.zeros((self.highest[0] + 1, *shape[1:]), np.complex64)
        half[tuple(self.indices.T)] = factors.conj()
        on_plane = self.indices[:, 0] == 0
        half[tuple(-self.indices[on_plane].T)] = factors[on_plane]
        half = fft.ifftn(half, axes=(1, 2), norm="forward", overwrite_x=True)
        return fft.irfft(half, shape[0], axis=0, norm="forward") if shape[0] > 1 else half.real


def transform_of(particle: Particle) -> Transform:
    """F(s) = ∫ ρ exp(+2πi s·r) at any vectors."""
    if isinstance(particle, Atoms):
        return partial(structure_factors, particle)
    over_voxels = map_transform(particle)
    return lambda s: _voxel_volume(particle) * over_voxels(s)


def values_of(particle: Particle) -> Array:
    return particle.occupancies if isinstance(particle, Atoms) else particle.values


def with_values(particle: Particle, values: Array) -> Particle:
    if isinstance(particle, Atoms):
        return replace(particle, occupancies=values)
    return replace(particle, values=values)


def flat_axes(particle: Particle) -> Array:
    """(3,) bool: the axis along which a map is a projection."""
    return np.zeros(3, bool) if isinstance(particle, Atoms) else np.array(particle.values.shape) == 1


def middle(particle: Particle) -> Array:
    if isinstance(particle, Atoms):
        return particle.centre
    return particle.origin + np.array(particle.values.shape) // 2 @ particle.steps


def _voxel_volume(density: DensityMap) -> float:
    """An area for a projection."""
    spanned = density.steps[~flat_axes(density)]
    return math.sqrt(np.linalg.det(spanned @ spanned.T))


def _extent(particle: Particle, resolution: float) -> Array:
    if isinstance(particle, Atoms):
        return np.full(3, 1.5 * particle.diameter + 4 * resolution)
    return np.array(particle.values.shape) @ np.abs(particle.steps)


def unwrapped(density: DensityMap) -> DensityMap:
    """Join a particle that the box's faces cut, as in a map stored with its origin in the corner."""
    power = np.square(np.abs(density.values), dtype=float)
    shifts = np.zeros(3, int)
    for axis in range(3):
        profile = power.sum(tuple(other for other in range(3) if other != axis))
        empty = profile < EMPTY_PROFILE * profile.max()
        if min(profile[0], profile[-1]) > CUT_PROFILE * profile.max() and empty.any():
            shifts[axis] = len(profile) - np.flatnonzero(empty)[empty.sum() // 2]
    if not shifts.any():
        return density
    values = np.roll(density.values, shifts.tolist(), (0, 1, 2))
    return replace(density, values=values, origin=density.origin - shifts @ density.steps)
