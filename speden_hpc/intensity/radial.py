"""Curves over |s|, on one fine grid that begins at zero."""

import math

import numpy as np

from speden_hpc.base.arrays import Array

STEP = 1 / 32
"""Fine enough for the sharp fringes of a round particle."""


def radii_of(curve: Array) -> Array:
    return STEP * np.arange(curve.shape[-1])


def length_for(radius: float) -> int:
    """With room for a particle that is larger than the rest."""
    return math.ceil((1.25 * radius + 1) / STEP)


def histogram(radii: Array, values: Array, length: int) -> Array:
    return np.bincount(np.rint(radii / STEP).astype(int), values, length)


def at(curve: Array, radii: Array) -> Array:
    places = np.minimum(np.asarray(radii) / STEP, len(curve) - 1)
    below = places.astype(np.intp)
    return (curve[below] + (places - below) * np.diff(curve, append=0)[below]).astype(np.float32)


def blurred(curve: Array, width: float) -> Array:
    """Summed under a Gaussian of height 1, whose standard deviation is `width`."""
    reach = math.ceil(4 * width / STEP)
    gaussian = np.exp(-0.5 * (np.arange(-reach, reach + 1) * STEP / width) ** 2)
    return np.convolve(curve, gaussian)[reach:-reach]


def averaged(curve: Array, width: float) -> Array:
    return blurred(curve, width) / blurred(np.ones(len(curve)), width)


def ratio(sums: Array, weights: Array, width: float, elsewhere: Array) -> Array:
    """The local mean of two histograms' ratio, out to the last entry of the second."""
    last = np.flatnonzero(weights).max(initial=-2) + 1
    weights = blurred(weights, width) * (np.arange(len(weights)) <= last)
    return np.divide(blurred(sums, width), weights, out=elsewhere.astype(float), where=weights > 0)
