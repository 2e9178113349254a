"""Blurred intensities: partial coherence, wide pixels, and shots merged at wrong sizes or orientations.

Each averages |F|² over small shifts of s. The average is |⟨F⟩|² plus the variance of F, which to first order
is the variance of the shift times the squared slope of F along it. That second term fills the minima.

For a Gaussian of width σ, ⟨F⟩ belongs to the density times exp(−2π²σ²r²), which can be divided out.
For sizes and orientations it belongs to the average particle, and that is then the map.
"""

from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.lengths import squared_lengths
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import profiles
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team


class Slopes(NamedTuple):
    """What a blur of unit variance adds to the intensity at each vector."""

    coherence: Array
    """|∇F|²."""
    size: Array
    """|s·∇F|², for the particles' relative size."""
    angle: Array
    """|s×∇F|², for a rotation about each axis, in radians."""


def slopes_of(sampler: Sampler, density: Density, b_factor: float) -> Slopes:
    """Collective."""
    vectors, lattice = sampler.vectors, sampler.lattice
    squares = np.zeros(len(vectors), sampler.dtype)
    radial = np.zeros(len(vectors), np.result_type(sampler.dtype, np.complex64))
    for axis, offset in zip(lattice.axes, _offsets(sampler.team, lattice, density), strict=True):
        slope = sampler.sample(density * offset)
        squares += np.abs(slope) ** 2
        radial += slope * vectors[:, axis]
    factor = (2 * np.pi * sampler.envelope(b_factor)) ** 2
    size = np.abs(radial) ** 2
    angle = np.maximum(squares * squared_lengths(vectors) - size, 0)
    return Slopes(squares * factor, size * factor, angle * factor)


def without_envelope(team: Team, lattice: Lattice, density: Density, sigma: float) -> Density:
    """The density before the coherence envelope dimmed its outer parts. Collective."""
    for offset in _offsets(team, lattice, density) if sigma else ():
        density = density * np.exp(2 * (np.pi * sigma * offset) ** 2)
    return density


def _offsets(team: Team, lattice: Lattice, density: Density) -> list[Array]:
    """The sites' coordinates from the centre of the density, along each axis that is not flat."""
    lines, coordinates = profiles(team, lattice, density), lattice.coordinates(team)
    total = lines[0].sum() or 1.0
    centres = [
        lines[axis] @ lattice.places(axis).mean(0) * lattice.spacing[axis] / total for axis in range(3)
    ]
    return [(coordinates[axis] - centres[axis]).astype(density.real.dtype) for axis in lattice.axes]
