"""The density's half of a search iteration, where its values may be negative or complex."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled


@compiled
def shrink_moduli(density: Array, mean: Array, gradient: Array, penalty: Array, rate: float) -> None:
    """Step down `gradient`, take `penalty` from each modulus, update the mean, and clear `gradient`."""
    zero = penalty.dtype.type(0)
    faint = penalty.dtype.type(1e-15)
    for i in range(len(density)):
        value = density[i] - gradient[i]
        modulus = np.sqrt(value.real * value.real + value.imag * value.imag)
        density[i] = value * (max(modulus - penalty[i], zero) / max(modulus, faint))
        value = mean[i] + (density[i] - mean[i]) * rate
        # Or the mean decays into the slow subnormal numbers.
        mean[i] = value if abs(value.real) + abs(value.imag) > faint else zero
        gradient[i] = zero
