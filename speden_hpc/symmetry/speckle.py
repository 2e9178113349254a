"""The speckle of two halves of the data, and how well they correlate when one is rotated."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.observations.observations import WORK, Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.shells import shell_of
from speden_hpc.observations.voxels import voxel_numbers
from speden_hpc.parallel.team import Team

OVERSAMPLING = 3
"""Grid points across a Shannon voxel."""
SMOOTHING = 0.8
"""In grid steps. It bridges the gaps between shots and leaves the speckle its contrast."""
SHELLS_PER_VOXEL = 6
"""So fine that the fringes of a round particle, which every rotation keeps, go into the radial mean."""
BRIGHTEST = 6.0
"""× the radial mean. A brighter speckle counts for no more, or a few would decide the correlation."""
STRIDE = 2
"""Every so many grid points along each axis are compared: still more than one to a Shannon voxel."""


@dataclass(frozen=True)
class Speckle:
    """Departures from the radial mean, each times a trust from 0 to 1. It is the same on every rank."""

    places: Array
    """(M, 3): where the first half is compared, in grid steps."""
    values: Array
    """(M, 2): its trusted departure there, and the trust."""
    table: Array
    """(side, side, side, 2): the same for the second half, with s = 0 in the middle."""

    @classmethod
    def of(cls, team: Team, observations: Observations, about: Provenance, radius: float) -> "Speckle":
        """Within `radius` Shannon voxels. The free set is left out. Collective."""
        near = observations.within(radius / about.size)
        near = near.where(~near.is_held_out)
        half = math.ceil(OVERSAMPLING * radius) + 2
        departures, weights = _departures(team, near, about, radius)
        points = np.rint(near.vectors * (OVERSAMPLING * about.size)).astype(np.int64) + half
        one, other = (
            _table(team, points[chosen], departures[chosen], weights[chosen], 2 * half + 1, about.friedel)
            for chosen in _halves(team, near, about.size)
        )
        places = np.argwhere(one[::STRIDE, ::STRIDE, ::STRIDE, 1] > 0.01) * STRIDE - half
        kept = np.linalg.norm(places, axis=1) <= OVERSAMPLING * radius
        places = places[kept & ((places[:, 1] >= 0) | (not about.friedel))]
        return cls(places.astype(np.float32), one[tuple((places + half).T)], other)

    def thinned(self, radius: float, most: int) -> "Speckle":
        """With at most so many places, all within `radius` Shannon voxels."""
        rows = np.flatnonzero(np.linalg.norm(self.places, axis=1) <= OVERSAMPLING * radius)
        rows = np.sort(rows[np.argsort(uniform(key_of(0), rows))[:most]])
        return Speckle(self.places[rows], self.values[rows], self.table)

    def correlations(self, matrices: Array) -> tuple[Array, Array]:
        """For each of (..., 3, 3) rotations: the correlation, and the Shannon voxels that it rests on."""
        flat = np.ascontiguousarray(matrices.reshape(-1, 3, 3), np.float32)
        sums = _overlap_sums(self.places, self.values, self.table, flat).reshape(*matrices.shape[:-2], 4)
        cross, one, other, overlap = np.moveaxis(sums, -1, 0)
        return cross / np.sqrt(np.maximum(one * other, 1e-30)), overlap * (STRIDE / OVERSAMPLING) ** 3


def _departures(team: Team, near: Observations, about: Provenance, radius: float) -> tuple[Array, Array]:
    """Relative to the radial mean, with the inverse of their variance."""
    shells = math.ceil(SHELLS_PER_VOXEL * radius)
    radii = near.radii
    shell = shell_of(radii, radius / about.size, shells)
    columns = (radii, near.signal, 1)
    sums = team.sum_array(np.array([np.bincount(shell, near.weight * x, shells) for x in columns]))
    sums = sums[:, sums[1] > 0]
    if not sums.size:
        return np.zeros(len(near)), np.zeros(len(near))
    mean = np.exp(np.interp(radii, sums[0] / sums[2], np.log(sums[1] / sums[2])))
    photons = near.weight * mean**2 / (mean + near.intensity - near.signal)
    return near.signal / mean - 1, photons if about.counts else np.ones(len(near))


def _halves(team: Team, near: Observations, size: float) -> tuple[Array, Array]:
    """By shot. A volume or a list has no shots, so there neighbouring observations are dealt at random."""
    second = near.subset == WORK[1]
    if not (team.any(second.any()) and team.any((~second).any())):
        second = uniform(key_of(0), voxel_numbers(near.vectors, 0.1 / size)) < 0.5
    return ~second, second


def _table(team: Team, points: Array, departures: Array, weights: Array, side: int, friedel: bool) -> Array:
    from scipy import ndimage

    voxels = points @ np.array([side**2, side, 1])

    def gathered(values: Array) -> Array:
        sums = team.sum_array(np.bincount(voxels, values, side**3)).astype(np.float32)
        cube = (sums + friedel * sums[::-1]).reshape((side,) * 3)
        return ndimage.gaussian_filter(cube, SMOOTHING, mode="constant") * (2 * np.pi * SMOOTHING**2) ** 1.5

    total, photons = gathered(weights * departures), gathered(weights)
    trust = photons / (photons + 1)  # speckle has a variance of about 1
    return np.stack([np.minimum(total / (photons + 1), (BRIGHTEST - 1) * trust), trust], axis=-1)


@compiled
def _overlap_sums(places: Array, values: Array, table: Array, matrices: Array) -> Array:
    """(K, 4): the sums of a·b, a², b² and 1, each weighted by both trusts. The table is read trilinearly."""
    sums = np.zeros((len(matrices), 4))
    middle = np.float32(table.shape[0] // 2)
    one = np.float32(1)
    for k in range(len(matrices)):
        g = matrices[k]
        for m in range(len(places)):
            u, v, w = places[m, 0], places[m, 1], places[m, 2]
            x = u * g[0, 0] + v * g[1, 0] + w * g[2, 0] + middle
            y = u * g[0, 1] + v * g[1, 1] + w * g[2, 1] + middle
            z = u * g[0, 2] + v * g[1, 2] + w * g[2, 2] + middle
            i, j, n = np.uint32(x), np.uint32(y), np.uint32(z)
            x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(n)
            departure = trust = np.float32(0)
            for a in range(2):
                for b in range(2):
                    for c in range(2):
                        share = (x if a else one - x) * (y if b else one - y) * (z if c else one - z)
                        departure += share * table[i + a, j + b, n + c, 0]
                        trust += share * table[i + a, j + b, n + c, 1]
            if trust > 1e-4:
                sums[k, 0] += values[m, 0] * departure
                sums[k, 1] += values[m, 0] ** 2 / values[m, 1] * trust
                sums[k, 2] += departure**2 / trust * values[m, 1]
                sums[k, 3] += values[m, 1] * trust
    return sums
