"""The size of a particle, from how far its autocorrelation extends."""

import numpy as np

from speden_hpc.diffraction.shots import Shots
from speden_hpc.reduction.autocorrelation import gridded_frames

MOST_SHOTS = 200
MOST_VALUES = 4_000_000
TAIL = 0.03
"""The autocorrelation is taken to end where its power in a ring falls to this share of the largest."""
NOISE_BEYOND = 0.9
"""Of the grid's half side. Further from the origin, the autocorrelation is taken to be noise."""
STANDARD_ERRORS = 3.0
"""Power within so many of the noise is none, and the peak must stand twice as high."""


def suggested_size(shots: Shots) -> float | None:
    """From the power of single frames' autocorrelations, which needs no orientations. None if unclear."""
    grid = gridded_frames(shots, min(MOST_SHOTS, max(1, MOST_VALUES // len(shots.detector.good))))
    if grid is None:
        return None
    window = grid.window()
    radial_mean = grid.radial_mean()[grid.rings]
    power = np.zeros(window.shape)
    for signal, exposure in zip(grid.signals, grid.exposures, strict=True):
        smooth = exposure * radial_mean * window
        fluence = np.sum(signal * window) / smooth.sum() if smooth.sum() > 0 else 0
        power += np.abs(np.fft.fftshift(np.fft.fft2(signal * window - fluence * smooth))) ** 2
    points = grid.ring_sums(np.ones(power.shape))
    total = grid.ring_sums(power)
    radii = np.arange(len(points))
    outer = radii > NOISE_BEYOND * grid.half
    floor = total[outer].sum() / points[outer].sum()
    excess = total - points * floor
    noise = STANDARD_ERRORS * np.sqrt(2 * points / len(grid.signals)) * floor
    peak = int(excess.argmax())
    ended = np.flatnonzero((excess < np.maximum(noise, TAIL * excess[peak])) & (radii > peak))
    return float(ended[0] * grid.voxel) if len(ended) and excess[peak] > 2 * noise[peak] else None
