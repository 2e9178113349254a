"""The size of a particle, from how far its autocorrelation reaches."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.from_frames import usable_pixels, weigh

MOST_SHOTS = 200
MOST_READINGS = 4_000_000
MOST_SIDE = 512
TAIL = 0.03
"""The autocorrelation is taken to end where its power in a ring falls to this share of the largest."""


def pixel_step(shots: Shots) -> float | None:
    """The distance in s between neighbouring pixels near the beam; None for a list."""
    detector = shots.detector
    pixels = usable_pixels(detector, np.inf)
    if shots.layout == "list" or len(pixels) < 9:
        return None
    vectors = detector.vectors[pixels]
    inner = vectors[np.argsort(np.einsum("ij,ij->i", vectors, vectors))[:400]]
    distances = np.linalg.norm(inner[:, None] - inner, axis=2)
    return float(np.median(np.where(distances > 0, distances, np.inf).min(1)))


def suggested_size(shots: Shots) -> float | None:
    """From the power of single frames' autocorrelations, so that it needs no orientations. None if unclear.

    Each frame is divided by the radial mean first, which sharpens the autocorrelation's edge and makes
    the noise flat; far from the origin, what is left is that noise.
    """
    step = pixel_step(shots)
    if step is None or not math.isfinite(step) or shots.layout == "volume":
        return None
    half = min(
        MOST_SIDE // 2, math.ceil(np.abs(shots.detector.vectors[shots.detector.good, :2]).max() / step)
    )
    images, weights = _gridded(shots, step, half)
    if half < 8 or not len(images):
        return None
    ring = np.rint(np.hypot(*(np.indices(images.shape[1:]) - half))).astype(int)
    level = np.bincount(ring.ravel(), images.sum(0).ravel()) / np.maximum(
        np.bincount(ring.ravel(), weights.sum(0).ravel()), 1e-30
    )
    lit = np.bincount(ring.ravel(), (images > 0).sum(0).ravel()) / np.maximum(
        np.bincount(ring.ravel(), (weights > 0).sum(0).ravel()), 1
    )
    # Rings are weighted by how much of them is lit, so that empty ones add little noise.
    window = (
        np.cos(np.pi / 2 * np.minimum(ring / half, 1))
        * np.divide(lit, level, out=np.zeros_like(lit), where=level > 0)[ring]
    )
    power = np.zeros(ring.shape)
    for image, weight in zip(images, weights, strict=True):
        plain = weight * level[ring] * window
        scaled = plain * (np.sum(image * window) / plain.sum() if plain.sum() > 0 else 0)
        power += np.abs(np.fft.fftshift(np.fft.fft2(image * window - scaled))) ** 2
    count, total = (np.bincount(ring.ravel(), values) for values in (None, power.ravel()))
    outer = np.arange(len(count)) > 0.9 * half
    excess = total - count * total[outer].sum() / count[outer].sum()
    if not excess.max() > 0:
        return None
    peak = int(excess.argmax())
    noise = 3 * np.sqrt(2 * count / len(images)) * total[outer].sum() / count[outer].sum()
    ended = np.flatnonzero((excess < np.maximum(noise, TAIL * excess[peak])) & (np.arange(len(count)) > peak))
    return (
        float(ended[0] / ((2 * half + 1) * step)) if len(ended) and excess[peak] > 2 * noise[peak] else None
    )


def _gridded(shots: Shots, step: float, half: int) -> tuple[Array, Array]:
    """Signal and weight of the first frames, on a square grid in s_x and s_y."""
    side, images, weights = 2 * half + 1, [], []
    for batch in shots.batches(
        0, min(shots.count, MOST_SHOTS, max(1, MOST_READINGS // len(shots.detector.good)))
    ):
        pixels = usable_pixels(batch.detector, half * step)
        intensity, weight, exposure = weigh(batch, shots.quantity, pixels, slice(0, len(batch)))
        present = weight > 0
        cells = np.floor(batch.detector.vectors[pixels, :2] / step + half + 0.4999).astype(int).clip(
            0, side - 1
        ) @ [side, 1]
        images += [np.bincount(cells, row, side**2) for row in intensity * exposure * present]
        weights += [np.bincount(cells, row, side**2) for row in exposure * present]
    return np.reshape(images, (-1, side, side)), np.reshape(weights, (-1, side, side))
