"""Which data are held out, and which half the rest fall in."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.observations.observations import FREE, Observations, cell_numbers
from speden_hpc.parallel.team import Team

FEWEST_FREE_SHOTS = 2
FEWEST_PATCHES = 3
PATCH_SPECKLES = 1.5
"""The edge of a held-out patch. Its neighbours would give away a patch smaller than a speckle."""
KEPT_SPECKLES = 3.25
"""No patch is held out this near the origin, where one patch can be most of the signal."""


@dataclass(frozen=True)
class Holdout:
    shots: int
    """The number of oriented shots; 1 for a pattern, a volume or a list."""
    fraction: float
    seed: int

    @property
    def free_shots(self) -> int:
        """Zero where the shots are too few to spare whole ones, so that patches are held out."""
        return self.shots // self._stride if self.shots >= FEWEST_FREE_SHOTS * self._stride else 0

    @property
    def _stride(self) -> int:
        return round(1 / self.fraction) if self.fraction else 1 << 62

    @property
    def phrase(self) -> str:
        if self.free_shots:
            return f"{self.free_shots} of the {self.shots} shots"
        if not self.fraction:
            return "nothing"
        return f"{100 * self.fraction:g} % of reciprocal space, in patches wider than a speckle"

    def subsets(self, first: int, count: int) -> Array:
        """Of shots `first` on. One in each run of shots is free, which tests a rotation series evenly."""
        shots = np.arange(first, first + count)
        subsets = (shots % 2).astype(np.uint8)
        if self.free_shots:
            run, place = np.divmod(shots, self._stride)
            chosen = (uniform(key_of(self.seed, 1), run) * self._stride).astype(int)
            subsets[(place == chosen) & (run < self.free_shots)] = FREE
        return subsets

    def with_patches(self, team: Team, observations: Observations, size: float, limit: float) -> Observations:
        """Mark the free patches, with their Friedel mates, unless whole shots are held out."""
        if self.free_shots or not self.fraction:
            return observations
        edge, vectors = PATCH_SPECKLES / size, observations.vectors
        # Patches are centred on the origin, so that the plane s_y = 0 cuts through their middles.
        corners = np.rint(vectors / edge)
        leading = np.where(corners[:, 0] != 0, corners[:, 0], corners[:, 2])
        corners[(corners[:, 1] == 0) & (leading < 0)] *= -1
        draws = uniform(key_of(self.seed, 2), cell_numbers(corners, 1.0))
        kept = min(KEPT_SPECKLES, size * limit / 2) / PATCH_SPECKLES
        draws[np.einsum("ij,ij->i", corners, corners) <= kept**2] = np.inf
        free = draws < self.fraction
        if not team.max(len(np.unique(draws[free][:10_000]))) >= FEWEST_PATCHES:
            lowest = np.unique(np.concatenate(team.gather_all(np.unique(draws[draws < 1])[:FEWEST_PATCHES])))
            if len(lowest) >= FEWEST_PATCHES:
                free |= draws <= lowest[FEWEST_PATCHES - 1]
        return replace(observations, subset=np.where(free, np.uint8(FREE), observations.subset))
