"""The mean intensity as a function of |s|, and the defaults that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.observations import Observations, Subset
from speden_hpc.observations.shells import shell_of
from speden_hpc.parallel.team import Team

SHELLS_PER_VOXEL = 3
"""Shells of the profile across a Shannon voxel, so that the fringes of a sphere show."""
FEWEST_PHOTONS = 1.0
"""A shell with fewer photons in a measured Shannon voxel adds unknowns and no phases."""
SHARPNESS = 11.0
"""In Δr²: how much sharper than the data a blob must be for positive ones to make an atom between sites."""
TRUSTED_DECAY = 0.55
"""Part of the data's fall-off may come from sharp edges, which cannot be divided out as a B factor can."""
STEEPEST = 50.0
"""In Δr². These three were set by trial on simulated molecules and on the measured gold rod."""


@dataclass(frozen=True)
class WilsonProfile:
    """The shells that hold observations. The free set has no part in it."""

    radii: Array
    signal: Array
    weight: Array

    @classmethod
    def of(cls, team: Team, observations: Observations, size: float, s_max: float) -> "WilsonProfile":
        shells = max(8, math.ceil(SHELLS_PER_VOXEL * size * s_max))
        radii = observations.radii
        shell, weight = (
            shell_of(radii, s_max, shells),
            observations.weight * (observations.subset != Subset.FREE),
        )
        sums = team.sum_array(
            np.array([np.bincount(shell, weight * x, shells) for x in (radii, observations.signal, 1)])
        )
        sums = sums[:, sums[2] > 0]
        return cls(sums[0] / sums[2], sums[1] / sums[2], sums[2])

    def falling(self, radii: Array) -> Array:
        """At `radii`, the closest profile that never rises, by pooling neighbours that do."""
        pools: list[list[float]] = []  # summed signal, weight, shells
        for signal, weight in zip(self.signal.tolist(), self.weight.tolist(), strict=True):
            pools.append([signal * weight, weight, 1])
            while len(pools) > 1 and pools[-1][0] * pools[-2][1] > pools[-2][0] * pools[-1][1]:
                pools[-2:] = [[a + b for a, b in zip(*pools[-2:], strict=True)]]
        levels = np.repeat([total / weight for total, weight, _ in pools], [int(pool[2]) for pool in pools])
        floor = levels[levels > 0].min() if (levels > 0).any() else 1.0
        return np.exp(np.interp(radii, self.radii, np.log(np.maximum(levels, floor))))

    def sums(self, s_max: float, shells: int) -> Array:
        """The weighted signal, which for counts is the photons, in wider shells."""
        return np.bincount(shell_of(self.radii, s_max, shells), self.signal * self.weight, shells)

    def b_factor(self) -> float:
        """Wilson's B over the outer half of the shells: the signal falls as exp(−B s²/2)."""
        outer = self.radii[self.radii > self.radii[-1] / 2]
        if len(outer) < 2:
            return 0.0
        return max(0.0, -2 * float(np.polyfit(outer**2, np.log(self.falling(outer)), 1)[0]))


def first_b_factor(profile: WilsonProfile, step: float) -> float:
    """The B factor of the blobs with which to begin. Below the lattice's own, the data are apodised."""
    return TRUSTED_DECAY * min(profile.b_factor(), STEEPEST * step**2) - SHARPNESS * step**2


def signal_limit(profile: WilsonProfile, voxels: Array, s_max: float, counts: bool) -> float:
    """How far out there is signal, given the measured Shannon `voxels` in equal shells up to `s_max`."""
    photons = profile.sums(s_max, len(voxels))
    lit = np.flatnonzero((photons > 0) & (photons >= FEWEST_PHOTONS * voxels * counts))
    return s_max * (lit[-1] + 1) / len(voxels) if len(lit) else s_max
