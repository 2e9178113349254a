"""The weights with which four neighbouring grid points along an axis give a value between them."""

from functools import cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.nufft.kernel import DEGREE, TAPS

OFFSETS = np.arange(TAPS) - 1
"""Of the taps from the grid point at or below the observation."""
LARGEST_FILL = 0.85
"""Beyond this the roll-off of the best kernel is too steep to divide out in single precision."""


def linear_taps() -> Array:
    """(DEGREE + 1, TAPS) polynomial coefficients, highest power first: the weights of Eq. 5."""
    coefficients = np.zeros((DEGREE + 1, TAPS))
    coefficients[-2:, 1:3] = [[-1, 1], [1, 0]]
    return coefficients


@cache
def exact_taps(fill: float) -> Array:
    """The same for interpolating the transform of a box that takes up `fill` of its cell.

    They are the least-squares weights for the roll-off of a Kaiser–Bessel kernel.
    """
    fill = min(max(fill, 0.25), LARGEST_FILL)
    x = np.linspace(-fill / 2, fill / 2, 65)
    beta = np.pi * np.sqrt((TAPS * (1 - fill / 2)) ** 2 - 0.8)
    root = np.sqrt(beta**2 - (np.pi * TAPS * x) ** 2)
    kernel_transform = np.sinh(root) / root * beta / np.sinh(beta)
    fractions = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
    waves = np.exp(2j * np.pi * x[:, None] * OFFSETS) / kernel_transform[:, None]
    wanted = np.exp(2j * np.pi * x[:, None] * fractions)
    weights = np.linalg.lstsq(np.r_[waves.real, waves.imag], np.r_[wanted.real, wanted.imag])[0]
    return np.polyfit(fractions, weights.T, DEGREE)


def roll_off(coefficients: Array, x: Array) -> Array:
    """The factor by which interpolation scales a site at `x` cells from the origin, on average."""
    fractions = (np.arange(32) + 0.5) / 32
    weights = np.vander(fractions, DEGREE + 1) @ coefficients
    distances = OFFSETS - fractions[:, None]
    return (weights * np.cos(2 * np.pi * x[..., None, None] * distances)).sum(-1).mean(-1)
