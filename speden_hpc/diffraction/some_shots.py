"""Some of the shots, as a data set of their own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Reason, Shots, SparseFrames
from speden_hpc.diffraction.sparse import chosen_frames

BY_FRAME = ("rotations", "scales", "sigmas", "backgrounds", "stretches")


def shots_of_class(shots: Shots, labels: Array, number: int) -> Shots:
    """`labels` has each shot's class, or 0 for junk. Their first detector stays that of all the shots."""
    chosen, stored = np.flatnonzero(labels == number), shots.stored_count or shots.count
    numbers = np.arange(shots.count) if shots.numbers is None else shots.numbers
    reasons = np.zeros(stored, np.uint8) if shots.reasons is None else shots.reasons.copy()
    reasons[numbers] = np.select(
        [labels == number, labels == 0], [Reason.USED, Reason.JUNK], Reason.OTHER_CLASS
    )

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for batch in shots.batches(int(chosen[start]), int(chosen[stop - 1]) + 1) if start < stop else ():
            first, last = np.searchsorted(chosen, [batch.first, batch.first + len(batch)])
            if first < last:
                yield _rows(batch, chosen[first:last] - batch.first, int(first))

    return replace(
        shots,
        count=len(chosen),
        batches=batches,
        numbers=numbers[chosen],
        stored_count=stored,
        reasons=reasons,
        segments=list,
        among=chosen,
        particle=number,
    )


def _rows(batch: Batch, rows: Array, first: int) -> Batch:
    frames = batch.frames
    columns = {name: column[rows] for name in BY_FRAME if (column := getattr(batch, name)) is not None}
    frames = chosen_frames(frames, rows) if isinstance(frames, SparseFrames) else frames[rows]
    return replace(batch, first=first, frames=frames, **columns)
