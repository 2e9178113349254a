"""The slope of a complex map's phase, which is the strain but for a factor."""

import math

import numpy as np

from speden_hpc.base.arrays import Array

EDGE_BAND = 0.1
"""Voxels whose modulus is this near to half of the interior's show how wide the surface is."""
LEAST_FOLLOWED = 0.5
"""At the very surface, the phase follows 0.36 of a step outward. Undoing all of that multiplies noise."""


def _neighbours(volume: Array, support: Array) -> tuple[Array, Array]:
    """(N, 3) each: the values ahead of and behind `volume[support]` along each axis; the edge repeats."""
    padded = np.pad(volume, 1, mode="edge")
    places = np.argwhere(support)[:, None] + 1
    ahead, behind = (np.moveaxis(places + sign * np.eye(3, dtype=int), -1, 0) for sign in (1, -1))
    return padded[*ahead], padded[*behind]


def _surface_width(modulus: Array, voxel: Array, interior: float) -> float:
    """The σ of the Gaussian that would blur a sharp surface into this one."""
    edge = np.abs(modulus - interior / 2) < EDGE_BAND * interior
    ahead, behind = _neighbours(modulus, edge)
    slopes = np.linalg.norm((ahead - behind) / (2 * voxel), axis=1)
    slope = float(np.median(slopes)) if edge.any() else 0.0
    return interior / (math.sqrt(2 * math.pi) * slope) if slope > 0 else 0.0


def phase_gradient(density: Array, voxel: Array, support: Array, interior: float) -> Array:
    """(N, 3) at `density[support]`. It compares neighbours, so no jump of 2π or branch cut enters it.

    In a map of Gaussian blur σ, the phase at r is that of the centre of the matter round it, r + σ²∇ln|ρ|.
    Toward a surface this centre lags behind r, and flattens the phase. Its Jacobian is divided out.
    """
    here = density[support].astype(complex)[:, None]
    ahead, behind = _neighbours(density, support)
    gradient = np.angle(ahead * here.conj() + here * behind.conj()) / voxel

    modulus = np.abs(density)
    logarithm = np.log(modulus + np.float32(1e-6 * interior + 1e-37))
    rows = [np.subtract(*_neighbours(slope, support)) for slope in np.gradient(logarithm, *voxel)]
    hessian = np.stack(rows, axis=1) / (2 * voxel)
    followed, axes = np.linalg.eigh(np.eye(3) + _surface_width(modulus, voxel, interior) ** 2 * hessian)
    along_axes = np.einsum("ni,nij->nj", gradient, axes) / followed.clip(LEAST_FOLLOWED, 1)
    return np.einsum("nij,nj->ni", axes, along_axes)
