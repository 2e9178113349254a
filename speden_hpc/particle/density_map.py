"""A density sampled on a regular grid."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

RIGHT_ANGLES = (90.0, 90.0, 90.0)


def unit_edges(angles: tuple[float, float, float]) -> Array:
    """(3, 3): rows along a cell's a, b and c, with a along x and b in the xy plane."""
    if angles == RIGHT_ANGLES:
        return np.eye(3)
    cos_alpha, cos_beta, cos_gamma = np.cos(np.radians(angles))
    sin_gamma = np.sin(np.radians(angles[2]))
    lean = (cos_alpha - cos_beta * cos_gamma) / sin_gamma
    height = np.sqrt(max(1 - cos_beta**2 - lean**2, 0))
    return np.array([[1, 0, 0], [cos_gamma, sin_gamma, 0], [cos_beta, lean, height]])


@dataclass(frozen=True)
class DensityMap:
    values: Array
    """(nx, ny, nz); nz is 1 for a projection."""
    voxel: Array
    """(3,): the voxel's edges, in Å or pixels."""
    origin: Array
    """(3,): the position of the middle of voxel [0, 0, 0]."""
    angles: tuple[float, float, float] = RIGHT_ANGLES
    """Degrees between the axes. They are right angles unless the reader was asked for skewed maps."""

    @property
    def steps(self) -> Array:
        """(3, 3): voxel [i, j, k] lies at `origin + (i, j, k) @ steps`."""
        return np.asarray(self.voxel, float)[:, None] * unit_edges(self.angles)
