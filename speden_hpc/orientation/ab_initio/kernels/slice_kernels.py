"""Trilinear slices of a cube, their adjoint, and the derivatives of a shot's likelihood.

A cube has an even side, and s = 0 lies between its eight middle voxels. Vectors are in voxels and must
stay a voxel inside the faces: indices are not checked.
"""

import math
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.logarithm import log
from speden_hpc.base.jit.simd import load_two, store

LOWEST_INTENSITY = 0.05
"""Over the shell's mean: where the fit is zero, a photon is still possible."""


@inlined
def _locate(vectors: Array, rotation: Array, side: int, corners: Array, fractions: Array) -> None:
    """The flat index of the voxel below each of the (3, P) vectors, and how far past it the vector lies."""
    middle = np.float32(0.5 * (side - 1))
    corners[:] = 0
    for axis in range(3):
        a, b, c = rotation[0, axis], rotation[1, axis], rotation[2, axis]
        for p in range(vectors.shape[1]):
            place = vectors[0, p] * a + vectors[1, p] * b + vectors[2, p] * c + middle
            below = np.int32(place)
            fractions[axis, p] = place - np.float32(below)
            corners[p] = corners[p] * np.int32(side) + below


@inlined
def _fetch(cube: Array, corners: Array, edges: Array) -> None:
    """Copy each voxel's four edges along z side by side, so that the arithmetic on them vectorises."""
    side, count = len(cube), len(corners)
    for p in range(count):
        for edge, offset in enumerate((0, side, side * side, side * side + side)):
            store(edges, 2 * (edge * count + p), load_two(cube, corners[p] + offset))


@inlined
def _interpolate(edges: Array, fractions: Array, p: int) -> tuple[Any, Any, Any, Any]:
    """The value and its three derivatives."""
    x, y, z = fractions[0, p], fractions[1, p], fractions[2, p]
    d00 = edges[0, 2 * p + 1] - edges[0, 2 * p]
    d01 = edges[1, 2 * p + 1] - edges[1, 2 * p]
    d10 = edges[2, 2 * p + 1] - edges[2, 2 * p]
    d11 = edges[3, 2 * p + 1] - edges[3, 2 * p]
    v00 = edges[0, 2 * p] + z * d00
    v10 = edges[2, 2 * p] + z * d10
    e0 = edges[1, 2 * p] + z * d01 - v00
    e1 = edges[3, 2 * p] + z * d11 - v10
    v0 = v00 + y * e0
    along_x = v10 + y * e1 - v0
    d0 = d00 + y * (d01 - d00)
    return v0 + x * along_x, along_x, e0 + x * (e1 - e0), d0 + x * (d10 + y * (d11 - d10) - d0)


@compiled
def slice_cube(cube: Array, vectors: Array, rotations: Array, slices: Array) -> None:
    """slices[f, p] = cube(vectors[:, p] @ rotations[f])."""
    corners = np.empty(vectors.shape[1], np.int32)
    at = np.empty_like(vectors)
    edges = np.empty((4, 2 * len(corners)), cube.dtype)
    for f in range(len(rotations)):
        _locate(vectors, rotations[f], len(cube), corners, at)
        _fetch(cube, corners, edges)
        for p in range(len(corners)):
            slices[f, p] = _interpolate(edges, at, p)[0]


@compiled
def insert_slices(cube: Array, vectors: Array, rotations: Array, slices: Array) -> None:
    """The adjoint of `slice_cube`, for complex values: two real sums for the price of one."""
    side = cube.shape[0]
    flat = cube.reshape(-1).view(np.float32)
    corners = np.empty(vectors.shape[1], np.int32)
    at = np.empty_like(vectors)
    one = np.float32(1)
    for f in range(len(rotations)):
        _locate(vectors, rotations[f], side, corners, at)
        for p in range(len(corners)):
            x, y, z = at[0, p], at[1, p], at[2, p]
            value = slices[f, p]
            row = (value.real * (one - z), value.imag * (one - z), value.real * z, value.imag * z)
            _add_row(flat, corners[p], (one - x) * (one - y), row)
            _add_row(flat, corners[p] + side, (one - x) * y, row)
            _add_row(flat, corners[p] + side * side, x * (one - y), row)
            _add_row(flat, corners[p] + side * side + side, x * y, row)


