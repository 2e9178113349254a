"""Whether the data break Friedel's law, asked before merging hides it.

Noise makes I(s) and I(−s) differ too, but not alike in two halves of the data. So the measure is the
covariance of the halves' differences, beside that of their sums: crystallography's anomalous correlation.
"""

from collections.abc import Iterator

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.from_frames import usable_pixels, weigh

RADIUS = 6
"""In Shannon voxels: this far out most shots cross, and most photons fall."""
MOST_VALUES = 100_000
MOST_SHOTS = 500
OVERSAMPLING = {"frames": 2, "volume": 1, "list": 1}
"""Voxels across a Shannon voxel. In one pattern, the Ewald sphere's curvature alone breaks the law."""
LEAST_SHARE = {"frames": 0.05, "volume": 0.2, "list": 0.2}
"""Of the speckle's variance. On a grid, a centre that is off by a fraction of a pixel gives some too."""
STANDARD_ERRORS = 5.0


def friedel_warnings(shots: Shots, size: float, s_max: float) -> list[str]:
    """It does not communicate."""
    if shots.layout not in OVERSAMPLING:
        return []
    parts = list(_sample(shots, min(s_max, RADIUS / size)))
    if not parts:
        return []
    vectors, intensity, weight, halves = (np.concatenate(column) for column in zip(*parts, strict=True))
    means = _voxel_means(vectors * size, intensity, weight, halves, OVERSAMPLING[shots.layout])
    mates = means[:, ::-1]
    complete = np.isfinite(means + mates).all(0) & (np.arange(means.shape[1]) > means.shape[1] // 2)
    unlike, alike = ((means + sign * mates)[:, complete].prod(0) for sign in (-1, 1))
    whole = unlike.sum() + alike.sum()
    error = np.sqrt(np.sum(unlike**2))
    if not (whole > 0 and unlike.sum() > max(LEAST_SHARE[shots.layout] * whole, STANDARD_ERRORS * error)):
        return []
    share = min(unlike.sum() / whole, 0.5)  # what wholly unrelated mates give
    return [
        f"The data in {shots.name} break Friedel's law: {100 * share:.0f} % of the speckle's variance lies "
        "between s and −s.\nIf the particle absorbs or is strained, give --density complex. Otherwise check "
        "the beam's centre and the background."
    ]


def _sample(shots: Shots, s_max: float) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Vectors, intensities, weights and halves. Frames are halved by shot, and a volume by voxel."""
    are_frames = shots.layout == "frames"
    count = shots.count
    if are_frames:
        count = min(
            count, MOST_SHOTS, max(8, MOST_VALUES // max(1, len(usable_pixels(shots.detector, s_max))))
        )
    for batch in shots.batches(0, count):
        pixels = usable_pixels(batch.detector, s_max)
        pixels = pixels[:: max(1, len(pixels) * count // MOST_VALUES)]
        if not len(pixels):
            continue
        intensity, weight, _ = weigh(batch, shots.quantity, pixels, slice(0, len(batch)))
        if are_frames:
            halves = np.repeat(batch.first + np.arange(len(batch)), len(pixels)) % 2
        else:
            halves = (2 * uniform(key_of(batch.first), np.arange(weight.size))).astype(int)
        vectors = batch.detector.vectors[pixels] @ batch.rotations
        yield vectors.reshape(-1, 3), intensity.ravel(), (weight > 0).ravel(), halves


def _voxel_means(vectors: Array, intensity: Array, weight: Array, halves: Array, oversampling: int) -> Array:
    """(2, voxels): each half's amplitude over the radial mean, less 1; NaN where it has no value.

    `vectors` are in Shannon voxels. Reversing the voxels' order inverts s.
    """
    amplitude = np.sqrt(np.maximum(intensity, 0)) * weight
    ring = (4 * np.linalg.norm(vectors, axis=1)).astype(int)
    half = RADIUS * oversampling + 1
    side = 2 * half + 1
    voxels = (np.rint(vectors * oversampling).astype(int) + half) @ np.array([side**2, side, 1])
    with np.errstate(all="ignore"):
        ratio = amplitude / (np.bincount(ring, amplitude) / np.bincount(ring, weight))[ring]
        sums, counts = (np.bincount(voxels + halves * side**3, each, 2 * side**3) for each in (ratio, weight))
        return (sums / counts - 1).reshape(2, -1)
