"""Likely orientations for shots whose given one is wrong: a search of all rotations at low resolution."""

import math
from functools import cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.refinement.shots.frames import PixelFrames, Pixels
from speden_hpc.refinement.shots.kernels import SCORED
from speden_hpc.refinement.shots.reference import OVERSAMPLING, Reference

DEPTH = 4.5
"""In Shannon pixels: the search uses a ring of the detector this wide, from the beamstop outward."""
BINS_ACROSS = 1.5
"""Bins across a Shannon pixel."""
STEP = 0.65
"""In Shannon pixels at the ring's edge, between neighbouring rotations: within reach of Newton's method."""
MOST_ROTATIONS = 50_000
ROTATIONS_AT_ONCE = 5_000
CANDIDATES = 3
SHORT_LIST = 48
AMPLITUDE_ERROR = 0.2
"""Of a bin's relative amplitude, from the coarse grid and the reference, however many photons it has."""


def candidates(frames: PixelFrames, scales: Array, levels: Array, reference: Reference) -> Array:
    """(F, CANDIDATES, 3, 3): distinct rotations at which each frame's amplitudes fit the reference best."""
    pixels = frames.pixels
    edge = min(pixels.radii[0] + DEPTH, reference.radius)
    members, centres = _bins(pixels, edge)
    fitted = frames.folds[:, : len(members)] != SCORED
    counts, stray, due = (
        (values[:, : len(members)] * fitted) @ members
        for values in (frames.counts, frames.stray(levels), frames.signal(scales, pixels.radial_mean))
    )
    due = np.maximum(due, 1e-9)
    amplitudes = np.sqrt(np.maximum(counts - stray, 0) / due)
    weights = 1 / (AMPLITUDE_ERROR**2 + (due + stray) / (4 * due**2))
    mean = pixels.radial_mean[: len(members)] @ members / members.sum(0)
    quaternions, matrices = _even_rotations(min(MOST_ROTATIONS, round(8 * math.pi**2 * (edge / STEP) ** 3)))
    scores = np.empty((len(frames), len(matrices)), np.float32)
    tables = frames.halves % len(reference.splines)
    for table in np.unique(tables):
        rows = np.flatnonzero(tables == table)
        for first in range(0, len(matrices), ROTATIONS_AT_ONCE):
            some = slice(first, first + ROTATIONS_AT_ONCE)
            slices = _relative_amplitudes(reference.splines[table], centres, mean, matrices[some])
            scores[rows, some] = 2 * (weights * amplitudes)[rows] @ slices.T - weights[rows] @ (slices**2).T
    return matrices[_distinct_best(scores, quaternions, 2 * STEP / edge)].astype(float)


def _bins(pixels: Pixels, edge: float) -> tuple[Array, Array]:
    """Which of the first pixels are in which bin, as a matrix; and the bins' centres in table voxels."""
    vectors = pixels.vectors[:, : np.searchsorted(pixels.radii, edge, side="right") or 1].T
    bins = np.unique(np.rint(vectors[:, :2] * BINS_ACROSS) @ [1, 1 << 12], return_inverse=True)[1]
    members = (bins[:, None] == np.arange(bins.max() + 1)).astype(np.float32)
    return members, np.ascontiguousarray(OVERSAMPLING * vectors.T @ members / members.sum(0), np.float32)


@cache
def _even_rotations(count: int) -> tuple[Array, Array]:
    """A super-Fibonacci spiral (Alexa, 2022), as quaternions and as matrices."""
    steps = np.arange(max(count, SHORT_LIST + 1)) + 0.5
    inner, outer = np.sqrt(steps / len(steps)), np.sqrt(1 - steps / len(steps))
    alpha, beta = 2 * np.pi * steps / math.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    quaternions = np.c_[
        inner * np.sin(alpha), inner * np.cos(alpha), outer * np.sin(beta), outer * np.cos(beta)
    ]
    return quaternions, matrices_of(quaternions).astype(np.float32)


def _distinct_best(scores: Array, quaternions: Array, apart: float) -> Array:
    short = np.argpartition(scores, -SHORT_LIST, axis=1)[:, -SHORT_LIST:]
    left = np.take_along_axis(scores, short, 1)
    chosen = []
    for _ in range(CANDIDATES):
        chosen.append(short[np.arange(len(short)), left.argmax(1)])
        cosines = np.abs(np.einsum("fsi,fi->fs", quaternions[short], quaternions[chosen[-1]]))
        left[cosines > math.cos(apart / 2)] = -np.inf
    return np.stack(chosen, 1)


@compiled
def _relative_amplitudes(table: Array, centres: Array, mean: Array, matrices: Array) -> Array:
    """The spline's coefficients stand in for its values, at the nearest voxel."""
    side, flat = len(table), table.reshape(-1)
    middle = np.float32(side // 2 + 0.5)
    slices = np.empty((len(matrices), len(mean)), np.float32)
    voxels = np.empty(len(mean), np.uint32)
    for rotation in range(len(matrices)):
        m = matrices[rotation]
        for p in range(len(mean)):
            u, v, w = centres[0, p], centres[1, p], centres[2, p]
            i = np.int32(u * m[0, 0] + v * m[1, 0] + w * m[2, 0] + middle)
            j = np.int32(u * m[0, 1] + v * m[1, 1] + w * m[2, 1] + middle)
            k = np.int32(u * m[0, 2] + v * m[1, 2] + w * m[2, 2] + middle)
            voxels[p] = (i * side + j) * side + k
        for p in range(len(mean)):
            slices[rotation, p] = flat[voxels[p]]
        for p in range(len(mean)):
            slices[rotation, p] = np.sqrt(max(slices[rotation, p], np.float32(0)) / mean[p])
    return slices
