"""Cutting and joining frames that list their photons."""

from collections.abc import Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import SparseFrames


def joined_frames(parts: Sequence[SparseFrames]) -> SparseFrames:
    if len(parts) == 1:
        return parts[0]
    lengths = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    return SparseFrames(
        np.cumsum(lengths, dtype=np.int64),
        np.concatenate([np.zeros(0, np.int32), *(part.pixels for part in parts)]),
        np.concatenate([np.zeros(0, np.float32), *(part.counts for part in parts)]),
    )


def chosen_frames(frames: SparseFrames, rows: Array) -> SparseFrames:
    lengths = np.diff(frames.offsets)[rows]
    offsets = np.r_[0, np.cumsum(lengths)].astype(np.int64)
    entries = np.repeat(frames.offsets[rows] - offsets[:-1], lengths) + np.arange(offsets[-1])
    return SparseFrames(offsets, frames.pixels[entries], frames.counts[entries])


def frame_numbers(frames: SparseFrames) -> Array:
    """Of each entry."""
    return np.repeat(np.arange(len(frames.offsets) - 1), np.diff(frames.offsets))
