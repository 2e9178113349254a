"""The observations, lightly merged for work that need not be exact."""

from dataclasses import replace

import numpy as np

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import ROUGH_CELL, Lattice
from speden_hpc.observations.observations import BRIGHT, Observations, Subset, coarsened, joined
from speden_hpc.observations.voxels import filled_voxels
from speden_hpc.reduction.dataset import Dataset

FINE_OVERSAMPLING, COARSE_OVERSAMPLING = 3, 2
"""Voxels across a Shannon voxel, of the two grids in which the data may be merged for the search."""
FEW_PHOTONS = 3.0
MOST_PER_SITE = 2.5
"""With more observations than this to a lattice site, or mostly weak ones, the coarse grid is taken."""
MANY_OBSERVATIONS = 1 << 20
"""A pass over fewer takes under 20 ms, so trials gain nothing from merging them."""


def merged_for_search(data: Dataset, lattice: Lattice) -> Observations:
    """On the fine grid if the data are sparse and strong, for they then have detail to lose."""
    about = data.about
    fine = coarsened(data.observations, 1 / (FINE_OVERSAMPLING * about.size), about.friedel)
    weak = fine.weight * data.profile.falling(fine.radii) < FEW_PHOTONS
    count, weak_count = data.team.sum_array(np.array([len(fine), weak.sum() * about.counts]))
    if about.flat or (count < MOST_PER_SITE * lattice.sites and weak_count < count / 2):
        return fine
    return coarsened(data.observations, 1 / (COARSE_OVERSAMPLING * about.size), about.friedel)


def for_trials(data: Dataset) -> Dataset:
    """For fits that only choose a setting, or that a fit to all the data follows, and for half maps. Counts
    are merged in the coarse grid wherever the blur of that stays under their noise. Collective."""
    about, observations = data.about, data.observations
    if not about.counts or data.count < MANY_OBSERVATIONS:
        return data
    edge = 1 / (COARSE_OVERSAMPLING * about.size)
    voxels = filled_voxels(observations.vectors, edge, about.friedel)
    coarse = coarsened(observations, edge, about.friedel, voxels)
    is_dim = coarse.weight * data.profile.falling(coarse.radii) < BRIGHT / COARSE_OVERSAMPLING**3
    bright = replace(data, observations=observations.where(~is_dim[voxels])).pooled()
    subset = np.full(len(bright), observations.subset.min(initial=Subset.TUNING), np.uint8)
    return replace(
        data, observations=joined([coarse.where(is_dim), replace(bright, shot=None, subset=subset)])
    )


def model_for_trials(data: Dataset, model: DensityModel) -> DensityModel:
    """The same blobs, in a smaller cell where the observations are many. Collective."""
    if model.interpolation != "exact" or data.count < MANY_OBSERVATIONS:
        return model
    return replace(model, lattice=model.lattice.in_cell(ROUGH_CELL))
