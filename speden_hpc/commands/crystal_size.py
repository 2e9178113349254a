"""The size of a crystal, from how far the autocorrelation of its Bragg scan extends."""

import numpy as np

from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.from_frames import usable_pixels, weigh
from speden_hpc.reduction.autocorrelation import pixel_step

SIDE = 64
"""Of the autocorrelation's grid, which spans the field of view of the detector's pixels."""
TAIL = 0.04
"""Of its maximum. Errors of the brightest pixels spread streaks of half as much through measured ones."""
SHARE_AT_TAIL = 0.83
"""Of its diameter: where a ball's autocorrelation falls so far."""


def suggested_crystal_size(shots: Shots) -> float | None:
    """None if the autocorrelation does not end within the field of view."""
    import finufft
    from scipy import ndimage

    if (step := pixel_step(shots)) is None:
        return None
    voxel = 1 / (step * SIDE)
    s_max = min(shots.reach, 0.5 / voxel)
    places = []
    signals = []
    for batch in shots.batches(0, shots.count):
        pixels = usable_pixels(batch.detector, s_max)
        vectors = batch.detector.vectors[pixels]
        fading = np.cos(np.pi / 2 * np.linalg.norm(vectors, axis=1) / s_max) ** 2
        places.append(2 * np.pi * voxel * vectors)
        signals.append(weigh(batch, shots.quantity, pixels, slice(0, 1))[0][0] * fading + 0j)
    x, y, z = np.ascontiguousarray(np.concatenate(places).T)
    overlap = np.abs(finufft.nufft3d1(x, y, z, np.concatenate(signals), (SIDE,) * 3, eps=1e-4, nthreads=1))
    labels = ndimage.label(overlap > TAIL * overlap.max())[0]
    offsets = np.argwhere(labels == labels[(SIDE // 2,) * 3]) - SIDE // 2
    if np.abs(offsets).max() >= SIDE // 2 - 1:
        return None
    return float(np.linalg.norm(offsets, axis=1).max() * voxel / SHARE_AT_TAIL)
