"""From pixels to scattering vectors. The beam runs along +z, and +y is up."""

from functools import lru_cache
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array

Polarisation = Literal["unpolarised", "x", "y", "none"]
"""The direction of the beam's electric field; `none` if the frames hold no such factor."""

HC_JOULE_ANGSTROM = 1.98644586e-15
JOULES_PER_EV = 1.602176634e-19
METRES_PER_ANGSTROM = 1e-10
BEAM = np.array([0.0, 0.0, 1.0])
ON_SPHERE = 0.01
"""How far vectors may miss the sphere, as a share of the largest |s|². Text files round them."""


def pixel_positions(corners: Array, bases: Array, rows: Array, columns: Array) -> Array:
    """(..., K, 3): the centres of K pixels on panels with outer corners (..., 3) and steps (..., 2, 3)."""
    return corners[..., None, :] + (np.stack([rows, columns], axis=-1) + 0.5) @ bases


def scattering_vectors(positions: Array, wavelength: float | Array) -> Array:
    """s = (û − ẑ)/λ."""
    return (positions / np.linalg.norm(positions, axis=-1, keepdims=True) - BEAM) / wavelength


def solid_angles(positions: Array, bases: Array) -> Array:
    """(M, K): what each pixel of M panels subtends."""
    normals = np.cross(bases[:, 0], bases[:, 1])
    return np.abs(np.einsum("mki,mi->mk", positions, normals)) / np.linalg.norm(positions, axis=-1) ** 3


def polarisation_factors(directions: Array, polarisation: Polarisation) -> Array:
    """For (P, 3) unit vectors from the sample."""
    if polarisation == "none":
        return np.ones(len(directions))
    if polarisation == "unpolarised":
        return (1 + directions[:, 2] ** 2) / 2
    return 1 - directions[:, "xy".index(polarisation)] ** 2


def ewald_radius(vectors: Array) -> float | None:
    """The radius of the sphere through the origin on which the vectors lie, if they lie on one."""
    with np.errstate(all="ignore"):
        vectors = vectors[np.isfinite(vectors).all(1)]
        squares = (vectors**2).sum(1)
        depths = 2 * np.abs(vectors[:, 2])
        radius = squares.sum() / depths.sum()
        fits = 0 < radius < np.inf and np.abs(squares - radius * depths).max() <= ON_SPHERE * squares.max()
    return float(radius) if fits else None


@lru_cache(maxsize=2)
def picture_of(shape: tuple[int, ...]) -> Array | None:
    """Row and column of each pixel of a stored frame; modules are drawn one below the other."""
    if len(shape) < 2:
        return None
    return np.indices((int(np.prod(shape[:-1])), shape[-1]), np.int32).reshape(2, -1).T
