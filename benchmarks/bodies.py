"""A few numbers that describe a solid's map, where no true one is known."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

SURFACE = 0.35
"""Of the typical density, at which the average electron finds itself."""


@dataclass(frozen=True)
class Body:
    diameter: float
    """Of a ball or a disc that is as large as the body with its holes filled."""
    radii: tuple[float, ...]
    """The principal r.m.s. radii of its density."""
    core: float
    """The mean density within half of the radius, over that of the whole body."""
    convexity: float
    """The share of the voxels within its convex hull that it fills."""


def body_of(density, voxel):
    density = np.asarray(density, float)
    inside = ndimage.binary_fill_holes(density > SURFACE * np.sum(density**2) / density.sum())
    places, values = np.argwhere(inside), density[inside]
    half = density.ndim / 2
    radius = (len(places) * math.gamma(half + 1) / math.pi**half) ** (1 / density.ndim)
    inner = radius / 2 > np.linalg.norm(np.indices(density.shape).T - places.mean(0), axis=-1).T
    radii = np.sqrt(np.linalg.eigvalsh(np.cov(places.T, aweights=values))) * voxel
    return Body(
        2 * radius * voxel,
        tuple(radii),
        density[inner].mean() / values.mean(),
        len(places) / _hull_voxels(places),
    )


def central_slices(density):
    """Through the centre of mass; the image itself if it is flat."""
    if density.ndim == 2:
        return [density]
    centre = ndimage.center_of_mass(density.astype(float) ** 2)
    return [density.take(round(place), axis) for axis, place in enumerate(centre)]


def _hull_voxels(places):
    low = places.min(0)
    voxels = np.indices(places.max(0) - low + 1).reshape(len(low), -1).T + low
    for face in np.unique(ConvexHull(places).equations.round(9), axis=0):
        voxels = voxels[voxels @ face[:-1] + face[-1] < 1e-6]
    return len(voxels)
