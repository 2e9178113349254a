"""Lengths at which a transform is quick."""

import math


def fast_length(least: float) -> int:
    """The first even length from `least` on that FFTW does quickly: 2ᵃ times 1, 3, 5, 7, 9 or 15."""
    return min(odd << max(1, math.ceil(math.log2(max(least / odd, 1)) - 1e-9)) for odd in (1, 3, 5, 7, 9, 15))
