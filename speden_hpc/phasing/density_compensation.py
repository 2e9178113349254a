"""Weights against the uneven density of sampling, which let the gradient steps of a start be long."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.costs.terms import local_dot
from speden_hpc.model.lattice import Density
from speden_hpc.model.sampler import Sampler

COMPENSATION_ROUNDS = 3
LEVEL = 1.1
"""Times the mean weight. On the ESRF logo, this nearly doubles the step."""
POWER_ROUNDS = 8
WINDOWS_ACROSS_BOX = 5
"""The box's side in standard deviations of the window, whose transform is then about a Shannon voxel wide."""
ALONE = 0.45
"""Of the window's sum: just under the half that a lone sample gives itself."""


def random_density(sampler: Sampler, *stream: int) -> Density:
    """Uniform in [0, 1) at each site, whatever the number of ranks."""
    density, first = sampler.zeros(), sampler.lattice.slabs(sampler.team).mine.start
    key = key_of(*stream)
    for row, sheet in enumerate(density, first):
        sheet[:] = uniform(key, row * sheet.size + np.arange(sheet.size)).reshape(sheet.shape)
    return density


def even_weights(sampler: Sampler) -> Array:
    """Weights W, against the density of sampling, with which AᴴWA is near a projection. Collective.

    This is the iteration of Pipe and Menon (1999), with a kernel about one Shannon voxel wide.
    """
    lattice = sampler.lattice
    window = np.ones(sampler.zeros().shape, sampler.dtype)
    for along, sites, step in zip(
        lattice.coordinates(sampler.team), lattice.box, lattice.spacing, strict=True
    ):
        window *= np.exp(-0.5 * (along / (sites * step / WINDOWS_ACROSS_BOX)) ** 2).astype(window.dtype)
    alone = ALONE * sampler.team.sum(window.sum(dtype=float))
    weights = np.ones(len(sampler.vectors), sampler.dtype)
    for _ in range(COMPENSATION_ROUNDS):
        weights /= np.maximum(sampler.sample(sampler.spread(weights) * window).real, alone * weights)
    return weights / largest_curvature(sampler, weights)


def levelled_weights(sampler: Sampler, weights: Array) -> Array:
    """Without the large weights at the edges of gaps, which shorten the step everywhere. Collective."""
    total, count = sampler.team.sum_array(np.array([weights.sum(dtype=float), len(weights)]))
    weights = np.minimum(weights, weights.dtype.type(LEVEL * total / max(count, 1)))
    return weights / largest_curvature(sampler, weights)


def largest_curvature(sampler: Sampler, weights: Array) -> float:
    """The norm of AᴴWA, a little underestimated, by the power method."""
    columns = sampler.columns(np.zeros_like(weights), weights)
    density, norm = random_density(sampler, 0) - 0.5, 1.0
    for _ in range(POWER_ROUNDS):
        gradient = sampler.zeros()
        sampler.amplitude_cost(density, gradient, columns)
        norm = math.sqrt(sampler.team.sum(local_dot(gradient, gradient)))
        density = gradient / norm
    return norm
