"""Rotations as unit quaternions (w, x, y, z). R turns the particle, which is then sampled at `s @ R`."""

import numpy as np

from speden_hpc.base.arrays import Array

TOLERANCE = 0.03
"""How far from a rotation stored numbers may be: rounding them to two decimals stays within it."""


def matrices_of(quaternions: Array) -> Array:
    """(F, 3, 3) from (F, 4) quaternions of any length but zero."""
    w, x, y, z = (quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)).T
    entries = [
        1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y),
        2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x),
        2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y),
    ]  # fmt: skip
    return np.stack(entries, axis=1).reshape(-1, 3, 3)


def quaternions_of(matrices: Array) -> Array:
    """(F, 4) from (F, 3, 3); NaN for a matrix that is not a proper rotation."""
    result = np.empty((len(matrices), 4))
    with np.errstate(all="ignore"):
        for first in range(0, len(matrices), 1 << 14):
            part = np.asarray(matrices[first : first + (1 << 14)], float)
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


def from_direction_cosines(cosines: Array) -> Array:
    """From CXI's (F, 6): the particle's x and y axes in the laboratory, the first two columns of R."""
    x, y = cosines[:, :3], cosines[:, 3:]
    with np.errstate(all="ignore"):
        return quaternions_of(np.stack([x, y, np.cross(x, y)], axis=2))


def about_axis(axis: Array, radians: Array) -> Array:
    """Right-handed turns about one axis."""
    half = np.asarray(radians, float)[:, None] / 2
    with np.errstate(invalid="ignore"):
        return np.hstack([np.cos(half), np.sin(half) * axis / np.linalg.norm(axis)])


def product(last: Array, first: Array) -> Array:
    """The rotations that do `first`, then `last`."""
    a, u, b, v = last[:, :1], last[:, 1:], first[:, :1], first[:, 1:]
    return np.hstack([a * b - (u * v).sum(1, keepdims=True), a * v + b * u + np.cross(u, v)])


def from_euler(axes: str, radians: Array) -> Array:
    """Three turns: about the particle's moving axes if `axes` is in capitals, else about fixed ones."""
    turns = [
        about_axis(np.eye(3)["xyz".index(name)], angles)
        for name, angles in zip(axes.lower(), radians.T, strict=True)
    ]
    first, second, third = turns[::-1] if axes.isupper() else turns
    return product(third, product(second, first))


def are_rotations(quaternions: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.abs(np.sqrt(np.einsum("fi,fi->f", quaternions, quaternions)) - 1) <= TOLERANCE
