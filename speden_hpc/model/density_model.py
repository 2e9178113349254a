"""What the unknowns are, and how their transform is evaluated."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.sampler import Interpolation, Sampler
from speden_hpc.model.values import DensityKind, obeys_friedel, value_type
from speden_hpc.parallel.team import Team


@dataclass(frozen=True)
class DensityModel:
    """Blobs on a lattice. It holds no team, so any group of ranks can use it."""

    lattice: Lattice
    dtype: np.dtype
    """Real: the precision."""
    interpolation: Interpolation
    b_factor: float
    """F is the lattice's transform S times exp(−b_factor · s²/4), until cross-validation chooses again."""
    kind: DensityKind = "positive"

    @property
    def friedel(self) -> bool:
        """Whether s and −s are equivalent."""
        return obeys_friedel(self.kind)

    @property
    def value_type(self) -> np.dtype:
        return value_type(self.kind, self.dtype)

    def zeros(self, team: Team) -> Density:
        return self.lattice.zeros(team, self.value_type)

    def sampler(self, team: Team, vectors: Array) -> Sampler:
        return Sampler(team, self.lattice, vectors, self.value_type, self.interpolation)
