"""Which voxel of a cubic grid holds each scattering vector."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import at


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
    return _ranks(np.ascontiguousarray(vectors), vectors.dtype.type(1 / edge), friedel)


@inlined
def _voxel(vectors: Array, m: int, scale: float, friedel: bool) -> tuple[int, int, int]:
    scale = -scale if friedel and vectors[m, 1] < 0 else scale
    return (
        math.floor(vectors[m, 0] * scale),
        math.floor(vectors[m, 1] * scale),
        math.floor(vectors[m, 2] * scale),
    )


@inlined
def _ones(word: int) -> int:
    """The compiler knows this for one instruction."""
    word -= (word >> 1) & 0x5555555555555555
    word = (word & 0x3333333333333333) + ((word >> 2) & 0x3333333333333333)
    return (((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56


@compiled
def _ranks(vectors: Array, scale: float, friedel: bool) -> Array:
    """A bit for each voxel of the planes that are used takes the place of a sort."""
    farthest, values = vectors.dtype.type(0), vectors.reshape(-1)
    for k in range(len(values)):
        farthest = max(farthest, abs(values[k]))
    reach = int(farthest * scale) + 2
    width, depth, slots = 2 * reach, 1, np.zeros(2 * reach, np.int64)
    for m in range(len(vectors)):
        _, y, z = _voxel(vectors, m, scale, friedel)
        slots[at(y + reach)], depth = 1, max(depth, 2 * abs(z) + 1)
    slots = np.cumsum(slots)
    numbers, words = np.empty(len(vectors), np.int64), np.zeros(slots[-1] * width * depth // 64 + 1, np.int64)
    for m in range(len(vectors)):
        x, y, z = _voxel(vectors, m, scale, friedel)
        numbers[m] = ((slots[at(y + reach)] - 1) * width + x + reach) * depth + z + depth // 2
        words[at(numbers[m] >> 6)] |= 1 << (numbers[m] & 63)
    before, count = np.empty_like(words), 0
    for word in range(len(words)):
        before[word], count = count, count + _ones(words[word])
    for m in range(len(vectors)):
        own = at(numbers[m] >> 6)
        numbers[m] = before[own] + _ones(words[own] & ~(-1 << (numbers[m] & 63)))
    return numbers
