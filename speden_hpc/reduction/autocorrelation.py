"""Frames on a square grid in s_x and s_y, from which their autocorrelations follow without orientations."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.from_frames import usable_pixels, weigh

LONGEST_SIDE = 512
"""Of the grid. Larger frames are cropped, which keeps the speckles and loses only resolution."""
SHORTEST_SIDE = 16
"""A smaller grid holds too few speckles to measure them."""
INNER_PIXELS = 400
"""So many, nearest to the beam, give the distance between pixels."""
FEWEST_PIXELS = 9


def pixel_step(shots: Shots) -> float | None:
    """The distance in s between neighbouring pixels near the beam; None for a list."""
    detector = shots.detector
    pixels = usable_pixels(detector, np.inf)
    if shots.layout == "list" or len(pixels) < FEWEST_PIXELS:
        return None
    vectors = detector.vectors[pixels]
    inner = vectors[np.argsort(np.einsum("ij,ij->i", vectors, vectors))[:INNER_PIXELS]]
    distances = np.linalg.norm(inner[:, None] - inner, axis=2)
    step = float(np.median(np.where(distances > 0, distances, np.inf).min(1)))
    return step if math.isfinite(step) else None


@dataclass(frozen=True)
class GriddedFrames:
    """Each array is (frames, side, side), with s = 0 in the middle of an odd side."""

    signals: Array
    exposures: Array
    """Zero where there is no value."""
    step: float
    offset: Array
    """(2,): how far the pixels near the beam lie from the grid's points, in steps."""

    @property
    def half(self) -> int:
        return self.signals.shape[1] // 2

    @property
    def voxel(self) -> float:
        """The length of a step in the autocorrelation."""
        return 1 / (self.signals.shape[1] * self.step)

    @property
    def rings(self) -> Array:
        """Each point's distance from the middle, in whole steps."""
        return np.rint(np.hypot(*(np.indices(self.signals.shape[1:]) - self.half))).astype(int)

    def ring_sums(self, values: Array) -> Array:
        return np.bincount(self.rings.ravel(), values.ravel())

    def radial_mean(self) -> Array:
        """For each ring, over all frames."""
        return self.ring_sums(self.signals.sum(0)) / np.maximum(self.ring_sums(self.exposures.sum(0)), 1e-30)

    def window(self) -> Array:
        """Divides by the radial mean, which sharpens the autocorrelation's edge, and fades out.

        Rings are weighted by how much of them is lit, so that empty ones add little noise.
        """
        level = self.radial_mean()
        measured = self.ring_sums((self.exposures > 0).sum(0))
        lit = self.ring_sums((self.signals > 0).sum(0)) / np.maximum(measured, 1)
        weights = np.divide(lit, level, out=np.zeros_like(lit), where=level > 0)
        return np.cos(np.pi / 2 * np.minimum(self.rings / self.half, 1)) * weights[self.rings]


def gridded_frames(shots: Shots, count: int) -> GriddedFrames | None:
    """The first `count` frames; None for data that are no frames, or too small."""
    step = pixel_step(shots)
    if step is None or shots.layout == "volume":
        return None
    places = shots.detector.vectors[shots.detector.good, :2] / step
    half = min(LONGEST_SIDE // 2, math.ceil(np.abs(places).max()))
    if 2 * half < SHORTEST_SIDE:
        return None
    side = 2 * half + 1

    def nearest(steps: Array) -> Array:
        return np.floor(steps + 0.4999)  # not 0.5, so that pixels half-way between points all go one way

    signals = []
    exposures = []
    for batch in shots.batches(0, min(shots.count, count)):
        pixels = usable_pixels(batch.detector, half * step)
        intensity, weight, exposure = weigh(batch, shots.quantity, pixels, slice(0, len(batch)))
        exposure = exposure * (weight > 0)
        indices = nearest(batch.detector.vectors[pixels, :2] / step).astype(int) + half
        cells = indices.clip(0, side - 1) @ [side, 1]
        signals += [np.bincount(cells, row, side**2) for row in intensity * exposure]
        exposures += [np.bincount(cells, row, side**2) for row in exposure]
    inner = places[np.argsort((places**2).sum(1))[:INNER_PIXELS]]
    offset = np.median(inner - nearest(inner), axis=0)
    shape = (-1, side, side)
    return GriddedFrames(np.reshape(signals, shape), np.reshape(exposures, shape), step, offset)
