"""The flat faces of a crystal, and their indices in a cubic lattice."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.strain.crystal_maps import CrystalMaps, interior_modulus
from speden_hpc.strain.tensors import orthonormal

BAND = 0.15
"""Of the interior's modulus, on either side of its half: the voxels that make up the surface."""
WIDTH, REACH = np.radians(6), np.radians(13)
"""Of the kernel that finds the commonest normals, and of the cone of normals that belong to one facet."""
LEAST_SHARE = 0.02
"""Of the surface, within such a cone. A ball has 0.013."""
NAMED_WITHIN = np.radians(8)
FAMILIES = {(1, 1, 1): 1.0, (0, 0, 1): 1.0, (0, 1, 1): 0.5, (1, 1, 3): 0.25}
"""With weights for turning the lattice. The more faces a family has, the more of them fit by chance."""
PEAKS = ((1, 1, 1), (0, 0, 1), (0, 1, 1), (1, 1, 3))
MOST_POINTS = 3000


@dataclass(frozen=True)
class Facet:
    normal: tuple[float, ...]
    """Outward, along the map's axes."""
    area: float
    strain: float | None
    """The mean over its voxels, along the Bragg vector."""
    hkl: tuple[int, ...] | None = None
    off_degrees: float | None = None
    """From the normal to [hkl]."""


def facets_of(crystal: CrystalMaps) -> list[Facet]:
    """From the largest."""
    from scipy import ndimage

    sharp = np.abs(crystal.density)
    modulus = ndimage.gaussian_filter(sharp, 1.0)
    interior = interior_modulus(modulus) or 1
    modulus /= interior
    surface = (np.abs(modulus - 0.5) < BAND) & ndimage.binary_dilation(crystal.support, iterations=2)
    if not surface.any():
        return []
    slopes = np.stack([ndimage.gaussian_filter(sharp, 1.0, way)[surface] for way in np.eye(3, dtype=int)], 1)
    slopes /= interior * crystal.voxel
    lengths = np.linalg.norm(slopes, axis=1) + 1e-30
    # By the co-area formula, this is the mean area of the level surfaces in the band.
    normals, areas = -slopes / lengths[:, None], lengths * crystal.voxel.prod() / (2 * BAND)
    facets, left = [], np.ones(len(areas), bool)
    for normal in _commonest(normals, areas):
        normal = _shifted(normal[None], normals, areas, 3)[0][0]
        own = left & (normals @ normal > np.cos(REACH))
        if areas[own].sum() >= LEAST_SHARE * areas.sum():
            left &= normals @ normal < np.cos(1.5 * REACH)
            inside, strain = own & crystal.support[surface], None
            if crystal.along_bragg is not None and inside.any():
                strain = float(crystal.along_bragg.strain[surface][inside].mean())
            facets.append(Facet(tuple(normal.tolist()), float(areas[own].sum()), strain))
    return sorted(facets, key=lambda facet: -facet.area)


def _commonest(normals: Array, areas: Array) -> Array:
    """The modes of the normals by mean shift, the highest first."""
    stride = -(-len(areas) // MOST_POINTS)
    normals, areas = normals[::stride], areas[::stride]
    modes, heights = _shifted(normals[:: -(-len(areas) // 300)], normals, areas, 20)
    modes = modes[np.argsort(-heights)]
    return modes[~np.tril(modes @ modes.T > np.cos(WIDTH), -1).any(1)]


def _shifted(modes: Array, normals: Array, areas: Array, steps: int) -> tuple[Array, Array]:
    """With their heights."""
    for _ in range(steps):
        sums = (np.exp((modes @ normals.T - 1) / WIDTH**2) * areas) @ normals
        modes = _unit(sums)
    return modes, np.linalg.norm(sums, axis=1)


def indexed(facets: list[Facet], bragg_vector: Array, hkl: Array | None, axes: Array | None) -> list[Facet]:
    """Without the reciprocal `axes`, a cubic lattice is turned about the Bragg vector to suit the facets."""
    if not facets:
        return facets
    faces = {
        tuple(np.multiply(order, signs).tolist()): weight
        for family, weight in FAMILIES.items()
        for order in itertools.permutations(family)
        for signs in itertools.product((1, -1), repeat=3)
    }
    indices, normals = np.array(list(faces)), np.array([facet.normal for facet in facets])
    if axes is None:
        turns = np.concatenate([_turns(peak, bragg_vector) for peak in (PEAKS if hkl is None else [hkl])])
        nearness = np.exp((_unit(indices) @ turns @ normals.T - 1) / (NAMED_WITHIN / 2) ** 2)
        scores = (nearness * np.array(list(faces.values()))[:, None]).max(1) @ [each.area for each in facets]
        axes = turns[np.round(scores / scores.max(), 6).argmax()]
    angles = np.arccos(np.clip(normals @ _unit(indices @ axes).T, -1, 1))
    return [
        replace(facet, hkl=tuple(indices[own.argmin()].tolist()), off_degrees=float(np.degrees(own.min())))
        if own.min() < NAMED_WITHIN
        else facet
        for facet, own in zip(facets, angles, strict=True)
    ]


def _turns(hkl: Array | tuple[int, ...], bragg_vector: Array) -> Array:
    """(720, 3, 3): the cubic axes, as rows, that put [hkl] along the Bragg vector."""
    own, (along, second, third) = orthonormal(np.array([hkl], float)), orthonormal(bragg_vector[None])
    angles = np.radians(np.arange(720) / 2)[:, None]
    across = np.cos(angles) * second + np.sin(angles) * third
    return own.T @ np.stack([np.broadcast_to(along, across.shape), across, np.cross(along, across)], 1)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
