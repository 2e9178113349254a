"""Densities that neither the data nor the support can see (Thibault et al., Acta Cryst. A62, 2006).

A mode is open if it lies within the support while its transform lies behind the beamstop. Any amount of it
can be added to a map at no cost, which turns a solid body hollow, or into the hole in a larger blob.
"""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Lattice
from speden_hpc.parallel.team import Team

HIDDEN = 0.9
"""A mode is open if this share of its power is behind the beamstop, which triples the noise in it."""
OVERSAMPLING = 6.0
MOST_POINTS = 600
"""The beamstop is sampled so many times across a Shannon voxel, if that takes no more than so many points."""
LEAST_OVERSAMPLING = 1.2
"""A beamstop that needs a coarser grid hides hundreds of modes. They are counted by Shannon's number."""
WIDEST = 2.0
"""Times the beamstop's least radius. Whatever is unmeasured beyond that is a gap, or lies between shots."""

_STEPS = np.indices((3, 3, 3)).reshape(3, -1).T[14:] - 1
DIRECTIONS = _STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True)
"""To a cube's faces, edges and corners: one of each opposite pair."""


@dataclass(frozen=True)
class Beamstop:
    """The region round s = 0 in which neither a point nor its Friedel mate is measured."""

    radii: Array
    """The least measured |s| about each of `DIRECTIONS`."""

    @classmethod
    def of(cls, team: Team, vectors: Array) -> "Beamstop":
        """Collective."""
        lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        furthest = WIDEST * team.min(float(lengths.min(initial=np.inf)))
        near = lengths < furthest
        radii = np.full(len(DIRECTIONS), furthest)
        np.minimum.at(radii, _nearest_direction(vectors[near]), lengths[near])
        return cls(team.gather_array(radii).min(0))

    def covers(self, vectors: Array) -> Array:
        return np.linalg.norm(vectors, axis=1) < self.radii[_nearest_direction(vectors)]


def open_modes(team: Team, lattice: Lattice, support: Array, beamstop: Beamstop, size: float) -> int:
    """How many there are. `support` marks this rank's sites, and is at most `size` across. Collective."""
    volume = team.sum(float(support.sum())) * lattice.site_volume
    if not volume or not 0 < beamstop.radii.max() < math.inf:
        return 0
    dimensions = len(lattice.axes)
    step = float(beamstop.radii.max()) / 12
    hidden_volume = len(_points(lattice, beamstop, step)) * step**dimensions
    if volume * hidden_volume < HIDDEN:  # Shannon's number, the sum of all modes' hidden shares
        return 0
    step = max(1 / (OVERSAMPLING * size), (hidden_volume / MOST_POINTS) ** (1 / dimensions))
    if step * size * LEAST_OVERSAMPLING > 1:
        return round(volume * hidden_volume)
    points = _points(lattice, beamstop, step)
    reach = 2 * np.abs(points).max(0)
    transform = _transform(team, lattice, support, step, reach) * lattice.site_volume * step**dimensions
    # The overlaps, within the support, of the real waves cos + sin of 2π s·r at the hidden points.
    differences, sums = (tuple((points[:, None] + sign * points + reach).T) for sign in (-1, 1))
    shares = np.linalg.eigvalsh(transform[differences].real + transform[sums].imag)
    return team.broadcast(int((shares > HIDDEN).sum()))


def _nearest_direction(vectors: Array) -> Array:
    return np.abs(vectors @ DIRECTIONS.T).argmax(1)


def _points(lattice: Lattice, beamstop: Beamstop, step: float) -> Array:
    """The indices of the hidden points of a grid."""
    reach = np.array([int(beamstop.radii.max() / step) * (axis in lattice.axes) for axis in range(3)])
    indices = np.indices(tuple(2 * reach + 1)).reshape(3, -1).T - reach
    return indices[beamstop.covers(indices * step)]


def _transform(team: Team, lattice: Lattice, support: Array, step: float, reach: Array) -> Array:
    """Σ exp(2πi s·r) over the support, on a grid whose indices run from −reach to reach."""
    total = np.zeros(tuple(2 * reach + 1), complex)
    for channel in range(lattice.channels):
        x, y, z = (
            np.exp(
                2j * np.pi * step * np.outer(lattice.places(axis)[channel] * spacing, np.arange(-n, n + 1))
            )
            for axis, (n, spacing) in enumerate(zip(reach, lattice.spacing, strict=True))
        )
        for along_x, sheet in zip(x[lattice.slabs(team).slice], support[:, channel], strict=True):
            total += along_x[:, None, None] * (y.T @ sheet @ z)
    return team.sum_array(total.real.copy()) + 1j * team.sum_array(total.imag.copy())
