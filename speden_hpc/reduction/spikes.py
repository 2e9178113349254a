"""Single pixels that no speckle can explain, as from a cosmic ray or a flickering pixel.

A pattern is band-limited, so a pixel cannot outshine all its neighbours. Even with only one pixel to a
speckle, chance makes one ten times as bright as its eight neighbours together once in 2 × 10⁸ pixels.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Detector, Shots, SparseFrames

FEWEST_PHOTONS = 30
"""A fainter spike does little harm, and might be noise."""
OVER_NEIGHBOURS = 80.0
"""Times their mean."""
FEWEST_NEIGHBOURS = 5
STEPS = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column])


def without_spikes(shots: Shots) -> Shots:
    """For frames of photon counts. A spike becomes the mean of its neighbours."""
    if shots.layout != "frames" or shots.quantity != "counts":
        return shots

    def batches(start: int, stop: int) -> Iterator[Batch]:
        return (_despiked(batch) for batch in shots.batches(start, stop))

    return replace(shots, batches=batches)


def _despiked(batch: Batch) -> Batch:
    stored, detector = batch.frames, batch.detector
    values = stored.counts if isinstance(stored, SparseFrames) else stored.reshape(-1)
    entries = np.flatnonzero(values > FEWEST_PHOTONS)
    if detector.picture is None or not len(entries):
        return batch
    width = len(detector.good)
    if isinstance(stored, SparseFrames):
        frames, pixels = np.searchsorted(stored.offsets, entries, side="right") - 1, stored.pixels[entries]
    else:
        frames, pixels = np.divmod(entries, width)
    neighbours = _neighbours(detector, pixels)
    around = np.where(neighbours >= 0, _values_at(batch, frames[:, None] * width + neighbours), np.nan)
    count = np.isfinite(around).sum(1)
    mean = np.nansum(around, 1) / np.maximum(count, 1)
    spikes = (count >= FEWEST_NEIGHBOURS) & (values[entries] > FEWEST_PHOTONS + OVER_NEIGHBOURS * mean)
    if not spikes.any():
        return batch
    values = values.copy()
    values[entries[spikes]] = np.rint(mean[spikes])
    if isinstance(stored, SparseFrames):
        return replace(batch, frames=replace(stored, counts=values))
    return replace(batch, frames=values.reshape(stored.shape))


def _neighbours(detector: Detector, pixels: Array) -> Array:
    """(pixels, 8): the numbers of the good pixels round each, or −1."""
    assert detector.picture is not None
    image = np.full(detector.picture.max(0) + 3, -1, np.int32)
    good = np.flatnonzero(detector.good)
    image[tuple(detector.picture[good].T + 1)] = good
    places = detector.picture[pixels][:, None] + 1 + STEPS
    return image[places[..., 0], places[..., 1]]


def _values_at(batch: Batch, places: Array) -> Array:
    """`places` counts pixels through all frames."""
    stored = batch.frames
    if not isinstance(stored, SparseFrames):
        return stored.reshape(-1)[places]
    keys = (
        np.repeat(np.arange(len(batch)), np.diff(stored.offsets)) * len(batch.detector.good) + stored.pixels
    )
    order = np.argsort(keys, kind="stable")
    running = np.r_[0, np.cumsum(stored.counts[order], dtype=float)]
    first, last = (np.searchsorted(keys[order], places, side=side) for side in ("left", "right"))
    return running[last] - running[first]
