"""The logarithm in a form that vectorises, which the C library's does not."""

import numpy as np

from speden_hpc.base.jit.compiled import inlined


@inlined
def log(value: float) -> float:
    """ln of a positive double, to rounding."""
    bits = np.float64(value).view(np.int64) - 0x3FE6A09E667F3BCD  # those of 1/√2
    mantissa = np.int64((bits & 0xFFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD).view(np.float64)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    series = 0.0
    for odd in range(19, 0, -2):
        series = series * (z * z) + 2.0 / odd
    return np.int32(bits >> 52) * 0.6931471805599453 + z * series
