"""Resolution shells of equal width."""

import numpy as np

from speden_hpc.base.arrays import Array


def shell_of(radii: Array, s_max: float, shells: int) -> Array:
    """Which of `shells` shells from the origin to `s_max` holds each |s|."""
    return np.minimum(radii * (shells / s_max), shells - 1).astype(np.intp)
