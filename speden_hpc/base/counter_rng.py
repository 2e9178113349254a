"""Random numbers that depend on a seed and an index alone, and so never on the rank that draws them."""

import numpy as np

from speden_hpc.base.arrays import Array

MASK = (1 << 64) - 1
GOLDEN_GAMMA = 0x9E3779B97F4A7C15
"""SplitMix64's increment: 2⁶⁴ over the golden ratio."""


def _mix(bits: Array) -> Array:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def key_of(*parts: int) -> int:
    """One 64-bit number for a seed and whatever else names a stream."""
    key = np.zeros(1, np.uint64)
    for part in parts:
        key = _mix(key + np.uint64((part + GOLDEN_GAMMA) & MASK))
    return int(key[0])


def uniform(key: int, indices: Array) -> Array:
    """A number in [0, 1) for each integer index."""
    bits = _mix(np.atleast_1d(indices).astype(np.uint64) * np.uint64(GOLDEN_GAMMA) + np.uint64(key))
    return (bits >> np.uint64(11)) * 2.0**-53
