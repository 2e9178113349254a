"""A point group in the frame of the data, and the observations that it makes of those measured."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.decomposition import distribute
from speden_hpc.observations.observations import SUBSETS, Observations, coarsened, joined
from speden_hpc.parallel.team import Team

GENERAL_DIRECTION = np.array([0.2341, 0.8763, 0.4211])
"""Any that lies on no axis or mirror plane will do. The asymmetric unit is the region round it."""
VECTORS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Symmetry:
    name: str
    frame: Array
    """(3, 3): its columns are the x, y and z of the group's standard frame."""
    matrices: Array
    """(G, 3, 3): the group's rotations, with the identity first. The intensity at s @ g is that at s."""
    correlation: float | None = None
    """Of the speckle in two halves of the data, under the worse half of the rotations. None if untested."""
    ceiling: float | None = None
    """The same with no rotation, which is what noise leaves of a perfect symmetry."""
    contradicted: bool = False

    def folded(self, vectors: Array, friedel: bool) -> Array:
        """Each vector's mate in the asymmetric unit."""
        matrices = np.concatenate([self.matrices, -self.matrices]) if friedel else self.matrices
        directions = (matrices @ GENERAL_DIRECTION).T
        folded = np.empty_like(vectors)
        for first in range(0, len(vectors), VECTORS_AT_ONCE):
            part = slice(first, first + VECTORS_AT_ONCE)
            nearest = (vectors[part] @ directions).argmax(1)
            folded[part] = np.einsum("mi,mij->mj", vectors[part], matrices[nearest])
        return folded

    def expanded(self, team: Team, observations: Observations, edge: float, friedel: bool) -> Observations:
        """Merged with their mates in voxels of side `edge`, then copied to every mate. Collective.

        A copy stays in its subset. It keeps its whole weight, since the unknowns are copied as often.
        """
        folded = distribute(team, replace(observations, vectors=self.folded(observations.vectors, friedel)))
        unique = joined(
            [coarsened(folded.where(folded.subset == k), edge, friedel=False) for k in range(SUBSETS)]
        )
        matrices = self.matrices.astype(unique.vectors.dtype)
        return joined([replace(unique, vectors=unique.vectors @ matrix) for matrix in matrices])
