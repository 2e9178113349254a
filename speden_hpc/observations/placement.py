"""Where the pixels of some frames lie in the particle's frame, and how much they count."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split


def columns_at(rows: Array, pixels: Array) -> Array:
    """Where the `pixels` are all of them in turn, nothing is copied."""
    are_all = len(pixels) == rows.shape[1] and (pixels[1:] > pixels[:-1]).all()
    return rows if are_all else rows.take(pixels, axis=1)


@dataclass(frozen=True)
class Placement:
    """For the F frames of one batch. A pixel at s samples the particle at s @ matrix + offset."""

    used: Array
    """(P,): the numbers of the pixels."""
    matrices: Array
    """(F, 3, 3): the rotation, times the particle's relative size."""
    offsets: Array
    """(F, 3): from a beam that is off its nominal centre."""
    scales: Array
    """(F,): the fluence, over the one that the batch states."""
    weights: Array
    """(F,): from 1 for a good shot down to 0 for junk."""
    levels: Array
    """(F,): what multiplies the background."""
    background: Array | None
    """(F, P), or (1, P) for all: the expected value of each pixel without a particle."""
    halves: Array
    """(F,) uint8."""
    patches: Array
    """(P,): each pixel's column of `subsets`."""
    subsets: Array
    """(F, patches) uint8."""

    @classmethod
    def of(cls, batch: Batch, used: Array, rows: ShotTable, split: Split) -> "Placement":
        """`rows` are those of the batch's frames, with any background by the pixels of its detector."""
        detector, shots, ones = batch.detector, batch.first + np.arange(len(batch)), np.ones(len(batch))
        matrices = rows.matrices(batch)
        shifts = np.zeros((len(batch), 2)) if rows.shifts is None else rows.shifts
        background = batch.background_rows
        if rows.background is not None:
            given = np.zeros((1, 1)) if background is None else background
            background = np.maximum(given + rows.background.astype(given.dtype), 0)
        patches, places = split.patches(detector.vectors[used])
        return cls(
            used=used,
            matrices=matrices,
            offsets=np.einsum("fi,fij->fj", shifts, matrices[:, :2]),
            scales=ones if rows.scales is None else rows.scales,
            weights=ones if rows.weights is None else rows.weights,
            levels=ones if rows.levels is None else rows.levels,
            background=None if background is None else columns_at(background, used),
            halves=split.halves(shots),
            patches=patches,
            subsets=split.subsets(shots, places),
        )

    def background_of(self, frames: slice) -> Array | None:
        return (
            self.background
            if self.background is None or len(self.background) == 1
            else self.background[frames]
        )

    def vectors(self, batch: Batch, frames: slice) -> Array:
        """(frames, P, 3)."""
        return batch.detector.vectors[self.used] @ self.matrices[frames] + self.offsets[frames, None]
