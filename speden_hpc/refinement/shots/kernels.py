"""The compiled loops over the pixels of shots.

Counts are taken to be negative binomial: Poisson about an expectation that is itself uncertain, with a
relative variance of 1/`shape`. That keeps the bright pixels, where the reference's error outweighs the
photon noise, from deciding everything.
"""

from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.logarithm import log, log_gamma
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


@inlined
def _taps(t: float):  # type: ignore[no-untyped-def]
    """The cubic B-spline's four weights at `t` within a voxel, and their slopes."""
    one, half, sixth = np.float32(1), np.float32(0.5), np.float32(1 / 6)
    u = one - t
    first, last = sixth * u * u * u, sixth * t * t * t
    second = half * t * t * t - t * t + np.float32(2 / 3)
    rise, fall = half * t * t, -half * u * u
    bend = (np.float32(1.5) * t - np.float32(2)) * t
    return (first, second, one - first - second - last, last), (fall, bend, -fall - bend - rise, rise)


@inlined
def _dot(a, b):  # type: ignore[no-untyped-def]
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inlined
def _line(spline: Array, at: int, step: int, weights):  # type: ignore[no-untyped-def]
    one, two, three = np.uint64(step), np.uint64(2 * step), np.uint64(3 * step)
    start = np.uint64(at)
    return _dot(weights, (spline[start], spline[start + one], spline[start + two], spline[start + three]))


@inlined
def _sheet(spline: Array, at: int, side: int, weights):  # type: ignore[no-untyped-def]
    """Four neighbours along the last axis, each a weighted sum along the middle one."""
    return (
        _line(spline, at, side, weights),
        _line(spline, at + 1, side, weights),
        _line(spline, at + 2, side, weights),
        _line(spline, at + 3, side, weights),
    )


@inlined
def _interpolate(table: Array, places: Array, values: Array) -> None:
    """`values` gets the spline at each of `places`, then its slopes along the three axes."""
    side, spline = len(table), table.reshape(-1)
    middle, top = np.float32(side // 2), np.float32(side - 2.001)
    for p in range(places.shape[1]):
        x = min(max(places[0, p] + middle, np.float32(1)), top)
        y = min(max(places[1, p] + middle, np.float32(1)), top)
        z = min(max(places[2, p] + middle, np.float32(1)), top)
        i, j, k = np.int32(x), np.int32(y), np.int32(z)
        along_x, slope_x = _taps(x - np.float32(i))
        along_y, slope_y = _taps(y - np.float32(j))
        along_z, slope_z = _taps(z - np.float32(k))
        value = by_x = by_y = by_z = np.float32(0)
        for tap in range(4):
            corner = ((i - 1 + tap) * side + j - 1) * side + k - 1
            line = _sheet(spline, corner, side, along_y)
            plane = _dot(line, along_z)
            value += along_x[tap] * plane
            by_x += slope_x[tap] * plane
            by_y += along_x[tap] * _dot(_sheet(spline, corner, side, slope_y), along_z)
            by_z += along_x[tap] * _dot(line, slope_z)
        values[0, p], values[1, p], values[2, p], values[3, p] = value, by_x, by_y, by_z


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
    places = np.empty((3, inner), np.float32)
    values = np.zeros((4, count), np.float32)
    jacobian = np.empty((COUNT, count), np.float32)
    expected, weighted = np.empty(count, np.float32), np.empty(count, np.float32)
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
        _interpolate(tables[halves[frame]], places, values)
        values[0, inner:] = radial_mean[inner:]
        for p in range(count):
            exposure = exposures[frame, p]
            intensity = max(values[0, p], LOWEST * radial_mean[p])
            x, y, z = pixels[0, p] + shift_x, pixels[1, p] + shift_y, pixels[2, p]
            gain = exposure * np.float32(intensity == values[0, p])
            u, v, w = gain * values[1, p], gain * values[2, p], gain * values[3, p]
            by_x = m[0, 0] * u + m[0, 1] * v + m[0, 2] * w
            by_y = m[1, 0] * u + m[1, 1] * v + m[1, 2] * w
            by_z = m[2, 0] * u + m[2, 1] * v + m[2, 2] * w
            found.intensity[frame, p] = intensity
            expected[p] = exposure * intensity + level * stray[frame, p] + FAINTEST
            jacobian[0, p] = exposure * intensity
            jacobian[1, p] = stray[frame, p]
            jacobian[2, p] = y * by_z - z * by_y
            jacobian[3, p] = z * by_x - x * by_z
            jacobian[4, p] = x * by_y - y * by_x
            jacobian[5, p] = x * by_x + y * by_y + z * by_z
            jacobian[6, p] = by_x
            jacobian[7, p] = by_y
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
