"""The eight numbers that are fitted for a shot. All are zero for one that is as the input gives it."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of

COUNT = 8
SCALE, LEVEL, ROTATION, SIZE, SHIFT = 0, 1, slice(2, 5), 5, slice(6, 8)
"""The logarithms of the scale and the size; the background's level less 1; a small rotation in the
particle's frame; and the beam's shift."""
WARP = slice(SIZE, SHIFT.stop)


def broad_spreads(radius: float) -> Array:
    """For each unknown, the change that alters the pattern wholly, `radius` from the beam."""
    spreads = np.ones(COUNT)
    spreads[ROTATION] = spreads[SIZE] = 1 / max(radius, 1)
    return spreads


def levels_of(values: Array) -> Array:
    return np.maximum(1 + values[:, LEVEL], 0)


def warps_of(values: Array) -> Array:
    """(F, 3): the size and the shift."""
    return np.c_[np.exp(values[:, SIZE]), values[:, SHIFT]]


def rotated(rotations: Array, small: Array) -> Array:
    """The rotations that sample the particle at s + small × s, where these sampled it at s."""
    return rotations @ matrices_of(np.hstack([np.ones((len(small), 1)), -small / 2]))


def offsets_between(rotations: Array, others: Array) -> Array:
    """The small rotations that take the first to the second."""
    quaternions = quaternions_of(rotations.transpose(0, 2, 1) @ others)
    return -2 * quaternions[:, 1:] / np.copysign(np.abs(quaternions[:, :1]) + 1e-9, quaternions[:, :1])
