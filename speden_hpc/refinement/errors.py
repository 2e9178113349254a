"""Weights that allow for the error of the model and, if the data are not counts, for their own noise."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.observations import BRIGHT, Observations
from speden_hpc.observations.voxels import filled_voxels, folding_signs
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.linear_fit import non_negative_solution

NEIGHBOURS_WITHIN = 0.4
"""The side of a voxel, in Shannon voxels, whose observations are compared. Frames put two in most."""
REWEIGHTINGS = 3


def levelled(data: Dataset, observations: Observations, noise: float) -> Observations:
    """With weights of about `BRIGHT` photons at most. A weight of `noise` stands for one photon's."""
    level = data.profile.falling(observations.radii)
    weight = 1 / (noise / observations.weight.astype(float) + level / BRIGHT)
    return replace(observations, weight=weight.astype(observations.weight.dtype))


def with_estimated_errors(data: Dataset) -> Dataset:
    """Counts are left as they are. Collective."""
    if data.about.counts:
        return data
    return replace(data, observations=levelled(data, data.observations, noise_of(data)))


def noise_of(data: Dataset) -> float:
    """The variance of the amplitudes over what their weights say; 1 for counts. Collective.

    Neighbours differ by noise, and by the slope of the speckles, which goes with their distance and the
    mean intensity.
    """
    if data.about.counts:
        return 1.0
    observations, about = data.work.observations, data.about
    weight = observations.weight.astype(float)
    voxels = filled_voxels(observations.vectors, NEIGHBOURS_WITHIN / about.size, about.friedel)
    others = np.bincount(voxels) - 1

    def mean(values: Array) -> Array:
        return np.bincount(voxels, weight * values) / np.bincount(voxels, weight)

    def scatter(values: Array) -> Array:
        return np.bincount(voxels, weight * (values - mean(values)[voxels]) ** 2) / np.maximum(others, 1)

    folded = observations.vectors * folding_signs(observations.vectors, about.friedel)[:, None]
    level = mean(data.profile.falling(observations.radii))
    shapes = np.c_[np.ones(len(level)), level * sum(scatter(along) for along in folded.T)]
    found = 4 * scatter(np.sqrt(np.maximum(observations.intensity, 0)))
    least = expected = level * mean(weight) / BRIGHT
    for _ in range(REWEIGHTINGS):  # a variance has an error in proportion to itself
        sums = data.team.sum_array((shapes.T * others / expected**2) @ np.c_[shapes, found])
        factors = data.team.broadcast(non_negative_solution(sums[:, :2], sums[:, 2]))
        expected = least + shapes @ factors
    return float(factors[0])