@inlined
def _add_row(flat: Array, voxel: int, share: Any, row: tuple[Any, Any, Any, Any]) -> None:
    first = np.uint64(2 * voxel)
    flat[first] += share * row[0]
    flat[first + np.uint64(1)] += share * row[1]
    flat[first + np.uint64(2)] += share * row[2]
    flat[first + np.uint64(3)] += share * row[3]


@compiled
def likelihood_derivatives(
    cube: Array,
    mean: Array,
    vectors: Array,
    rotations: Array,
    rows: Array,
    data: Array,
    factors: Array,
    values: Array,
    gradients: Array,
    curvatures: Array,
) -> None:
    """The weighted Poisson log-likelihood of each trial, with its gradient and Fisher information.

    Trial t is of the shot `data[rows[t]]`, whose four rows are the counts, weights, exposures and
    background. `factors[t]` are its scale and background level. The five parameters are a small rotation
    of the sampled vectors about the particle's x, y and z, then the scale and the level.
    """
    count = vectors.shape[1]
    edges = np.empty((4, 2 * count), cube.dtype)
    corners = np.empty(count, np.int32)
    at = np.empty_like(vectors)
    sampled = np.empty((4, count), np.float32)
    slopes = np.empty((6, count), np.float32)
    information = np.empty(count, np.float32)
    steepness = np.empty(count, np.float32)
    tiny = np.float32(1e-12)
    for t in range(len(rotations)):
        r = rotations[t]
        shot = data[rows[t]]
        scale, level = factors[t, 0], factors[t, 1]
        _locate(vectors, r, len(cube), corners, at)
        _fetch(cube, corners, edges)
        for p in range(count):
            sampled[0, p], sampled[1, p], sampled[2, p], sampled[3, p] = _interpolate(edges, at, p)
        for p in range(count):
            value = mean[p] + sampled[0, p]
            root = math.sqrt(value * value + (np.float32(2 * LOWEST_INTENSITY) * mean[p]) ** 2)
            sampled[0, p] = np.float32(0.5) * (value + root)
            steepness[p] = scale * shot[2, p] * sampled[0, p] / root
        for p in range(count):
            slopes[5, p] = max(scale * shot[2, p] * sampled[0, p] + level * shot[3, p], tiny)
        total = 0.0
        for p in range(count):
            total += shot[1, p] * (shot[0, p] * log(slopes[5, p]) - slopes[5, p])
        values[t] = total
        for axis in range(3):
            j, k = (axis + 1) % 3, (axis + 2) % 3
            a, b, c = r[0, j], r[1, j], r[2, j]
            d, e, f = r[0, k], r[1, k], r[2, k]
            for p in range(count):
                s_j = vectors[0, p] * a + vectors[1, p] * b + vectors[2, p] * c
                s_k = vectors[0, p] * d + vectors[1, p] * e + vectors[2, p] * f
                slopes[axis, p] = steepness[p] * (s_j * sampled[1 + k, p] - s_k * sampled[1 + j, p])
        for p in range(count):
            slopes[3, p] = shot[2, p] * sampled[0, p]
            slopes[4, p] = shot[3, p]
        for p in range(count):
            information[p] = shot[1, p] / slopes[5, p]
            slopes[5, p] = shot[0, p] - slopes[5, p]
        for i in range(5):
            gradients[t, i] = _weighted_dot(information, slopes[i], slopes[5])
            for j in range(i + 1):
                curvatures[t, i, j] = curvatures[t, j, i] = _weighted_dot(information, slopes[i], slopes[j])


@inlined
def _weighted_dot(weights: Array, left: Array, right: Array) -> Any:
    total = np.float32(0)
    for p in range(len(weights)):
        total += weights[p] * left[p] * right[p]
    return total
