"""A scale for each shot, where the fluence varies and is not given."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.voxels import filled_voxels
from speden_hpc.parallel.team import Team

LEAST_SPREAD = 0.05
"""Comparing shots without a map is about this uncertain, so a smaller spread is taken for none."""
LEAST_SPREAD_OF_FEW = 0.08
"""The same for unmerged shots, which may cross along a few lines only."""
NOMINAL_PHOTONS = 100.0
"""The mean pixel value, where the values are not photons and their noise is unknown."""
OVERLAP_OVERSAMPLING = 3
"""Voxels across a Shannon voxel, in which shots count as crossing."""
VOXEL_ERROR = 0.25
"""The relative difference between two intensities in one voxel."""
ROUNDS = 30
CONVERGED = 0.01
INNER_RADII = (6, 12, np.inf)
FEWEST_PER_SHOT = 100
"""The shots are compared within the first of those radii, in Shannon voxels, that holds so many pixels."""
FAINTEST = 1e-3


def spread_of(observed: Array, expected: Array, variance: Array) -> float:
    """The relative standard deviation of the shots' scales, beyond what `variance` explains."""
    if not observed.sum() > 0 or not expected.sum() > 0:
        return 0.0
    expected = expected * (observed.sum() / expected.sum())
    return float(np.sqrt(max(np.sum((observed - expected) ** 2 - variance), 0) / np.sum(expected**2)))


def shrunk(observed: Array, expected: Array, variance: Array, spread: float) -> Array:
    """Each shot's posterior mean scale under a gamma prior: the weaker the shot, the nearer to 1."""
    prior = (
        np.divide(variance, observed, out=np.ones(len(observed)), where=observed > 0) / max(spread, 1e-6) ** 2
    )
    total = expected + prior
    return np.maximum(np.divide(observed + prior, total, out=np.ones(len(total)), where=total > 0), FAINTEST)


def scales_against(
    team: Team, observations: Observations, model: Array, shots: int, counts: bool, error: float
) -> tuple[Array, float]:
    """The scales, with a mean of 1, and their spread, given |F|² to within `error` at each observation."""
    assert observations.shot is not None
    weight = observations.weight.astype(float)
    if not counts:
        total, count = team.sum_array(np.array([np.sum(weight * model), len(model)]))
        weight *= NOMINAL_PHOTONS * count / total if total > 0 else 1
    trust = (
        weight * (model > 0) / (1 + error**2 * weight * model)
    )  # no bright pixel says more than `error` allows
    columns = (observations.signal, model, observations.intensity)
    observed, expected, variance = team.sum_array(
        np.array([np.bincount(observations.shot, trust * x, shots) for x in columns])
    )
    spread = spread_of(observed, expected, variance)
    if not spread:
        return np.ones(shots), 0.0
    scales = shrunk(observed, expected * (observed.sum() / expected.sum()), variance, spread)
    return scales / scales.mean(), spread


def scales_from_overlaps(
    team: Team, observations: Observations, size: float, shots: int, counts: bool, friedel: bool = True
) -> Array | None:
    """With no map: compare each shot with the others where they cross. None if the fluence is steady."""
    # The innermost speckles hold most of the photons and most of the crossings.
    for radius in INNER_RADII:
        inner = observations.radii < radius / size
        if team.sum(inner.sum()) >= FEWEST_PER_SHOT * shots:
            break
    observations = observations.where(inner)
    assert observations.shot is not None
    voxels = filled_voxels(observations.vectors, 1 / (OVERLAP_OVERSAMPLING * size), friedel)
    visits = np.unique(voxels * shots + observations.shot, return_inverse=True)[1]

    def of_others(values: Array) -> Array:
        return np.bincount(voxels, values)[voxels] - np.bincount(visits, values)[visits]

    weight, scales = observations.weight.astype(float), np.ones(shots)
    signal = np.maximum(of_others(weight * observations.signal), 0)
    for _ in range(ROUNDS):
        exposure = of_others(weight * scales[observations.shot])
        crossed = exposure > 1e-6 * weight
        model = np.divide(signal, exposure, out=np.zeros(len(weight)), where=crossed)
        found, spread = scales_against(team, observations, model, shots, counts, VOXEL_ERROR)
        if spread < LEAST_SPREAD_OF_FEW:
            return None
        change, scales = np.abs(np.log(found / scales)).max(), np.sqrt(found * scales)
        if change < CONVERGED:
            break
    return scales / scales.mean()
