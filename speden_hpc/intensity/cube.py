"""The departure of the 3D intensity from its spherical mean, on a cube, and its fit to inserted slices.

Lengths are in Shannon voxels. A particle of finite size has an intensity that is smooth on that scale,
so the fit is a Gaussian process with the covariance of speckle. It fills the gaps between few bright
slices and averages the noise of many dim ones. By Friedel's law only half of the cube is fitted.
"""

from functools import cached_property, lru_cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity.kernels import VOXELS_PER_SHANNON, insert_slices, slice_cube

DEEPEST = 16.0
"""The most that a cube reaches beyond the beamstop, which keeps it small enough for every rank to hold."""
SPECKLE_WIDTH = 0.42
"""The standard deviation of the speckles' covariance. It is 0.5 for a uniform ball as wide as the given
size; dividing by the radial envelope narrows it."""
ROUGHNESS = 0.08
"""The share of the prior's variance that differs from voxel to voxel. It lets well-measured voxels follow
their data, and bounds the condition number so that a few steps of the fit are enough."""
FIT_STEPS = 10


class Cube:
    """A grid that holds the sphere |s| ≤ radius. A `half` is its voxels with x > 0."""

    def __init__(self, radius: float) -> None:
        self.side = 2 * (int(np.ceil(radius * VOXELS_PER_SHANNON)) + 3)
        self.shape = (self.side,) * 3
        axis = ((np.arange(self.side) - (self.side - 1) / 2) / VOXELS_PER_SHANNON).astype(np.float32)
        self._axes = np.meshgrid(axis[self.side // 2 :], axis, axis, indexing="ij", sparse=True)
        self.radii = np.sqrt(sum(axis**2 for axis in self._axes))
        """Of each voxel of a half."""
        self.inside = np.flatnonzero(self.radii <= radius + 1.75 / VOXELS_PER_SHANNON)
        """The voxels of a half that slices can touch."""
        covariance = np.exp(-0.5 * ((axis[:, None] - axis) / SPECKLE_WIDTH) ** 2)
        self._covariance = np.where(covariance > 1e-6, covariance, 0).astype(np.float32)

    @cached_property
    def inside_vectors(self) -> Array:
        return np.stack([axis.ravel()[self.inside] for axis in np.broadcast_arrays(*self._axes)], axis=1)

    def whole(self, inside: Array, mates: Array | None = None) -> Array:
        """From the values at the voxels `inside`, and those at their Friedel mates if they differ."""
        half = self.half(inside)
        return np.concatenate([(half if mates is None else self.half(mates))[::-1, ::-1, ::-1], half])

    def half(self, inside: Array) -> Array:
        """From the values at the voxels `inside`, with zeros elsewhere."""
        half = np.zeros(self.radii.shape, inside.dtype)
        half.reshape(-1)[self.inside] = inside
        return half

    def inserted(self, vectors: Array, rotations: Array, values: Array) -> Array:
        """The adjoint of `slices`, for (F, P) complex values, at the voxels `inside`."""
        sums = np.zeros(self.shape, np.complex64)
        insert_slices(sums, in_voxels(vectors), np.ascontiguousarray(rotations, np.float32), values)
        middle = self.side // 2
        return (sums[middle:] + sums[middle - 1 :: -1, ::-1, ::-1]).ravel()[self.inside]

    def symmetrised(self, inside: Array, group: Array) -> Array:
        """The sum over the group's rotations."""
        return slices(self.whole(inside), self.inside_vectors, group).sum(0)

    def correlated(self, half: Array) -> Array:
        """The product with the speckles' covariance, which is 1 on its diagonal."""
        matrix = self._covariance
        middle = self.side // 2
        half = matrix @ (half.reshape(-1, self.side) @ matrix).reshape(self.radii.shape)
        near = min(middle, int(np.count_nonzero(matrix[0])))
        product = matrix[middle:, middle:] @ half.reshape(middle, -1)
        mates = matrix[middle : middle + near, middle - near : middle]
        product[:near] += mates @ half[near - 1 :: -1, ::-1, ::-1].reshape(near, -1)
        return product.reshape(self.radii.shape)

    def fit(self, sums: Array, weights: Array, mean: Array, deviation: Array) -> Array:
        """The most probable departure, for the data `sums / weights` with the variance `mean / weights`.

        All three are at the voxels `inside`. `mean` is the intensity's spherical mean and `deviation` the
        standard deviation about it, as halves.
        """
        sums, weights = self.half(sums), self.half(weights)
        rough = ROUGHNESS * deviation**2 / mean
        trust = weights * rough / (1 + weights * rough)
        departure = sums / (weights + np.float32(1e-20))
        root = np.sqrt(weights * (1 - trust) / mean)
        residual = root * departure
        root *= deviation
        # Conjugate gradients on (1 + root C root) t = residual, preconditioned by the row sums.
        inverse = 1 / (1 + self.correlated(root * root))
        field = np.zeros_like(mean)
        direction = residual * inverse
        product = np.vdot(residual, direction)
        for _ in range(FIT_STEPS):
            if not product > 0:
                break
            change = self.correlated(root * direction)
            image = direction + root * change
            step = product / np.vdot(direction, image)
            field += step * change
            residual -= step * image
            scaled = residual * inverse
            previous, product = product, np.vdot(residual, scaled)
            direction = scaled + product / previous * direction
        return ((1 - trust) * deviation * field + trust * departure).ravel()[self.inside]


@lru_cache(maxsize=2)
def cube_within(radius: float) -> Cube:
    return Cube(radius)


def in_voxels(vectors: Array) -> Array:
    """(3, P) for the kernels, from (P, 3) in Shannon voxels."""
    return np.ascontiguousarray(vectors.T * VOXELS_PER_SHANNON, np.float32)


def slices(whole: Array, vectors: Array, rotations: Array) -> Array:
    """(F, P): the cube at `vectors @ rotations[f]`."""
    values = np.empty((len(rotations), len(vectors)), np.float32)
    slice_cube(whole, in_voxels(vectors), np.ascontiguousarray(rotations, np.float32), values)
    return values
