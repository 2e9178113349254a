"""Resolution shells of equal width."""

import math

import numpy as np

from speden_hpc.base.arrays import Array

CURVE_WIDTH = 0.75
"""In Shannon voxels."""
FEWEST_IN_CURVE, MOST_IN_CURVE = 14, 60


def shell_of(radii: Array, s_max: float, shells: int) -> Array:
    """Which of `shells` shells from the origin to `s_max` holds each |s|."""
    return np.minimum(radii * (shells / s_max), shells - 1).astype(np.intp)


def curve_shells(size: float, s_max: float) -> int:
    """How many a published curve has."""
    return min(max(math.ceil(size * s_max / CURVE_WIDTH), FEWEST_IN_CURVE), MOST_IN_CURVE)
