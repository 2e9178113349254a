"""First scales for a few shots, from where they cross. An intensity merged from so few is too sparse."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.observations import BRIGHT, Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.voxels import filled_voxels
from speden_hpc.parallel.team import Team

LEAST_SPREAD = 0.08
"""Shots that cross along a few lines compare about so poorly, so a smaller spread is taken for none."""
OVERLAP_OVERSAMPLING = 3
"""Voxels across a Shannon voxel, in which shots count as crossing."""
VOXEL_ERROR = 0.25
"""The relative difference between two intensities in one voxel."""
ROUNDS, CONVERGED = 30, 0.01


def scales_from_overlaps(team: Team, observations: Observations, about: Provenance) -> Array | None:
    """With a mean of 1; None if the fluence is steady. Collective."""
    shots = about.shots
    # The innermost speckles hold most of the photons and most of the crossings.
    for radius in (6, 12, np.inf):
        inner = (observations.radii < radius / about.size) & ~observations.is_held_out
        if team.sum(inner.sum()) >= 100 * shots:
            break
    observations = observations.where(inner)
    assert observations.shot is not None
    shot, signal, weight = observations.shot, observations.signal, observations.weight.astype(float)
    voxels = filled_voxels(observations.vectors, 1 / (OVERLAP_OVERSAMPLING * about.size), about.friedel)
    visits = np.unique(voxels * shots + shot, return_inverse=True)[1]
    if not about.counts:
        weight *= BRIGHT * team.sum(len(weight)) / (team.sum(weight @ np.abs(signal)) or 1)

    def of_others(values: Array) -> Array:
        return np.bincount(voxels, values)[voxels] - np.bincount(visits, values)[visits]

    scales, seen = np.ones(shots), np.maximum(of_others(weight * signal), 0)
    for _ in range(ROUNDS):
        exposure = of_others(weight * scales[shot])
        model = np.divide(seen, exposure, out=np.zeros(len(weight)), where=exposure > 1e-6 * weight)
        trust = weight * (model > 0) / (1 + VOXEL_ERROR**2 * weight * model)
        # The errors of one crossing go together, so the variance is taken from their sums.
        errors = trust * (signal - scales[shot] * model)
        columns = trust * signal, trust * model, errors * np.bincount(visits, errors)[visits]
        sums = [np.bincount(shot, column, shots) for column in columns]
        found = _shrunk(*team.sum_array(np.array(sums)))
        if found is None:
            return None
        change, scales = np.abs(np.log(found / scales)).max(), np.sqrt(found * scales)
        if change < CONVERGED:
            break
    return scales / scales.mean()


def _shrunk(observed: Array, expected: Array, variance: Array) -> Array | None:
    """Each shot's posterior mean under a gamma prior of the measured spread: the weaker, the nearer to 1."""
    if not observed.sum() > 0 or not expected.sum() > 0:
        return None
    expected = expected * (observed.sum() / expected.sum())
    excess = np.sum((observed - expected) ** 2 - variance)
    spread = np.sqrt(max(excess, 0) / np.sum(expected**2))
    if spread < LEAST_SPREAD or excess < 2 * np.sqrt(2 * variance @ variance):
        return None
    prior = np.divide(variance, observed, out=np.ones(len(observed)), where=observed > 0) / spread**2
    scales = np.maximum((observed + prior) / (expected + prior), 1e-3)
    return scales / scales.mean()
