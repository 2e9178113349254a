"""Trilinear slices of a cube, their adjoint, and the derivatives of a shot's likelihood.

A cube has an even side, and s = 0 lies between its eight middle voxels. Vectors are in voxels. One
that lies outside reads the nearest face, which is kept at zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.logarithm import log
from speden_hpc.base.jit.simd import load_two, store
from speden_hpc.intensity.radial import STEP

VOXELS_PER_SHANNON = 3.0
"""At this sampling, trilinear interpolation is good to a few per cent."""
BINS_AT_ONCE = 256
"""Their work arrays fit in the first-level cache."""
LOWEST_INTENSITY = 0.05
"""Over the shell's mean: where the fit is zero, a photon is still possible."""


class Table(NamedTuple):
    cube: Array
    """Of the departure."""
    curves: Array
    """(2, radii): the envelope and the mean."""


class Counts(NamedTuple):
    """As `shots.weights.Weighted` has them."""

    counts: Array
    exposures: Array
    pattern: Array
    rungs: Array
    tempering: Array


@inlined
def _locate(vectors: Array, rotation: Array, side: int, corners: Array, fractions: Array) -> None:
    """The flat index of the voxel below each of the (3, P) vectors, and how far past it the vector lies."""
    middle, top = np.float32(0.5 * (side - 1)), np.float32(side - 1.001)
    corners[:] = 0
    for axis in range(3):
        a, b, c = rotation[0, axis], rotation[1, axis], rotation[2, axis]
        for p in range(vectors.shape[1]):
            place = vectors[0, p] * a + vectors[1, p] * b + vectors[2, p] * c + middle
            place = min(max(place, np.float32(0)), top)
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


@inlined
def _warp(
    curves: Array,
    vectors: Array,
    warps: Array,
    t: int,
    points: Array,
    along: Array,
    below: Array,
    ends: Array,
) -> None:
    """Put the shifted and resized vectors in `points`. `along` gets the two curves there, their slopes,
    and the radius. Both are left alone if the warp is the last one again. `below` and `ends` are scratch."""
    size, x, y = warps[t, 0], warps[t, 1], warps[t, 2]
    if t > 0 and size == warps[t - 1, 0] and x == warps[t - 1, 1] and y == warps[t - 1, 2]:
        return
    per_voxel, last = np.float32(1 / (VOXELS_PER_SHANNON * STEP)), np.float32(curves.shape[1] - 1.001)
    for axis, shift in enumerate((x, y, np.float32(0))):
        for p in range(vectors.shape[1]):
            points[axis, p] = (vectors[axis, p] + shift * np.float32(VOXELS_PER_SHANNON)) * size
    for p in range(vectors.shape[1]):
        along[4, p] = math.sqrt(points[0, p] ** 2 + points[1, p] ** 2 + points[2, p] ** 2) + np.float32(1e-6)
    for p in range(len(below)):
        below[p] = np.int32(min(along[4, p] * per_voxel, last))
    for p in range(len(below)):
        for curve in range(2):
            store(ends, 2 * (curve * len(below) + p), load_two(curves, curve * curves.shape[1] + below[p]))
    for curve in range(2):
        for p in range(len(below)):
            rise = ends[curve, 2 * p + 1] - ends[curve, 2 * p]
            along[curve, p] = (
                ends[curve, 2 * p] + (min(along[4, p] * per_voxel, last) - np.float32(below[p])) * rise
            )
            along[2 + curve, p] = rise * per_voxel


@inlined
def _kept_positive(departure: Any, mean: Any) -> tuple[Any, Any]:
    """Their sum, bent smoothly away from zero; and its slope."""
    value = mean + departure
    root = math.sqrt(value * value + (np.float32(2 * LOWEST_INTENSITY) * mean) ** 2)
    positive = np.float32(0.5) * (value + root)
    return positive, positive / root


@compiled
def predict(table: Table, vectors: Array, rotations: Array, warps: Array, slices: Array) -> None:
    """slices[f, p] is the intensity at  size · (vectors[:, p] + shift) @ rotations[f]."""
    count = vectors.shape[1]
    corners, edges = np.empty(count, np.int32), np.empty((4, 2 * count), np.float32)
    points, at, along = np.empty_like(vectors), np.empty_like(vectors), np.empty((5, count), np.float32)
    for f in range(len(rotations)):
        _warp(table.curves, vectors, warps, f, points, along, corners, edges)
        _locate(points, rotations[f], len(table.cube), corners, at)
        _fetch(table.cube, corners, edges)
        for p in range(count):
            slices[f, p] = _interpolate(edges, at, p)[0]
        for p in range(count):
            slices[f, p] = along[0, p] * _kept_positive(slices[f, p], along[1, p])[0]


