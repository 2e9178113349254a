"""Intensities as a sum of known shapes, with weights of at least zero."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.costs.likelihood import STRAY_PHOTONS
from speden_hpc.observations.observations import Observations
from speden_hpc.parallel.team import Team

NEWTON_STEPS = 4
ROWS_AT_ONCE = 1 << 14
"""So that the copies in double precision stay small."""


def poisson_weights(team: Team, observations: Observations, known: Array, shapes: Array) -> Array:
    """Those with which `known` + `shapes` @ weights is likeliest, by reweighted least squares. Collective."""
    count, excess = shapes.shape[1], observations.intensity - known
    expected = np.maximum(observations.intensity, known)
    for _ in range(NEWTON_STEPS):
        roots = np.sqrt(precision(observations, expected))
        sums = np.zeros((count + 1, count + 1))
        for first in range(0, len(shapes), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            weighted = np.vstack([shapes[rows].T, excess[rows]]) * roots[rows]
            sums += weighted @ weighted.T
        sums = team.sum_array(sums)
        weights = team.broadcast(non_negative_solution(sums[:-1, :-1], sums[:-1, -1]))
        expected = known + shapes @ weights.astype(shapes.dtype)
    return weights


def non_negative_solution(products: Array, overlaps: Array) -> Array:
    """Of the least-squares problem with these normal equations; zeros if they are not finite."""
    from scipy.optimize import nnls

    if not (np.isfinite(products).all() and np.isfinite(overlaps).all()):
        return np.zeros(len(overlaps))
    scale = 1 / np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    root = np.linalg.cholesky(products * np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
    return scale * nnls(root.T, np.linalg.solve(root, scale * overlaps), maxiter=100 * len(scale))[0]


def precision(observations: Observations, expected: Array) -> Array:
    """One over the variance of each intensity."""
    weight = observations.weight.astype(float)
    return weight**2 / (weight * expected + STRAY_PHOTONS)
