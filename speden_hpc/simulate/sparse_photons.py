"""Poisson counts of weak shots, without computing the pixels that stay dark.

Candidate photons are drawn under a ceiling that no orientation exceeds, and each is kept with the
ratio of the true intensity to that ceiling. The kept ones are Poisson with the true mean.
"""

import math
from collections.abc import Callable

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import SparseFrames

STEPS_PER_SHANNON_VOXEL = 6
HEADROOM = 1.25
"""No point is further than 0.87 steps from a sample. Over that distance the transform of a particle
of this size falls from a peak by no more than the cosine of 0.87π/6, or its square by 1/1.24."""
PROBE_BATCH = 1 << 18

Intensity = Callable[[Array], Array]


def probes_needed(size: float, s_max: float) -> float:
    """How many intensities `ceiling` computes."""
    return 2 / 3 * math.pi * (STEPS_PER_SHANNON_VOXEL * size * s_max) ** 3


def ceiling(intensity: Intensity, size: float, lengths: Array) -> Array:
    """For each |s| in `lengths`, a bound on the intensity in all directions."""
    steps = math.ceil(STEPS_PER_SHANNON_VOXEL * size * lengths.max()) + 1
    highest = np.zeros(steps + 1)
    for shell in range(steps + 1):
        count = math.ceil(2 * math.pi * shell**2) + 16
        for first in range(0, count, PROBE_BATCH):
            directions = _spiral(np.arange(first, min(first + PROBE_BATCH, count)), count)
            highest[shell] = max(
                highest[shell], intensity(directions * (lengths.max() * shell / steps)).max()
            )
    inner = np.minimum((lengths / (lengths.max() or 1) * steps).astype(int), steps - 1)
    return HEADROOM * np.maximum(highest[inner], highest[inner + 1])


def _spiral(indices: Array, count: int) -> Array:
    """Some of `count` even directions over a hemisphere; Friedel's law gives the other."""
    height = (indices + 0.5) / count
    azimuth = indices * math.pi * (3 - math.sqrt(5))
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(azimuth), across * np.sin(azimuth), height])


def thinned(
    rng: np.random.Generator,
    intensity: Intensity,
    vectors: Array,
    ceilings: Array,
    exposures: Array,
    rotations: Array,
    fluences: Array,
) -> SparseFrames:
    """Pixel p of frame f has the mean fluences[f] · exposures[p] · intensity(vectors[p] @ rotations[f])."""
    candidates = rng.poisson(fluences.sum() * exposures * ceilings)
    pixels = np.repeat(np.arange(len(vectors)), candidates)
    frames = rng.permutation(
        np.repeat(np.arange(len(fluences)), rng.multinomial(len(pixels), fluences / fluences.sum()))
    )
    s = np.einsum("mi,mij->mj", vectors.take(pixels, 0), rotations.take(frames, 0))
    kept = rng.random(len(pixels)) * ceilings[pixels] < intensity(s)
    hits, counts = np.unique(frames[kept] * len(vectors) + pixels[kept], return_counts=True)
    offsets = np.searchsorted(hits, np.arange(len(fluences) + 1) * len(vectors))
    return SparseFrames(offsets, (hits % len(vectors)).astype(np.int32), counts.astype(np.float32))
