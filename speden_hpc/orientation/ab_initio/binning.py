"""Frames on one working detector, whose pixels are binned to the sampling that orienting needs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Detector, Shots, SparseFrames
from speden_hpc.observations.from_frames import dense_values, parts_of, usable_pixels

BINS_PER_SHANNON_PIXEL = 3.0
"""Intensities need two. Pixels that are coarser than this are kept as they are."""


@dataclass(frozen=True)
class Bins:
    """P bins in order of |s|, so that the first so many are the data to a lower resolution."""

    vectors: Array
    """(P, 3) float32: s times the particle's size, which makes a Shannon pixel 1 wide."""
    radii: Array
    """(P,): the length of each vector."""
    exposure: Array
    """(P,) float32: the summed response of the first detector's pixels."""
    width: float
    """The usual distance between neighbouring bins."""

    def within(self, radius: float) -> int:
        """How many bins lie within `radius`."""
        return int(np.searchsorted(self.radii, radius, "right"))


@dataclass(frozen=True)
class BinnedFrames:
    """F binned shots."""

    shots: Array
    """(F,): their numbers."""
    counts: Array
    """(F, P) float32, in photons."""
    exposures: Array
    """(F, P) float32: the summed response of the pixels that were read. Equal rows share their memory."""

    def __len__(self) -> int:
        return len(self.shots)

    def take(self, rows: Array | slice, bins: int) -> "BinnedFrames":
        """Some of the shots, in their first `bins` bins."""
        counts = self.counts[rows, :bins]
        if self.exposures.strides[0] == 0 and len(self):
            return BinnedFrames(
                self.shots[rows], counts, np.broadcast_to(self.exposures[0, :bins], counts.shape)
            )
        return BinnedFrames(self.shots[rows], counts, self.exposures[rows, :bins])


def joined(parts: list[BinnedFrames], bins: int) -> BinnedFrames:
    if not parts:
        return BinnedFrames(
            np.zeros(0, int), np.zeros((0, bins), np.float32), np.zeros((0, bins), np.float32)
        )
    counts = np.concatenate([part.counts for part in parts])
    first = parts[0].exposures[0]
    if all(part.exposures.strides[0] == 0 and np.array_equal(part.exposures[0], first) for part in parts):
        exposures = np.broadcast_to(first, counts.shape)
    else:
        exposures = np.concatenate([part.exposures for part in parts])
    return BinnedFrames(np.concatenate([part.shots for part in parts]), counts, exposures)


class BinnedShots:
    """Reads shots into the bins of their first detector. Nothing is communicated."""

    def __init__(self, shots: Shots, size: float, s_max: float, photon: float) -> None:
        """`photon` is what one photon reads as in an intensity."""
        self.shots = shots
        self._size = size
        self._s_max = s_max
        self._photon = photon
        self.bins, labels = _bins_of(shots.detector, size, s_max)
        self._labelled = shots.detector, labels
        self.labels = labels
        """The bin of each pixel of the first detector; −1 for none."""

    def read(self, start: int, stop: int) -> Iterator[BinnedFrames]:
        if start >= stop:
            return
        for batch in self.shots.batches(start, stop):
            labels = self._labels_of(batch.detector)
            for rows in parts_of(batch, len(labels)):
                yield self._binned(batch, rows, labels)

    def known_background(self) -> Array:
        """(P,): the background that came with the data, in photons."""
        known = self.shots.detector.background
        if known is None:
            return np.zeros(len(self.bins.radii))
        used = self.labels >= 0
        return np.bincount(self.labels[used], known[used]) / self._photon

    def on_pixels(self, background: Array) -> Array:
        """Share a background by bin among the first detector's pixels, in the units of the data."""
        detector = self.shots.detector
        used = self.labels >= 0
        labels = self.labels[used]
        response = detector.response[used]
        values = np.zeros(len(used)) if detector.background is None else detector.background.astype(float)
        added = (background - self.known_background()) * self._photon / np.bincount(labels, response)
        values[used] = np.maximum(values[used] + added[labels] * response, 0)
        return values

    def _labels_of(self, detector: Detector) -> Array:
        """Each pixel of another detector goes to the nearest bin, if there is one close by."""
        if detector is not self._labelled[0]:
            from scipy.spatial import cKDTree

            pixels = usable_pixels(detector, self._s_max)
            distance, nearest = cKDTree(self.bins.vectors).query(detector.vectors[pixels] * self._size)
            labels = np.full(len(detector.good), -1)
            labels[pixels] = np.where(distance <= self.bins.width, nearest, -1)
            self._labelled = detector, labels
        return self._labelled[1]

    def _binned(self, batch: Batch, rows: slice, labels: Array) -> BinnedFrames:
        count = len(self.bins.radii)
        pixels = np.flatnonzero(labels >= 0)
        response = batch.detector.response[pixels]
        shots = np.arange(rows.start, rows.stop) + batch.first
        exposure = np.bincount(labels[pixels], response, count).astype(np.float32)
        exposures = np.broadcast_to(exposure, (len(shots), count))
        if isinstance(batch.frames, SparseFrames):
            offsets = batch.frames.offsets[rows.start : rows.stop + 1]
            entries = slice(offsets[0], offsets[-1])
            places = labels[batch.frames.pixels[entries]]
            starts = np.repeat(np.arange(len(shots)) * count, np.diff(offsets))
            used = places >= 0
            counts = np.bincount((starts + places)[used], batch.frames.counts[entries][used], exposures.size)
        else:
            values = dense_values(batch, pixels, rows).astype(float)
            if self.shots.quantity == "amplitude":
                values *= np.abs(values)
            places = (np.arange(len(shots))[:, None] * count + labels[pixels]).ravel()
            read = ~np.isnan(values)
            counts = np.bincount(places, np.where(read, values, 0).ravel(), exposures.size)
            if not read.all():
                summed = np.bincount(places, (read * response).ravel(), exposures.size)
                exposures = summed.reshape(-1, count).astype(np.float32)
        return BinnedFrames(shots, (counts / self._photon).reshape(-1, count).astype(np.float32), exposures)


def _bins_of(detector: Detector, size: float, s_max: float) -> tuple[Bins, Array]:
    """The bins, and the bin of each pixel."""
    pixels = usable_pixels(detector, s_max)
    vectors = detector.vectors[pixels] * size
    response = detector.response[pixels]
    squares = np.floor(vectors[:, :2] * BINS_PER_SHANNON_PIXEL).astype(np.int64)
    _, members = np.unique(squares[:, 0] * (1 << 32) + squares[:, 1], return_inverse=True)
    sums = np.stack([np.bincount(members, response * column) for column in vectors.T], axis=1)
    exposure = np.bincount(members, response)
    centres = sums / exposure[:, None]
    radii = np.linalg.norm(centres, axis=1)
    order = np.argsort(radii, kind="stable")
    labels = np.full(len(detector.good), -1)
    labels[pixels] = np.argsort(order)[members]
    centres = centres[order]
    bins = Bins(centres.astype(np.float32), radii[order], exposure[order].astype(np.float32), _width(centres))
    return bins, labels


def _width(centres: Array) -> float:
    from scipy.spatial import cKDTree

    distances = cKDTree(centres).query(centres, k=2)[0][:, 1]
    return max(float(np.median(distances)), 1 / BINS_PER_SHANNON_PIXEL)
