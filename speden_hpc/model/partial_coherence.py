"""Partial coherence. Wide pixels and uncertain orientations convolve the intensities in the same way.

A Gaussian of width σ multiplies the autocorrelation by exp(−2π²σ²|r − r′|²). To first order the intensity is
then |F|² + σ²|∇F|², where F belongs to the density times exp(−2π²σ²r²). The second term fills the minima.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import profiles
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team


def incoherent_intensity(sampler: Sampler, density: Density, b_factor: float, sigma: float) -> Array:
    """σ²|∇F|² at the sampler's vectors. Collective."""
    slopes = np.zeros(len(sampler.vectors), sampler.dtype)
    for offset in _offsets(sampler.team, sampler.lattice, density):
        slopes += np.abs(sampler.sample(density * offset)) ** 2
    return slopes * (2 * np.pi * sigma * sampler.envelope(b_factor)) ** 2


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