@compiled
def likelihood_derivatives(
    table: Table,
    vectors: Array,
    rotations: Array,
    warps: Array,
    factors: Array,
    rows: Array,
    data: Counts,
    values: Array,
    gradients: Array,
    curvatures: Array,
) -> None:
    """The tempered Poisson log-likelihood of each trial, with its gradient and Fisher's information.

    Trial t is of shot `rows[t]`, and `factors[t]` are its scale and level. The derivatives are by the first
    2, 5, 6 or 8 unknowns of `shots.unknowns`.
    """
    values[:], gradients[:], curvatures[:] = 0, 0, 0
    for first in range(0, vectors.shape[1], BINS_AT_ONCE):
        some = vectors[:, first : first + BINS_AT_ONCE].copy()
        _add_bins(
            table, some, first, (rotations, warps, factors, rows), data, (values, gradients, curvatures)
        )


@inlined
def _add_bins(
    table: Table, vectors: Array, first: int, trials: tuple[Array, ...], data: Counts, sums: tuple[Array, ...]
) -> None:
    """The compiler would not vectorise one loop over all the steps."""
    (rotations, warps, factors, rows), (values, gradients, curvatures) = trials, sums
    count, unknowns = vectors.shape[1], gradients.shape[1]
    corners, edges = np.empty(count, np.int32), np.empty((4, 2 * count), np.float32)
    points, at, along = np.empty_like(vectors), np.empty_like(vectors), np.empty((5, count), np.float32)
    sampled, slopes = np.empty((4, count), np.float32), np.empty((8, count), np.float32)
    steepness, expected = np.empty(count, np.float32), np.empty(count, np.float32)
    information, own = np.empty(count, np.float32), slice(first, first + count)
    for t in range(len(rotations)):
        r, scale, level = rotations[t], factors[t, 0], factors[t, 1]
        counts, exposures = data.counts[rows[t]][own], data.exposures[rows[t]][own]
        tempering, pattern = (
            data.tempering[data.rungs[rows[t]]][own],
            data.pattern[rows[t] % len(data.pattern)][own],
        )
        _warp(table.curves, vectors, warps, t, points, along, corners, edges)
        _locate(points, r, len(table.cube), corners, at)
        _fetch(table.cube, corners, edges)
        for p in range(count):
            sampled[0, p], sampled[1, p], sampled[2, p], sampled[3, p] = _interpolate(edges, at, p)
        for p in range(count):
            value, slope = _kept_positive(sampled[0, p], along[1, p])
            lit = scale * exposures[p] * along[0, p]
            slopes[0, p], steepness[p] = lit * value, lit * slope
        for p in range(count):
            slopes[1, p] = exposures[p] * pattern[p]
            expected[p] = slopes[0, p] + level * slopes[1, p] + np.float32(1e-12)
        total = 0.0
        for p in range(count):
            total += tempering[p] * (counts[p] * log(expected[p]) - expected[p])
        values[t] += total
        if unknowns > 2:
            _by_rotation(r, points, sampled, steepness, slopes)
        if unknowns > 5:
            _by_warp(r, warps[t, 0], points, along, sampled, steepness, slopes)
        for p in range(count):
            information[p] = tempering[p] / expected[p]
            expected[p] = counts[p] - expected[p]
        for i in range(unknowns):
            gradients[t, i] += _weighted_dot(information, slopes[i], expected)
            for j in range(i + 1):
                curvatures[t, i, j] += _weighted_dot(information, slopes[i], slopes[j])
                curvatures[t, j, i] = curvatures[t, i, j]


@inlined
def _by_rotation(r: Array, points: Array, sampled: Array, steepness: Array, slopes: Array) -> None:
    for axis in range(3):
        j, k = (axis + 1) % 3, (axis + 2) % 3
        a, b, c = r[0, j], r[1, j], r[2, j]
        d, e, f = r[0, k], r[1, k], r[2, k]
        for p in range(len(steepness)):
            s_j = points[0, p] * a + points[1, p] * b + points[2, p] * c
            s_k = points[0, p] * d + points[1, p] * e + points[2, p] * f
            slopes[2 + axis, p] = steepness[p] * (s_j * sampled[1 + k, p] - s_k * sampled[1 + j, p])


@inlined
def _by_warp(
    r: Array, size: float, points: Array, along: Array, sampled: Array, steepness: Array, slopes: Array
) -> None:
    for p in range(len(steepness)):  # the slope of the round part, over the radius
        sampled[0, p] = (slopes[0, p] * along[2, p] / along[0, p] + steepness[p] * along[3, p]) / along[4, p]
    for axis, row in enumerate((6, 7, 5)):  # first the gradient in the laboratory
        a, b, c = r[axis, 0], r[axis, 1], r[axis, 2]
        for p in range(len(steepness)):
            of_cube = steepness[p] * (a * sampled[1, p] + b * sampled[2, p] + c * sampled[3, p])
            slopes[row, p] = of_cube + sampled[0, p] * points[axis, p]
    for p in range(len(steepness)):
        slopes[5, p] = slopes[6, p] * points[0, p] + slopes[7, p] * points[1, p] + slopes[5, p] * points[2, p]
    for row in (6, 7):
        for p in range(len(steepness)):
            slopes[row, p] *= size * np.float32(VOXELS_PER_SHANNON)


@inlined
def _weighted_dot(weights: Array, left: Array, right: Array) -> Any:
    total = np.float32(0)
    for p in range(len(weights)):
        total += weights[p] * left[p] * right[p]
    return total
