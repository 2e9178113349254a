"""Frames that are faulty whatever they show: wrongly scaled ones, and copies of an earlier one."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.diffraction.shots import Reason, SparseFrames

FEWEST_LIT = 20
"""So many pixels do not agree by chance, within a frame or between two."""
MANY_LOW = 0.1
"""A share of the pixels. So many do not lie a whole photon below zero, unless the noise is scaled up."""

MARKS = np.dtype([("photons", np.float32), ("is_miscounted", bool), ("checksum", np.uint64)])
"""The checksum is zero for a frame with too few photons to tell it from another."""


def marks_of(frames: SparseFrames, low_shares: Array) -> Array:
    marks = np.zeros(len(low_shares), MARKS)
    marks["photons"], has_gap, marks["checksum"] = _tallies(frames.offsets, frames.pixels, frames.counts)
    marks["is_miscounted"] = has_gap | (low_shares > MANY_LOW)
    return marks


def faults_of(marks: Array) -> Array:
    """The `Reason` of each frame. A scale that most frames share is no fault."""
    reasons = np.zeros(len(marks), np.uint8)
    if 2 * marks["is_miscounted"].sum() < np.sum(marks["checksum"] > 0):
        reasons[marks["is_miscounted"]] = Reason.MISCOUNTED
    ordered = np.sort(marks["checksum"])  # a third of the memory that `unique` takes for all frames
    repeated = ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] > 0)]
    copies = np.flatnonzero(np.isin(marks["checksum"], repeated)) if len(repeated) else np.zeros(0, int)
    firsts = np.unique(marks["checksum"][copies], return_index=True)[1]
    reasons[np.delete(copies, firsts)] = Reason.REPEATED
    return reasons


@compiled
def _tallies(offsets: Array, pixels: Array, counts: Array) -> tuple[Array, Array, Array]:
    """A frame has a gap if its counts are all multiples of one number, or many pixels share the lowest
    count and none has the next."""
    frames = len(offsets) - 1
    photons, has_gap, checksums = np.zeros(frames), np.zeros(frames, np.bool_), np.zeros(frames, np.uint64)
    for frame in range(frames):
        lit, lowest, checksum = 0, np.inf, np.uint64(1)
        own = range(offsets[frame], offsets[frame + 1])
        for entry in own:
            if counts[entry] > 0:
                mixed = (np.uint64(pixels[entry]) << np.uint64(24)) + np.uint64(counts[entry])
                mixed = (mixed ^ (mixed >> np.uint64(23))) * np.uint64(0x9E3779B97F4A7C15)
                checksum += (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
                lit, lowest = lit + 1, min(lowest, counts[entry])
                photons[frame] += counts[entry]
        checksums[frame] = checksum if lit >= FEWEST_LIT else np.uint64(0)
        if lit >= FEWEST_LIT and lowest > 1:
            at_lowest = at_next = others = 0
            for entry in own:
                at_lowest += counts[entry] == lowest
                at_next += counts[entry] == lowest + 1
                others += counts[entry] % lowest > 0
            has_gap[frame] = others == 0 or (at_lowest >= FEWEST_LIT and at_next == 0)
    return photons, has_gap, checksums
