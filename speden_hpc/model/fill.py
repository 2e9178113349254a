"""What fills the minima of measured intensities: a smooth floor, and a blur that grows with |s|."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

FLOOR_WIDTHS = (np.inf, 0.7, 0.45, 0.3, 0.2, 0.12, 0.06)
"""Of Gaussians about s = 0, in s_max. Their sums take in a level and any power law, but never a fringe."""


@dataclass(frozen=True)
class Fill:
    s_max: float
    floor: tuple[float, ...]
    """The height of each of `floor_shapes`, on the scale of the data set."""
    size_spread: float = 0.0
    """The standard deviation of the merged particles' relative size."""
    angle_spread: float = 0.0
    """That of their rotation about each axis, in radians."""

    def floor_at(self, radii: Array) -> Array:
        return np.array(self.floor, radii.dtype) @ floor_shapes(radii, self.s_max).T


def floor_shapes(radii: Array, s_max: float) -> Array:
    """(radii, shapes)."""
    widths = np.array(FLOOR_WIDTHS, radii.dtype) * s_max
    # The limit keeps the tails clear of the slow subnormal numbers.
    shapes = np.maximum(np.outer(-(widths**-2), radii * radii), -30)
    return np.exp(shapes, out=shapes).T
