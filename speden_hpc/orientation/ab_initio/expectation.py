"""The expectation step: each shot's best rotation, and draws from its posterior.

A posterior that the grid resolves is drawn from on the grid. One that is sharper than the grid is a
mixture of Gaussians about its highest peaks, which are found off the grid.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.orientation.ab_initio.global_search import GlobalSearch, GridPosterior
from speden_hpc.orientation.ab_initio.local_search import Maxima, climb, rotated
from speden_hpc.orientation.ab_initio.weights import Weighted

MOST_PEAKS = 8
SHARP = 0.15
"""A posterior is sharper than the grid if its best grid rotation has this probability."""
HALF_TURN = np.diag([-1.0, -1.0, 1.0])
"""About the beam. It changes nothing where the Ewald sphere is flat."""


@dataclass(frozen=True)
class Expectation:
    best: Array
    """(F, 3, 3)."""
    draws: Array
    """(F, draws, 3, 3)."""
    levels: Array
    """(F,): of the background."""
    gains: Array
    best_shares: Array
    """As in `GridPosterior`."""


def on_grid(data: Weighted, search: GlobalSearch, key: int, draws: int) -> Expectation:
    """`key` names the random numbers."""
    grid = _grid_posterior(data, search, key, draws, 1)
    return Expectation(grid.peaks[:, 0], grid.draws, np.ones(len(data.shots)), grid.gains, grid.best_shares)


def off_grid(
    data: Weighted, search: GlobalSearch, whole: Array, vectors: Array, key: int, draws: int, every: bool
) -> Expectation:
    """The peaks are climbed on all the bins of `data`, at `vectors`, which may outreach the `search`.

    The best rotation of a broad posterior stays on the grid unless `every` shot is to leave it.
    """
    grid = _grid_posterior(data, search, key, draws, MOST_PEAKS)
    sharp = grid.best_shares >= SHARP
    starts = np.concatenate([grid.peaks, HALF_TURN @ grid.peaks[:, :1]], axis=1)
    tried = np.column_stack([grid.has_peak, sharp]) & sharp[:, None]
    tried[:, 0] |= every
    rows = np.nonzero(tried)[0]
    stacked = np.stack([data.counts, data.weights, data.exposures, data.background], axis=1)
    factors = np.column_stack([data.scales[rows], np.ones(len(rows))])
    maxima = climb(whole, data.mean, vectors, stacked, rows, starts[tried], factors, search.grid.step / 1.5)

    trials = np.cumsum(tried).reshape(tried.shape) - 1
    masses = np.full(tried.shape, -np.inf)
    masses[tried] = maxima.likelihoods + 0.5 * np.linalg.slogdet(maxima.covariances)[1]
    masses[tried] += search.log_prior(maxima.rotations)
    climbed = tried[:, 0]
    tops = trials[climbed, masses[climbed].argmax(1)]
    best = grid.peaks[:, 0].copy()
    best[climbed] = maxima.rotations[tops]
    levels = np.ones(len(best))
    levels[climbed] = maxima.factors[tops, 1]
    drawn = grid.draws
    drawn[sharp] = _draws_about(maxima, trials[sharp], masses[sharp], data.shots[sharp], key, draws)
    return Expectation(best, drawn, levels, grid.gains, grid.best_shares)


def _grid_posterior(data: Weighted, search: GlobalSearch, key: int, draws: int, peaks: int) -> GridPosterior:
    """Pixels that one shot lacks are filled with the spherical mean, so that shots can share a table."""
    bins = slice(search.rings.count)
    missing = data.scales[:, None] * (data.usual[bins] - data.exposures[:, bins] * data.mean[bins])
    counts = data.weights[:, bins] * (data.counts[:, bins] - data.background[:, bins] + missing)
    expected = data.class_weights[:, bins] * data.usual[bins]
    return search.posterior(counts, data.classes, expected, uniform(key, data.shots), draws, peaks)


def _draws_about(maxima: Maxima, trials: Array, masses: Array, shots: Array, key: int, draws: int) -> Array:
    """Shot f has the peaks `trials[f]`, whose log masses are `masses[f]`."""
    from scipy.special import ndtri

    shares = np.exp(masses - masses.max(1, keepdims=True)).cumsum(1)
    targets = (np.arange(draws) + uniform(key, shots)[:, None]) / draws * shares[:, -1:]
    places = (targets[:, :, None] >= shares[:, None, :-1]).sum(2)
    chosen = np.take_along_axis(trials, places, axis=1).ravel()
    indices = shots[:, None] * (3 * draws) + np.arange(3 * draws)
    noise = ndtri(uniform(key_of(key, 1), indices.ravel()) + 1e-17).reshape(-1, 3, 1)
    small = (np.linalg.cholesky(maxima.covariances[chosen]) @ noise)[..., 0]
    return rotated(maxima.rotations[chosen], small).reshape(-1, draws, 3, 3)
