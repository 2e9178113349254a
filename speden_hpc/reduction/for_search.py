"""The observations, lightly merged for work that need not be exact."""

import numpy as np

from speden_hpc.model.lattice import Lattice
from speden_hpc.observations.observations import Observations, coarsened
from speden_hpc.reduction.dataset import Dataset

FINE_OVERSAMPLING, COARSE_OVERSAMPLING = 3, 2
"""Voxels across a Shannon voxel, of the two grids in which the data may be merged for the search."""
FEW_PHOTONS = 3.0
MOST_PER_SITE = 2.5
"""With more observations than this to a lattice site, or mostly weak ones, the coarse grid is taken."""


def merged_for_search(data: Dataset, lattice: Lattice) -> Observations:
    """On the fine grid if the data are sparse and strong, for they then have detail to lose."""
    about = data.about
    fine = coarsened(data.observations, 1 / (FINE_OVERSAMPLING * about.size), about.friedel)
    weak = fine.weight * data.profile.falling(fine.radii) < FEW_PHOTONS
    count, weak_count = data.team.sum_array(np.array([len(fine), weak.sum() * about.counts]))
    if about.flat or (count < MOST_PER_SITE * lattice.sites and weak_count < count / 2):
        return fine
    return coarsened(data.observations, 1 / (COARSE_OVERSAMPLING * about.size), about.friedel)
