"""Some pixels of all the frames of a series, in memory."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Detector, Shots
from speden_hpc.observations.from_frames import dense_values, known_scales, usable_pixels
from speden_hpc.observations.observations import Subset
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.split import Split
from speden_hpc.tilts.series import given_background

MARGIN = 0.5
"""Shannon pixels by which the centre may still move."""


def pixels_in_reach(detector: Detector, about: Provenance, shift: Array) -> Array:
    """All that a corrected centre may bring within the resolution. Each of them needs a background."""
    return usable_pixels(detector, about.s_max + float(np.linalg.norm(shift)) + MARGIN / about.size)


@dataclass(frozen=True)
class Frames:
    """The arrays are (frames, pixels), in single precision."""

    pixels: Array
    values: Array
    """With zero where there is none."""
    background: Array
    """That which the input gives."""
    subsets: Array
    scales: Array
    """(frames,): those that the input gives."""

    @classmethod
    def read(cls, shots: Shots, pixels: Array, split: Split) -> "Frames":
        """`shots` are as the input states them. Nothing is communicated."""
        values, background = np.zeros((2, shots.count, len(pixels)), np.float32)
        scales = np.ones(shots.count)
        for batch in shots.batches(0, shots.count):
            rows = slice(batch.first, batch.first + len(batch))
            values[rows] = dense_values(batch, pixels, slice(0, len(batch)))
            background[rows], scales[rows] = given_background(batch)[:, pixels], known_scales(batch)
        patches, places = split.patches(shots.detector.vectors[pixels] + split.shift)
        subsets = split.subsets(np.arange(shots.count), places)[:, patches]
        subsets[np.isnan(values)] = Subset.UNUSED
        return cls(pixels, np.nan_to_num(values), background, subsets, scales)

    @property
    def are_fitted(self) -> Array:
        return self.subsets < Subset.FREE
