"""The compiled loops over the pixels of shots.

Counts are taken to be negative binomial: Poisson about an expectation that is itself uncertain, with a
relative variance of 1/`shape`. That keeps the bright pixels, where the reference's error outweighs the
photon noise, from deciding everything.
"""

from typing import Any, NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.logarithm import log, log_gamma
from speden_hpc.base.jit.simd import load_four, shuffler, splat_four, sum_pairs
from speden_hpc.refinement.shots.unknowns import COUNT

SCORED = 2
"""The fold of a pixel that is not fitted."""
FAINTEST = np.float32(1e-4)
"""Photons, added to every expectation: a photon where none is expected costs much, but not everything."""
LOWEST = np.float32(0.01)
"""Of the radial mean. Between its nodes a spline can dip below zero."""


class Geometry(NamedTuple):
    """For each frame. A pixel at s, in Shannon pixels, lies at (s + shift) @ matrix in the table's voxels."""

    matrices: Array
    shifts: Array


class Linearised(NamedTuple):
    """For each frame, by the unknowns in the order of `unknowns.py`."""

    cost: Array
    """(F,): the negative log-likelihood of the fitted pixels, up to a constant."""
    gradient: Array
    """(F, 2, 8): of the log-likelihood, for each fold."""
    information: Array
    """(F, 2, 8, 8): Fisher's."""
    intensity: Array
    """(F, P): the reference at each pixel."""


SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]], np.float32) / 6
"""The cubic B-spline's four weights within a voxel, as polynomials with the highest power first."""
_first, _second, _third, _fourth = (shuffler([lane] * 4) for lane in range(4))


@inlined
def _taps(fractions: Array, index: int) -> tuple[Any, Any]:
    """The four weights and their slopes, by Horner's scheme."""
    t, cubic = splat_four(fractions, index), load_four(SPLINE, 0)
    linear = cubic * t + load_four(SPLINE, 4)
    square = linear * t + load_four(SPLINE, 8)
    return square * t + load_four(SPLINE, 12), (cubic * t + linear) * t + square


