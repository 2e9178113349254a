"""The compiled loops that add frames to a merging grid, and read it out."""

from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import at, prefetch

LOOK_AHEAD = 16
"""Pixels by which the prefetch leads. Chosen by timing, to cover a miss of the last cache."""
SIGNAL, BACKGROUND = 4, 5
"""A voxel's sums lie side by side: the exposure, that times each coordinate, and then these."""


class GridRows(NamedTuple):
    """The rows along z of a grid, cut to a sphere. The subsets follow each other."""

    half: np.int32
    """Of the grid's width."""
    below: np.int32
    """Its planes with s_y < 0. If it has none, such pixels go to their Friedel mates."""
    middles: Array
    """By plane and then by x: the number of the row's voxel at z = 0, or −1 if another rank has the row."""
    voxels: np.int32
    """Of one subset."""


class PlacedFrames(NamedTuple):
    """The `Placement` of some frames, with lengths in voxels."""

    matrices: Array
    offsets: Array
    scales: Array
    weights: Array
    levels: Array
    order: Array
    """The frames that are used. One half's sums at a time stay in the cache."""
    patches: Array
    subsets: Array


class Pixels(NamedTuple):
    """`values` has a row for each frame. The others may have one for all."""

    response: Array
    values: Array
    background: Array
    """With no rows if there is none."""


@inlined
def _locate(
    pixels: Array, frames: PlacedFrames, frame: int, grid: GridRows, places: Array, cells: Array
) -> None:
    """Fill in each pixel's place, in voxels and folded; and its row, or −1, and its z."""
    half, lift, middle = grid.half, np.float32(grid.below), np.float32(grid.half)
    fold_under = np.float32(-1e30 if grid.below else 0)
    furthest = (middle - np.float32(0.5)) ** 2
    matrix = frames.matrices[frame]
    xx, xy, xz = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    yx, yy, yz = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    zx, zy, zz = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    x0, y0, z0 = frames.offsets[frame, 0], frames.offsets[frame, 1], frames.offsets[frame, 2]
    for p in range(pixels.shape[1]):
        u, v, w = pixels[0, p], pixels[1, p], pixels[2, p]
        x = u * xx + v * yx + w * zx + x0
        y = u * xy + v * yy + w * zy + y0
        z = u * xz + v * yz + w * zz + z0
        if y < fold_under:
            x, y, z = -x, -y, -z
        places[0, p], places[1, p], places[2, p] = x, y, z
        row = np.int32(y + lift) * 2 * half + np.int32(x + middle)
        cells[0, p] = row if x * x + y * y + z * z < furthest else -1
        cells[1, p] = np.int32(z + middle) - half


@inlined
def _own_pixels(
    frames: PlacedFrames, frame: int, grid: GridRows, cells: Array, kept: Array, voxels: Array
) -> int:
    """List those that fall in this rank's rows, with their voxels, and return how many they are."""
    count, subsets = 0, frames.subsets[frame]
    for p in range(cells.shape[1]):
        middle = grid.middles[at(max(cells[0, p], 0))]
        kept[at(count)] = p
        voxels[at(count)] = np.int64(subsets[at(frames.patches[p])]) * grid.voxels + middle + cells[1, p]
        count += (cells[0, p] >= 0) & (middle >= 0)
    return count


@compiled
def add_frames(pixels: Array, frames: PlacedFrames, given: Pixels, grid: GridRows, sums: Array) -> None:
    """`pixels` is (3, P), and `sums` has a row for each voxel."""
    places, cells = np.empty_like(pixels), np.empty((2, pixels.shape[1]), np.int32)
    kept, voxels = np.empty(pixels.shape[1], np.int32), np.empty(pixels.shape[1], np.int64)
    flat, width = sums.reshape(-1), sums.shape[1]
    for frame in frames.order:
        _locate(pixels, frames, frame, grid, places, cells)
        count, weight = _own_pixels(frames, frame, grid, cells, kept, voxels), frames.weights[frame]
        scale, level = weight * frames.scales[frame], weight * frames.levels[frame]
        response, values = given.response[frame % len(given.response)], given.values[frame]
        has_stray, stray_row = len(given.background) > 0, frame % max(len(given.background), 1)
        for k in range(count):
            ahead = width * voxels[at(min(k + LOOK_AHEAD, count - 1))]
            prefetch(flat, ahead)
            prefetch(flat, ahead + width - 1)
            p, first = at(kept[k]), width * voxels[k]
            exposure = response[p] * scale
            flat[at(first)] += exposure
            for axis in range(3):
                flat[at(first + 1 + axis)] += exposure * places[axis, p]
            flat[at(first + SIGNAL)] += weight * values[p]
            if has_stray:
                flat[at(first + BACKGROUND)] += level * given.background[stray_row, p]


@compiled
def means_of(sums: Array, edge: float, vectors: Array, columns: Array) -> None:
    """For each voxel with an exposure, its centroid; and in `columns` that exposure and the mean values."""
    m = 0
    for voxel in range(len(sums)):
        exposure = sums[voxel, 0]
        if exposure > 0:
            columns[0, m] = exposure
            for axis in range(3):
                vectors[m, axis] = sums[voxel, 1 + axis] * (edge / exposure)
            for k in range(1, len(columns)):
                columns[k, m] = sums[voxel, SIGNAL + k - 1] / exposure
            m += 1
