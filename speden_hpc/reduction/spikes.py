"""Single pixels that no speckle can explain, as from a cosmic ray or a flickering pixel.

A pattern is band-limited, so a pixel cannot outshine all its neighbours. Even with only one pixel to a
speckle, chance makes one ten times as bright as its eight neighbours together once in 2 × 10⁸ pixels.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.diffraction.shots import Batch, Detector, Shots, SparseFrames

FEWEST_PHOTONS = 30
"""A fainter spike does little harm, and might be noise."""
OVER_NEIGHBOURS = 80.0
"""Times their mean."""
FEWEST_NEIGHBOURS = 5


def without_spikes(shots: Shots) -> Shots:
    """For frames of photon counts. A spike becomes the mean of its neighbours."""
    if shots.layout != "frames" or shots.quantity != "counts":
        return shots

    drawn: list[tuple[Detector, Array]] = []

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for batch in shots.batches(start, stop):
            if batch.detector.picture is None:
                yield batch
                continue
            if not drawn or drawn[0][0] is not batch.detector:
                drawn[:] = [(batch.detector, _pixel_numbers(batch.detector.picture, batch.detector.good))]
            yield _despiked(batch, batch.detector.picture, drawn[0][1])

    return replace(shots, batches=batches)


def _pixel_numbers(picture: Array, good: Array) -> Array:
    """An image of the good pixels' numbers, with −1 elsewhere and in a border."""
    image = np.full(picture.max(0) + 3, -1, np.int32)
    image[tuple(picture[good].T + 1)] = np.flatnonzero(good)
    return image


def _despiked(batch: Batch, picture: Array, image: Array) -> Batch:
    stored, width = batch.frames, len(picture)
    values = stored.counts if isinstance(stored, SparseFrames) else stored.reshape(-1)
    if not len(entries := np.flatnonzero(values > FEWEST_PHOTONS)):
        return batch
    if isinstance(stored, SparseFrames):
        means = _around_listed(stored.offsets, stored.pixels, stored.counts, entries, picture, image)
    else:
        means = _around(stored, entries // width, entries % width, picture, image)
    if not (is_spike := values[entries] > FEWEST_PHOTONS + OVER_NEIGHBOURS * means).any():
        return batch
    values = values.copy()
    values[entries[is_spike]] = np.rint(means[is_spike])
    if isinstance(stored, SparseFrames):
        return replace(batch, frames=replace(stored, counts=values))
    return replace(batch, frames=values.reshape(stored.shape))


@inlined
def _neighbours_mean(frame: Array, pixel: int, picture: Array, image: Array) -> float:
    """Infinite if they are too few."""
    total, count = 0.0, 0
    for step in range(9):
        other = image[picture[pixel, 0] + step // 3, picture[pixel, 1] + step % 3]
        if step != 4 and other >= 0 and not np.isnan(frame[other]):
            total, count = total + frame[other], count + 1
    return total / count if count >= FEWEST_NEIGHBOURS else np.inf


@compiled
def _around(frames: Array, rows: Array, pixels: Array, picture: Array, image: Array) -> Array:
    means = np.empty(len(rows))
    for k in range(len(rows)):
        means[k] = _neighbours_mean(frames[rows[k]], pixels[k], picture, image)
    return means


@compiled
def _around_listed(
    offsets: Array, pixels: Array, counts: Array, entries: Array, picture: Array, image: Array
) -> Array:
    means, frame, k = np.empty(len(entries)), np.zeros(len(picture), np.float32), 0
    for row in range(len(offsets) - 1):
        if k == len(entries) or entries[k] >= offsets[row + 1]:
            continue
        for entry in range(offsets[row], offsets[row + 1]):
            frame[pixels[entry]] += counts[entry]
        while k < len(entries) and entries[k] < offsets[row + 1]:
            means[k] = _neighbours_mean(frame, pixels[entries[k]], picture, image)
            k += 1
        for entry in range(offsets[row], offsets[row + 1]):
            frame[pixels[entry]] = 0
    return means
