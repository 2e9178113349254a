"""Resolution shells of equal width."""

import numpy as np

from speden_hpc.base.arrays import Array


def shell_of(radii: Array, limit: float, shells: int) -> Array:
    """Which of `shells` shells from the origin to `limit` holds each |s|."""
    return np.minimum(radii * (shells / limit), shells - 1).astype(np.intp)
