"""Stored values by which a detector says that it measured nothing."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

PROBED_PIXELS = 64
"""So many are compared first, which spares a pass over nearly every frame."""
FEWEST_PIXELS = 16
"""A smaller frame may hold one value throughout by chance."""


@dataclass(frozen=True)
class Flags:
    values: tuple[float, ...] = ()
    below: float = -np.inf
    above: float = np.inf
    type_limits: bool = False
    """Whether the ends of an integer type's range are flags."""
    constant_frames: bool = False
    """Whether a frame that holds one value throughout, other than zero, is a filler."""
    zero_frames: bool = False
    """Whether a frame of zeros is a filler."""

    def pixels(self, stored: Array) -> Array:
        """True at each flagged value."""
        flagged = np.zeros(stored.shape, bool)
        for value in self.values:
            # Single precision rounds 2³² − 1, and so must the comparison.
            flagged |= stored == (stored.dtype.type(value) if stored.dtype.kind == "f" else np.float64(value))
        if self.below > -np.inf:
            flagged |= stored < self.below
        if self.above < np.inf:
            flagged |= stored > self.above
        if self.type_limits and stored.dtype.kind in "iu":
            limits = np.iinfo(stored.dtype)
            # Eiger detectors mark bad pixels with the value below the largest.
            flagged |= stored >= (limits.max - 1 if limits.bits >= 32 else limits.max)
            if limits.min < 0:
                flagged |= stored == limits.min
        return flagged

    def frames(self, stored: Array) -> Array:
        """True for each filler among (F, P) frames."""
        pixels = stored.shape[1]
        first = stored[:, :1]
        fillers = np.where(first[:, 0] == 0, self.zero_frames, self.constant_frames) & (
            pixels >= FEWEST_PIXELS
        )
        if fillers.any():
            fillers &= (stored[:, :: max(1, pixels // PROBED_PIXELS)] == first).all(1)
            fillers[fillers] = (stored[fillers] == first[fillers]).all(1)
        return fillers
