"""The displacement vector and its gradient, from the maps of several peaks of one crystal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.strain.crystal_maps import CrystalMaps

LABORATORY, OTHER = "xyz", "123"
"""The names of the map's axes, and of any others."""
IN_SPAN = 0.999
"""An axis whose projection on the Bragg vectors' span is so long is taken to lie in it."""


@dataclass(frozen=True)
class Deformation:
    """All is measured from the crystal's mean lattice, and is zero outside the support."""

    axes: Array
    """(3, 3): unit rows in the map's frame."""
    components: dict[str, Array]
    """Those that the peaks show, by names such as `displacement_x`, `strain_xy` and `rotation_xy`."""
    support: Array


def deformation_of(maps: Sequence[CrystalMaps], axes: Array | None = None) -> Deformation:
    """`maps` are of one to three independent peaks. By default the axes are the map's, if there are three.

    The rotation ij is ½ (∂u_i/∂x_j − ∂u_j/∂x_i), in radians.
    """
    vectors = np.array([each.bragg_vector for each in maps])
    support = np.all([each.support for each in maps], 0)
    inverse = np.linalg.pinv(vectors) / (2 * np.pi)
    displacement = np.stack([each.phase[support] for each in maps], 1) @ inverse.T
    gradient = inverse @ np.stack([each.slopes[support[each.support]] for each in maps], 1)
    displacement, gradient = displacement - displacement.mean(0), gradient - gradient.mean(0)
    is_whole, found = len(maps) == 3, {}
    if is_whole:
        found = {f"displacement_{name}": displacement[:, k] for k, name in enumerate(LABORATORY)}
    names = LABORATORY if is_whole and axes is None else OTHER
    if axes is None:
        axes = np.eye(3) if is_whole else orthonormal(vectors)
    displacement, gradient = displacement @ axes.T, axes @ gradient @ axes.T
    known = np.flatnonzero(np.linalg.norm(axes @ np.linalg.pinv(vectors) @ vectors, axis=1) > IN_SPAN)
    for i in known:
        found[f"displacement_{names[i]}"] = displacement[:, i]
        for j in known[known >= i]:
            found[f"strain_{names[i]}{names[j]}"] = (gradient[:, i, j] + gradient[:, j, i]) / 2
            if j > i:
                found[f"rotation_{names[i]}{names[j]}"] = (gradient[:, i, j] - gradient[:, j, i]) / 2
    components = {name: np.zeros(support.shape, np.float32) for name in sorted(found)}
    for name, values in found.items():
        components[name][support] = values
    return Deformation(axes, components, support)


def orthonormal(directions: Array) -> Array:
    """Right-handed rows: the first along the first direction, and the second in the plane of the two."""
    columns, triangle = np.linalg.qr(np.r_[directions[:2], np.eye(3)].T)
    first, second = columns.T[:2] * np.where(np.diag(triangle)[:2, None] < 0, -1, 1)
    return np.array([first, second, np.cross(first, second)])


def reciprocal_axes(hkl: Array, vectors: Array) -> Array:
    """Rows a*, b* and c* from two or more peaks. With all peaks in one plane, the cell is taken as cubic."""
    hkl, vectors = np.asarray(hkl, float), np.asarray(vectors)
    if np.linalg.matrix_rank(hkl) < 3:
        other = np.linalg.norm(np.cross(hkl[0], hkl), axis=1).argmax()
        edge = np.linalg.norm(hkl[0]) / np.linalg.norm(vectors[0])
        hkl = np.r_[hkl, [np.cross(hkl[0], hkl[other])]]
        vectors = np.r_[vectors, [edge * np.cross(vectors[0], vectors[other])]]
    return np.linalg.lstsq(hkl, vectors, rcond=None)[0]
