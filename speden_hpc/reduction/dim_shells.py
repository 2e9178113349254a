"""A volume's dim outer shells, merged coarsely. They hold most of its voxels, and nearly all are empty."""

from dataclasses import replace

import numpy as np

from speden_hpc.observations.observations import SUBSETS, coarsened, joined
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import COARSE_OVERSAMPLING

DIM = 16.0
"""Photons in a Shannon voxel. Coarse voxels fill the minima by a tenth of the mean, and the noise of so few
photons is a quarter of it."""


def with_dim_shells_merged(data: Dataset) -> Dataset:
    """Other data are left as they are: shots cross each other, and are read again. Collective."""
    about, observations = data.about, data.observations
    if about.layout != "volume" or not about.counts:
        return data
    measured = data.completeness().measured
    bright = np.flatnonzero(data.profile.sums(about.s_max, len(measured)) >= DIM * measured)
    is_dim = observations.radii > about.s_max * (bright.max(initial=-1) + 1) / len(measured)
    parts = [observations.where(~is_dim)]
    for subset in range(SUBSETS):
        if len(own := observations.where(is_dim & (observations.subset == subset))):
            own = coarsened(own, 1 / (COARSE_OVERSAMPLING * about.size), about.friedel)
            parts.append(
                own if observations.shot is None else replace(own, shot=np.zeros(len(own), np.int32))
            )
    return replace(data, observations=joined(parts))
