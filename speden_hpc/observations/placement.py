"""Where the pixels of some frames lie in the particle's frame, and how much they count."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch

UNUSED = 255
"""In place of a subset: the frame is left out."""


@dataclass(frozen=True)
class Placement:
    """For the F frames of one batch. A pixel at s samples the particle at s @ matrix + offset."""

    matrices: Array
    """(F, 3, 3): the rotation, times the particle's relative size."""
    offsets: Array
    """(F, 3): from a beam that is off its nominal centre."""
    scales: Array
    """(F,): the fluence, over the one that the batch states."""
    weights: Array
    """(F,): from 1 for a good shot down to 0 for junk."""
    subsets: Array
    """(F,) uint8."""
    levels: Array
    """(F,): what multiplies the background."""
    background: Array | None
    """(P,): the expected value of each pixel without a particle."""

    @classmethod
    def as_given(cls, batch: Batch, subsets: Array) -> "Placement":
        ones = np.ones(len(batch))
        offsets = np.zeros((len(batch), 3))
        return cls(batch.rotations, offsets, ones, ones, subsets, ones, batch.detector.background)

    def with_scales(self, scales: Array) -> "Placement":
        return replace(self, scales=scales)

    def vectors(self, pixels: Array, frames: slice) -> Array:
        """(frames, pixels, 3), for `pixels` of shape (pixels, 3) in the laboratory."""
        return pixels @ self.matrices[frames] + self.offsets[frames, None]
