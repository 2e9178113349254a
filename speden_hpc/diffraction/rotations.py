"""Rotations as unit quaternions (w, x, y, z). R rotates the particle, which is then sampled at `s @ R`.

Every run converts between quaternions and matrices, and importing SciPy's `Rotation` would add a quarter of
a second to each. So those two conversions are written out here, and SciPy does the rest. Numbers that are
no rotation, a mirror among them, become NaN, which `are_rotations` finds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array

TOLERANCE = 0.03
"""How far from a rotation stored numbers may be: rounding them to two decimals stays within it."""
LARGEST_ANGLE = 1e12
"""Radians. Beyond this, rounding leaves no meaning in an angle."""
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
BLOCK = 1 << 14
"""Matrices converted at a time, which bounds the temporary arrays."""


def matrices_of(quaternions: Array) -> Array:
    """(F, 3, 3) from (F, 4) quaternions of any length but zero."""
    w, x, y, z = (quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)).T
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return np.ascontiguousarray(np.array(rows).transpose(2, 0, 1))


def quaternions_of(matrices: Array) -> Array:
    """(F, 4) from (F, 3, 3); NaN for a matrix that is not a proper rotation."""
    result = np.empty((len(matrices), 4))
    with np.errstate(all="ignore"):
        for first in range(0, len(matrices), BLOCK):
            part = np.asarray(matrices[first : first + BLOCK], float)
            (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = part.transpose(1, 2, 0)
            # This is 4 q qᵀ; its row with the largest diagonal element is the best conditioned.
            outer = np.array(
                [
                    [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
                    [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
                    [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
                    [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
                ]
            )
            rows = outer[np.einsum("iif->if", outer).argmax(0), :, np.arange(len(part))]
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            rows[~(np.abs(matrices_of(rows) - part).max((1, 2)) <= TOLERANCE)] = np.nan
            result[first : first + len(part)] = rows
    return result


def even_directions(count: int) -> Array:
    """(count, 3) unit vectors, spread over the upper hemisphere by a Fibonacci spiral."""
    heights, azimuths = (np.arange(count) + 0.5) / count, GOLDEN_ANGLE * np.arange(count)
    across = np.sqrt(1 - heights**2)
    return np.c_[across * np.cos(azimuths), across * np.sin(azimuths), heights]


def from_direction_cosines(cosines: Array) -> Array:
    """From CXI's (F, 6): the particle's x and y axes in the laboratory, the first two columns of R."""
    x, y = cosines[:, :3], cosines[:, 3:]
    with np.errstate(all="ignore"):
        return quaternions_of(np.stack([x, y, np.cross(x, y)], axis=2))


def about_axis(axis: Array, radians: Array) -> Array:
    """Right-handed rotations about one axis."""
    from scipy.spatial.transform import Rotation

    with np.errstate(all="ignore"):
        vectors = np.outer(radians, axis / np.linalg.norm(axis))
    return _from_angles(Rotation.from_rotvec, vectors)


def from_euler(axes: str, radians: Array) -> Array:
    """Three rotations: about the particle's moving axes if `axes` is in capitals, else about fixed ones."""
    from scipy.spatial.transform import Rotation

    return _from_angles(partial(Rotation.from_euler, axes), radians)


def _from_angles(make: Callable[[Array], Any], radians: Array) -> Array:
    usable = (np.abs(radians) < LARGEST_ANGLE).all(1)
    quaternions = np.full((len(radians), 4), np.nan)
    if usable.any():
        quaternions[usable] = make(radians[usable]).as_quat(scalar_first=True)
    return quaternions


def are_rotations(quaternions: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.abs(np.sqrt(np.einsum("fi,fi->f", quaternions, quaternions)) - 1) <= TOLERANCE
