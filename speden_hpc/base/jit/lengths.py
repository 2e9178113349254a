"""The lengths of millions of vectors, for which NumPy's loop over three elements is slow."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled


@compiled
def squared_lengths(vectors: Array) -> Array:
    squares = np.empty(len(vectors), vectors.dtype)
    for m in range(len(vectors)):
        squares[m] = vectors[m, 0] ** 2 + vectors[m, 1] ** 2 + vectors[m, 2] ** 2
    return squares
