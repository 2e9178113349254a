"""Pixels gathered in cells: squares in s, or sectors of rings about the beam."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.diffraction.shots import Detector, SparseFrames
from speden_hpc.diffraction.sparse import joined_frames

RING_GROWTH = 1 / 12
"""A ring is so much of its radius wide, and at least a pixel. Its cells are about square."""


@dataclass(frozen=True, eq=False)
class Cells:
    labels: Array
    """Each pixel's cell, or −1."""
    keys: Array
    """(C, 2) integers: each cell's place, as its maker counts them."""
    response: Array
    """Of each pixel."""

    @classmethod
    def of(cls, detector: Detector, keys: Array, is_used: Array) -> "Cells":
        """`keys` has a row for each pixel."""
        used = np.flatnonzero(is_used)
        own = keys[used].astype(np.int64)
        low = own.min(0, initial=0)
        width = own[:, 1].max(initial=0) - low[1] + 1
        flat = (own - low) @ [width, 1]
        is_filled = np.bincount(flat) > 0
        labels = np.full(len(keys), -1, np.int32)
        labels[used] = np.cumsum(is_filled)[flat] - 1
        places = np.stack(np.divmod(np.flatnonzero(is_filled), width), axis=1) + low
        return cls(labels, places, detector.response.astype(float))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def exposure(self) -> Array:
        return self.totals(self.response)

    def totals(self, values: Array) -> Array:
        """Of one value for each pixel."""
        return np.bincount(self.labels + 1, values, len(self) + 1)[1:]

    def means(self, values: Array) -> Array:
        return self.totals(values * self.response) / self.exposure

    def sums(self, frames: SparseFrames) -> Array:
        """(F, C). A cell that lacks a few pixels is made up for them, and one that lacks most is NaN."""
        listed = frames.offsets.astype(np.int64), frames.pixels.astype(np.int32, copy=False), frames.counts
        return _sums(*listed, self.labels, self.response, self.exposure)

    def listed(self, frames: SparseFrames) -> SparseFrames:
        """The same, as lists of the cells that are not zero."""
        count, step, parts = len(frames.offsets) - 1, 1 + (1 << 20) // len(self), []
        for first in range(0, count, step):
            sums = self.sums(replace(frames, offsets=frames.offsets[first : first + step + 1]))
            places = np.flatnonzero(sums != 0)
            offsets = np.searchsorted(places, np.arange(len(sums) + 1) * len(self))
            parts.append(SparseFrames(offsets, (places % len(self)).astype(np.int32), sums.ravel()[places]))
        return joined_frames(parts)


def pixel_spacing(detector: Detector) -> float:
    """In s, near the beam: the median distance to the nearest other pixel."""
    squares = np.einsum("ij,ij->i", detector.vectors, detector.vectors)
    inner = detector.vectors[np.argpartition(squares, min(400, len(squares) - 1))[:400], :2]
    distances = np.linalg.norm(inner[:, None] - inner, axis=2)
    return float(np.median(np.where(distances > 0, distances, np.inf).min(1)))


def radii_of(detector: Detector) -> Array:
    return np.hypot(*detector.vectors[:, :2].T)


def squares(detector: Detector, pixel: float, side: int, radius: float = np.inf) -> Cells:
    """Of `side` pixels, within a radius in s. The keys count them along s_x and s_y from the beam."""
    places, radii = detector.vectors[:, :2] / pixel, radii_of(detector)
    # The edges run between the pixels that are near the beam.
    weights = 1 / (1 + radii / pixel) ** 3
    offset = np.angle(weights @ np.exp(2j * np.pi * places)) / (2 * np.pi)
    keys = (np.rint(places - offset).astype(np.int64) + side // 2) // side
    return Cells.of(detector, keys, radii <= radius)


def sectors(detector: Detector, pixel: float) -> tuple[Cells, Array]:
    """The keys are the ring, and the sector in it. Also returns how many sectors each ring has."""
    radii = radii_of(detector) / pixel
    edges = [0.0]
    while edges[-1] <= radii.max():
        edges.append(edges[-1] + max(1.5, RING_GROWTH * edges[-1]))
    counts = 2 * np.ceil(np.pi * np.array(edges[1:]) / np.diff(edges)).astype(int)
    rings = np.searchsorted(edges, radii, "right") - 1
    turns = np.arctan2(detector.vectors[:, 1], detector.vectors[:, 0]) / (2 * np.pi) % 1
    keys = np.c_[rings, (turns * counts[rings]).astype(int) % counts[rings]]
    return Cells.of(detector, keys, np.ones(len(radii), bool)), counts


@compiled
def _sums(
    offsets: Array, pixels: Array, counts: Array, labels: Array, response: Array, exposure: Array
) -> Array:
    sums, missing = np.zeros((len(offsets) - 1, len(exposure)), np.float32), np.zeros(len(exposure))
    for frame, row in enumerate(sums):
        is_whole = True
        for entry in range(offsets[frame], offsets[frame + 1]):
            cell = labels[pixels[entry]]
            if cell >= 0 and np.isnan(counts[entry]):
                missing[cell] += response[pixels[entry]]
                is_whole = False
            elif cell >= 0:
                row[cell] += counts[entry]
        for cell in range(0 if is_whole else len(row)):
            share = 1 - missing[cell] / exposure[cell]
            row[cell], missing[cell] = row[cell] / share if share > 0.5 else np.nan, 0
    return sums
