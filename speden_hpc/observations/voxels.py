"""Which voxel of a cubic grid holds each scattering vector."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined


def folding_signs(vectors: Array, friedel: bool) -> Array:
    """−1 for each vector whose Friedel mate stands for it, and otherwise 1."""
    return np.where((vectors[:, 1] < 0) & friedel, -1, 1).astype(vectors.dtype)


def voxel_numbers(vectors: Array, edge: float, friedel: bool = True) -> Array:
    """A number for the voxel of side `edge` that holds each vector, once it is folded.

    It is the same on every rank.
    """
    sign = folding_signs(vectors, friedel) * vectors.dtype.type(1 / edge)
    x, y, z = (np.floor(vectors[:, axis] * sign).astype(np.int64) + (1 << 20) for axis in range(3))
    return (y << 42) | (x << 21) | z


def filled_voxels(vectors: Array, edge: float, friedel: bool = True) -> Array:
    """The same voxels in the same order, but only those that hold one of `vectors` are counted, from 0."""
    return _count_by_plane(np.ascontiguousarray(vectors), vectors.dtype.type(1 / edge), friedel)


@inlined
def _voxel(vectors: Array, m: int, scale: float, friedel: bool) -> tuple[int, int, int]:
    scale = -scale if friedel and vectors[m, 1] < 0 else scale
    return (
        math.floor(vectors[m, 0] * scale),
        math.floor(vectors[m, 1] * scale),
        math.floor(vectors[m, 2] * scale),
    )


@compiled
def _count_by_plane(vectors: Array, scale: float, friedel: bool) -> Array:
    """A table of one plane at a time takes the place of a sort."""
    reach = np.zeros(3, np.int64)
    for m in range(len(vectors)):
        x, y, z = _voxel(vectors, m, scale, friedel)
        reach[0], reach[1], reach[2] = max(reach[0], abs(x)), max(reach[1], abs(y)), max(reach[2], abs(z))
    width, planes, depth = 2 * reach[0] + 1, 2 * reach[1] + 1, 2 * reach[2] + 1
    numbers = np.empty(len(vectors), np.int64)  # first of the place within the plane
    earlier = np.empty(len(vectors), np.int64)  # each plane's vectors are a chain, from its last one back
    last = np.full(planes, -1)
    for m in range(len(vectors)):
        x, y, z = _voxel(vectors, m, scale, friedel)
        numbers[m] = (x + reach[0]) * depth + z + reach[2]
        earlier[m], last[y + reach[1]] = last[y + reach[1]], m
    table = np.empty(width * depth, np.int64)
    count = 0
    for plane in range(planes):
        if last[plane] < 0:
            continue
        table[:] = 0
        m = last[plane]
        while m >= 0:
            table[numbers[m]], m = 1, earlier[m]
        for place in range(len(table)):
            table[place], count = count, count + table[place]
        m = last[plane]
        while m >= 0:
            numbers[m], m = table[numbers[m]], earlier[m]
    return numbers
