"""The compiled loops that add frames to a merging grid."""

from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import prefetch

LOOK_AHEAD = 24
"""Pixels by which the prefetch leads. Chosen by timing, to cover a miss of the last cache."""
SIGNAL, BACKGROUND = 0, 1


class GridSlab(NamedTuple):
    """Planes `first` to `last` of a grid. Each is 2 · `half` voxels wide and `depth` deep."""

    half: np.int32
    depth: np.int32
    first: np.int32
    last: np.int32
    below: np.int32
    """The grid's planes with s_y < 0. If it has none, such pixels go to their Friedel mates."""


class Sums(NamedTuple):
    """By subset and then by voxel. One more voxel at each subset's end takes what falls outside the slab."""

    moments: Array
    """(subsets · voxels, 4): the exposure, and the exposure times each coordinate."""
    signals: Array
    """(2, subsets · voxels): the pixel values, and their expected background."""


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


class Photons(NamedTuple):
    """Sparse frames. `pixels` numbers the pixels that are being added; any other is −1."""

    offsets: Array
    pixels: Array
    counts: Array


@inlined
def _locate(
    pixels: Array, frames: PlacedFrames, frame: int, slab: GridSlab, places: Array, voxels: Array
) -> None:
    """Fill in each pixel's place, in voxels and folded, and the number of its voxel in its subset."""
    half, depth, first, last, below = slab
    lift = np.float32(below)
    fold_under = np.float32(-1e30 if below else 0)
    outside = (last - first) * 2 * half * depth
    middle = np.float32(half)
    level = np.float32(depth // 2)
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
        plane = np.int32(y + lift)
        voxel = ((plane - first) * 2 * half + np.int32(x + middle)) * depth + np.int32(z + level)
        inside = (first <= plane) & (plane < last) & (x * x + y * y + z * z < furthest)
        voxels[p] = voxel if inside else outside
    subsets = frames.subsets[frame]
    for p in range(len(voxels)):
        voxels[p] += np.uint32(subsets[np.uint32(frames.patches[p])]) * np.uint32(outside + 1)


@inlined
def _add_exposure(moments: Array, voxels: Array, places: Array, response: Array, scale: float) -> None:
    flat = moments.reshape(-1)
    for p in range(len(voxels)):
        prefetch(flat, 4 * np.int64(voxels[min(p + LOOK_AHEAD, len(voxels) - 1)]))
        exposure = response[p] * scale
        at = np.uint64(4) * voxels[p]  # unsigned, so that no negative index is checked for
        flat[at] += exposure
        flat[at + np.uint64(1)] += exposure * places[0, p]
        flat[at + np.uint64(2)] += exposure * places[1, p]
        flat[at + np.uint64(3)] += exposure * places[2, p]


@inlined
def _add_values(sums: Array, voxels: Array, values: Array, factor: float) -> None:
    for p in range(len(voxels)):
        sums[voxels[p]] += factor * values[p]


@compiled
def add_dense(
    pixels: Array,
    frames: PlacedFrames,
    response: Array,
    values: Array,
    background: Array | None,
    slab: GridSlab,
    sums: Sums,
) -> None:
    """`values` has a row for each frame. `response` and `background` have that, or one row for all."""
    places = np.empty_like(pixels)
    voxels = np.empty(pixels.shape[1], np.uint32)
    for frame in frames.order:
        weight = frames.weights[frame]
        _locate(pixels, frames, frame, slab, places, voxels)
        exposure = weight * frames.scales[frame]
        _add_exposure(sums.moments, voxels, places, response[frame % len(response)], exposure)
        _add_values(sums.signals[SIGNAL], voxels, values[frame], weight)
        if background is not None:
            stray = background[frame % len(background)]
            _add_values(sums.signals[BACKGROUND], voxels, stray, weight * frames.levels[frame])


@compiled
def add_sparse(
    pixels: Array,
    frames: PlacedFrames,
    response: Array,
    photons: Photons,
    background: Array | None,
    slab: GridSlab,
    sums: Sums,
) -> None:
    """`response` has one value for each pixel, and `background` is as for `add_dense`."""
    places = np.empty_like(pixels)
    voxels = np.empty(pixels.shape[1], np.uint32)
    signal = sums.signals[SIGNAL]
    for frame in frames.order:
        weight = frames.weights[frame]
        _locate(pixels, frames, frame, slab, places, voxels)
        _add_exposure(sums.moments, voxels, places, response, weight * frames.scales[frame])
        if background is not None:
            stray = background[frame % len(background)]
            _add_values(sums.signals[BACKGROUND], voxels, stray, weight * frames.levels[frame])
        for entry in range(photons.offsets[frame], photons.offsets[frame + 1]):
            if photons.pixels[entry] >= 0:
                signal[voxels[photons.pixels[entry]]] += weight * photons.counts[entry]
