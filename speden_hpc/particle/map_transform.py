"""The Fourier transform of a map at any s, by FINUFFT."""

from collections.abc import Callable

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.particle.density_map import DensityMap

Transform = Callable[[Array], Array]
"""F at (M, 3) scattering vectors."""

TOLERANCE = 1e-6
"""What FINUFFT is asked for, relative to the size of the transform."""


def map_transform(density: DensityMap) -> Transform:
    """Σ values · exp(+2πi s·r) over a map's voxels. Each call costs an FFT, so ask for many s at once."""
    import finufft

    values = np.ascontiguousarray(density.values, complex)
    middle = density.origin + np.array(values.shape) // 2 @ density.steps

    def transform(s: Array) -> Array:
        if not np.isfinite(s).all():
            raise ValueError("a scattering vector is not finite")
        if not len(s):
            return np.zeros(0, complex)
        cycles = density.steps @ s.T
        x, y, z = np.ascontiguousarray(2 * np.pi * (cycles - cycles.round()))
        # One thread, because the other cores belong to other ranks.
        factors = finufft.nufft3d2(x, y, z, values, isign=1, eps=TOLERANCE, nthreads=1)
        return factors * np.exp(2j * np.pi * (s @ middle)) if middle.any() else factors

    return transform
