"""Which data are held out, and which half the rest fall in."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.observations.observations import FREE, WORK, Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.observations.voxels import voxel_numbers
from speden_hpc.parallel.team import Team

FEWEST_FREE_SHOTS = 2
FEWEST_PATCHES = 3
PATCH_WIDTH = 1.5
"""Of a free patch, in Shannon voxels. Its neighbours would give away a patch smaller than one."""
KEPT_RADIUS = 3.25
"""In Shannon voxels. Nearer the origin, one patch can be most of the signal, so none is held out."""
SCORED_SHARE = 0.5
"""Of a free shot's patches. The others set its parameters."""


@dataclass(frozen=True)
class FreeSet:
    shots: int
    """The number of oriented shots; 1 for a pattern, a volume or a list."""
    fraction: float
    seed: int
    symmetry: Symmetry | None = None
    """A patch is free together with its mates under this group."""

    @classmethod
    def of(cls, about: Provenance, symmetry: Symmetry | None = None) -> "FreeSet":
        return cls(about.shots, about.free_fraction, about.seed, symmetry)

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
        return f"{100 * self.fraction:g} % of reciprocal space, in patches wider than a Shannon voxel"

    def subsets(self, first: int, count: int) -> Array:
        """Of shots `first` on. One in each run of shots is free, which tests a rotation series evenly."""
        shots = np.arange(first, first + count)
        subsets = (shots % 2).astype(np.uint8)
        if self.free_shots:
            run, place = np.divmod(shots, self._stride)
            chosen = (uniform(key_of(self.seed, 1), run) * self._stride).astype(int)
            subsets[(place == chosen) & (run < self.free_shots)] = FREE
        return subsets

    def patch_draws(self, vectors: Array, size: float, s_max: float) -> Array:
        """A random number for the patch that holds each vector. Those below `fraction` are free."""
        corners = self._corners(vectors, size)
        draws = uniform(key_of(self.seed, 2), voxel_numbers(corners, 1.0))
        kept = min(KEPT_RADIUS, size * s_max / 2) / PATCH_WIDTH
        draws[np.einsum("ij,ij->i", corners, corners) <= kept**2] = np.inf
        return draws

    def group_draws(self, vectors: Array, size: float) -> Array:
        """Another such number, in [0, 1) for every patch, by which held-out patches are put in groups."""
        return uniform(key_of(self.seed, 6), voxel_numbers(self._corners(vectors, size), 1.0))

    def _corners(self, vectors: Array, size: float) -> Array:
        if self.symmetry is not None:
            vectors = self.symmetry.folded(vectors, friedel=True)
        return _patch_corners(vectors, size)

    def with_patches(self, team: Team, observations: Observations, size: float, s_max: float) -> Observations:
        """Mark the free patches, with their Friedel mates, unless whole shots are held out."""
        if self.free_shots or not self.fraction:
            return observations
        draws = self.patch_draws(observations.vectors, size, s_max)
        free = draws < self.fraction
        if not team.max(len(np.unique(draws[free][:10_000]))) >= FEWEST_PATCHES:
            lowest = np.unique(np.concatenate(team.gather_all(np.unique(draws[draws < 1])[:FEWEST_PATCHES])))
            if len(lowest) >= FEWEST_PATCHES:
                free |= draws <= lowest[FEWEST_PATCHES - 1]
        return replace(observations, subset=np.where(free, np.uint8(FREE), observations.subset))


def detector_patches(vectors: Array, about: Provenance) -> Array:
    """A random number in [0, 1) for each pixel, shared by its patch of the detector and the Friedel mate.

    A free shot is scored where it is under `SCORED_SHARE`. That is never in the patches round the beam:
    without the whole central speckle, a cluster can pass for one particle.
    """
    corners = _patch_corners(vectors * [1, 1, 0], about.size)
    draws = uniform(key_of(about.seed, 4), voxel_numbers(corners, 1.0))
    rings = int(about.size * about.s_max >= 4 * PATCH_WIDTH)  # or too little would be left to score
    is_central = np.abs(corners).max(1, initial=0) <= rings
    return np.where(is_central & (draws < SCORED_SHARE), draws + SCORED_SHARE, draws)


def _patch_corners(vectors: Array, size: float) -> Array:
    """Patches are centred on the origin, so that the plane s_y = 0 cuts through their middles."""
    corners = np.rint(vectors / (PATCH_WIDTH / size))
    leading = np.where(corners[:, 0] != 0, corners[:, 0], corners[:, 2])
    corners[(corners[:, 1] == 0) & (leading < 0)] *= -1
    return corners


def free_set_for_merged(
    about: Provenance, observations: Observations, fraction: float, seed: int
) -> tuple[Provenance, Observations]:
    """The free set of stored, merged observations, for a run that asks for `fraction` of them.

    Shots that the merge held out stay so, unless no free set is wanted. Else patches may be chosen
    afresh; whole shots cannot be, since they are no longer apart.
    """
    if FreeSet.of(about).free_shots and fraction:
        return about, observations
    if FreeSet(about.shots, fraction, seed).free_shots:
        fraction = 0.0
    subset = np.where(observations.subset == FREE, np.uint8(WORK[0]), observations.subset)
    return replace(about, free_fraction=fraction, seed=seed), replace(observations, subset=subset)