@inlined
def _combined(weights: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _first(weights) * a + _second(weights) * b + _third(weights) * c + _fourth(weights) * d


@inlined
def _sheet(table: Array, corner: int, weights: Any, slopes: Any) -> tuple[Any, Any]:
    """Four neighbours along the last axis, summed along the middle one with each set of factors."""
    side = len(table)
    a, b = load_four(table, corner), load_four(table, corner + side)
    c, d = load_four(table, corner + 2 * side), load_four(table, corner + 3 * side)
    return _combined(weights, a, b, c, d), _combined(slopes, a, b, c, d)


@inlined
def _dot(one: Any, other: Any) -> Any:
    even, odd = sum_pairs(one * other)
    return even + odd


@inlined
def _interpolate(table: Array, places: Array, corners: Array, values: Array) -> None:
    """`values` gets the spline at each of `places`, which are overwritten, then its three slopes."""
    side, count = len(table), len(corners)
    middle, top = np.float32(side // 2), np.float32(side - 2.001)
    corners[:] = 0
    for axis in range(3):
        for p in range(count):
            place = min(max(places[axis, p] + middle, np.float32(1)), top)
            places[axis, p] = place - np.float32(np.int32(place))
            corners[p] = corners[p] * side + np.int32(place) - 1
    for p in range(count):
        along_x, slope_x = _taps(places, p)
        along_y, slope_y = _taps(places, count + p)
        along_z, slope_z = _taps(places, 2 * count + p)
        a, a_by_y = _sheet(table, corners[p], along_y, slope_y)
        b, b_by_y = _sheet(table, corners[p] + side * side, along_y, slope_y)
        c, c_by_y = _sheet(table, corners[p] + 2 * side * side, along_y, slope_y)
        d, d_by_y = _sheet(table, corners[p] + 3 * side * side, along_y, slope_y)
        line = _combined(along_x, a, b, c, d)
        values[0, p] = _dot(line, along_z)
        values[1, p] = _dot(_combined(slope_x, a, b, c, d), along_z)
        values[2, p] = _dot(_combined(along_x, a_by_y, b_by_y, c_by_y, d_by_y), along_z)
        values[3, p] = _dot(line, slope_z)


@inlined
def _by_geometry(
    m: Array, shift_x: float, shift_y: float, pixels: Array, gains: Array, values: Array, jacobian: Array
) -> None:
    """The last six rows of `jacobian`. The compiler would not vectorise one loop over them all."""
    for axis, row in enumerate((6, 7, 5)):  # row 5 holds the slope along z until it is worked out
        a, b, c = m[axis, 0], m[axis, 1], m[axis, 2]
        for p in range(len(gains)):
            jacobian[row, p] = gains[p] * (a * values[1, p] + b * values[2, p] + c * values[3, p])
    for p in range(len(gains)):
        x, y, z = pixels[0, p] + shift_x, pixels[1, p] + shift_y, pixels[2, p]
        by_x, by_y, by_z = jacobian[6, p], jacobian[7, p], jacobian[5, p]
        jacobian[2, p] = y * by_z - z * by_y
        jacobian[3, p] = z * by_x - x * by_z
        jacobian[4, p] = x * by_y - y * by_x
        jacobian[5, p] = x * by_x + y * by_y + z * by_z


@inlined
def _sum_of_products(one: Array, other: Array) -> np.float32:
    total = np.float32(0)
    for p in range(len(one)):
        total += one[p] * other[p]
    return total


@compiled
def linearise(
    tables: tuple[Array, Array],
    halves: Array,
    geometry: Geometry,
    pixels: Array,
    inner: int,
    radial_mean: Array,
    counts: Array,
    exposures: Array,
    stray: Array,
    levels: Array,
    folds: Array,
    shape: float,
    found: Linearised,
) -> None:
    """Fill in `found`. A pixel expects  exposure · intensity + level · stray."""
    count = pixels.shape[1]
    places, corners = np.empty((3, inner), np.float32), np.empty(inner, np.int32)
    values = np.zeros((4, count), np.float32)
    jacobian = np.empty((COUNT, count), np.float32)
    expected, weighted = np.empty(count, np.float32), np.empty(count, np.float32)
    gains = np.empty(count, np.float32)
    weight, residual = np.empty(count, np.float32), np.empty(count, np.float32)
    for frame in range(len(counts)):
        m, level = geometry.matrices[frame], np.float32(levels[frame])
        shift_x, shift_y = geometry.shifts[frame, 0], geometry.shifts[frame, 1]
        for axis in range(3):
            a, b, c = m[0, axis], m[1, axis], m[2, axis]
            for p in range(inner):
                places[axis, p] = (
                    (pixels[0, p] + shift_x) * a + (pixels[1, p] + shift_y) * b + pixels[2, p] * c
                )
        _interpolate(tables[halves[frame]], places, corners, values)
        values[0, inner:] = radial_mean[inner:]
        for p in range(count):
            intensity = max(values[0, p], LOWEST * radial_mean[p])
            found.intensity[frame, p] = intensity
            gains[p] = exposures[frame, p] * np.float32(intensity == values[0, p])
            jacobian[0, p] = exposures[frame, p] * intensity
        for p in range(count):
            jacobian[1, p] = stray[frame, p]
            expected[p] = jacobian[0, p] + level * stray[frame, p] + FAINTEST
        _by_geometry(m, shift_x, shift_y, pixels, gains, values, jacobian)
        cost = 0.0
        for p in range(count):
            n, mean = np.float64(counts[frame, p]), np.float64(expected[p])
            cost += (folds[frame, p] != SCORED) * ((n + shape) * log(1 + mean / shape) - n * log(mean))
            residual[p] = n - mean
        found.cost[frame] = cost
        for fold in range(2):
            for p in range(count):
                variance = expected[p] + expected[p] * expected[p] / np.float32(shape)
                weight[p] = np.float32(folds[frame, p] == fold) / variance
            for row in range(COUNT):
                for p in range(count):
                    weighted[p] = weight[p] * jacobian[row, p]
                found.gradient[frame, fold, row] = _sum_of_products(weighted, residual)
                for column in range(row + 1):
                    entry = _sum_of_products(weighted, jacobian[column])
                    found.information[frame, fold, row, column] = entry
                    found.information[frame, fold, column, row] = entry


@compiled
def log_likelihoods(counts: Array, expected: Array, folds: Array, shape: float) -> Array:
    """(F, 2): of each frame's fitted pixels, then of its scored ones; without the terms in ln N!."""
    sums = np.zeros((len(counts), 2))
    constant = log_gamma(shape) - shape * log(shape)
    for frame in range(len(counts)):
        total = scored = 0.0
        for p in range(counts.shape[1]):
            n, mean = np.float64(counts[frame, p]), np.float64(expected[frame, p] + FAINTEST)
            term = log_gamma(n + shape) - constant + n * log(mean) - (n + shape) * log(shape + mean)
            total += term
            scored += term * (folds[frame, p] == SCORED)
        sums[frame, 0], sums[frame, 1] = total - scored, scored
    return sums
