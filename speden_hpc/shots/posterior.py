"""Each shot's posterior over its unknowns, under a narrow prior on its rotation, a flat one, or both.

One that the grid of rotations resolves is drawn from on the grid. One that is sharper is a mixture of
Gaussians about its highest peaks, which are found off the grid.
"""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.intensity import radial
from speden_hpc.intensity.kernels import Table
from speden_hpc.shots.newton import Maxima, Trials, climb
from speden_hpc.shots.rotations.search import GridPosterior, RotationSearch
from speden_hpc.shots.unknowns import ROTATION, broad_spreads, levels_of, rotated
from speden_hpc.shots.weights import TINY, Weighted

MOST_PEAKS = 8
SHARP = 0.15
"""A posterior is sharper than the grid if its best grid rotation has this probability."""
FLAT = 0.25
"""Radians. To a sharp peak, a Gaussian prior so wide is flat."""
HALF_TURN = np.diag([-1.0, -1.0, 1.0])
"""About the beam. It changes nothing where the Ewald sphere is flat."""


@dataclass(frozen=True)
class Prior:
    """For F shots, with the values from which to start."""

    values: Array
    centres: Array
    """(F, 8), both."""
    spreads: Array
    """(8,). That of the rotation is about the given one."""
    given: Array | None = None
    """(F, 3, 3)."""
    earlier: Array | None = None
    """(F, 3, 3): what an earlier search has found; NaN where it has found nothing."""

    def __getitem__(self, rows: Array) -> "Prior":
        given, earlier = (None if each is None else each[rows] for each in (self.given, self.earlier))
        return Prior(self.values[rows], self.centres[rows], self.spreads, given, earlier)


@dataclass(frozen=True)
class Posterior:
    best: Array
    """(F, 3, 3): the top of the largest peak."""
    draws: Array
    """(F, draws, 3, 3), in random order."""
    values: Array
    gains: Array
    """The log of the shot's evidence, over that of the spherical mean."""
    sharpness: Array
    """The probability of the best grid rotation; 1 with a given one."""
    is_searched: Array
    """Whether a rotation under the flat prior has won."""

    @property
    def rotations(self) -> Array:
        """At which the shots are merged. The top of a broad posterior has fitted noise, a draw has not."""
        return np.where((self.sharpness >= 1)[:, None, None], self.best, self.draws[:, 0])

    def __getitem__(self, rows: Array) -> "Posterior":
        return Posterior(*(column[rows] for column in vars(self).values()))

    def put(self, rows: Array, other: "Posterior") -> None:
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)

    def errors(self, group: Array) -> Array:
        """The median angle in degrees from the draws to the best, but for symmetry and the half turn."""
        twins = np.stack([self.best, HALF_TURN @ self.best], axis=1)
        offsets = np.einsum("ftji,fkjl->fktil", twins, self.draws).reshape(*self.draws.shape[:2], 2, 9)
        traces = (offsets @ group.reshape(-1, 9).T).max((2, 3))
        return np.median(np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1))), axis=1)


def held_at(rotations: Array, values: Array) -> Posterior:
    """With nothing fitted."""
    count = len(values)
    return Posterior(
        rotations, rotations[:, None], values, np.zeros(count), np.ones(count), np.zeros(count, bool)
    )


def on_grid(grid: GridPosterior, prior: Prior) -> Posterior:
    """Under the flat prior, with nothing fitted but the rotation."""
    searched = np.ones(len(grid.gains), bool)
    return Posterior(grid.peaks[:, 0], grid.draws, prior.values, grid.gains, grid.best_shares, searched)


def off_grid(
    data: Weighted,
    table: Table,
    prior: Prior,
    searched: tuple[RotationSearch, GridPosterior] | None,
    key: int,
    draws: int,
    every: bool,
    sharp: Array | None = None,
) -> Posterior:
    """The peaks are climbed on all the bins of `data`, which may outreach the search.

    A shot whose posterior is broad has its other unknowns fitted only if `every` shot is to. `sharp` says
    which are not broad, where the grid is not to say so. `key` names the random numbers.
    """
    count, (search, grid) = len(data.scales), searched or (None, None)
    found = held_at(np.zeros((count, 3, 3)), prior.values) if grid is None else on_grid(grid, prior)
    if sharp is None:
        sharp = np.ones(count, bool) if prior.given is not None else found.sharpness >= SHARP
    # A shot's first trial is at its given rotation, or else at its draw. The others are under the flat prior.
    anchors = [found.draws[:, :1] if prior.given is None else prior.given[:, None]]
    wanted = [(~sharp & every) if prior.given is None else sharp]
    if prior.earlier is not None:
        anchors.append(prior.earlier[:, None])
        wanted.append(sharp & np.isfinite(prior.earlier[:, 0, 0]))
    if grid is not None:
        anchors += [grid.peaks, HALF_TURN @ grid.peaks[:, :1]]
        wanted += [grid.has_peak & sharp[:, None], sharp & (prior.given is not None or not data.bins.is_flat)]
    tried = np.column_stack(wanted)
    rows, slots = np.nonzero(tried)
    values, spreads = prior.values[rows], np.tile(prior.spreads, (len(rows), 1))
    values[slots > 0, ROTATION], spreads[:, ROTATION] = 0, spreads[:, ROTATION] * (prior.given is not None)
    spreads[slots > 0, ROTATION] = FLAT
    trials = Trials(rows, np.concatenate(anchors, axis=1)[tried], values, prior.centres[rows], spreads)
    maxima = climb(
        data,
        table,
        trials,
        0.7 * broad_spreads(data.bins.radii[-1] if search is None else search.rings.radii[-1]),
    )

    masses = np.full(tried.shape, -np.inf)
    masses[tried] = maxima.evidences + (slots > 0) * math.log(
        (2 * math.pi * FLAT**2) ** 1.5 / (8 * math.pi**2)
    )
    if search is not None:
        masses[tried] += (slots > 0) * (search.log_prior(maxima.rotations) + math.log(search.grid.order))
    numbers, climbed = np.cumsum(tried).reshape(tried.shape) - 1, tried.any(1)
    winners = masses.argmax(1)
    tops, fitted = numbers[np.arange(count), winners], prior.values.copy()
    fitted[climbed] = maxima.values[tops[climbed]]
    drawn = np.array(np.broadcast_to(found.draws, (count, draws, 3, 3)))
    drawn[sharp] = _draws_about(maxima, numbers[sharp], masses[sharp], data.frames.shots[sharp], key, draws)
    best = found.best.copy()
    best[sharp] = maxima.rotations[tops[sharp]]
    gains = np.where(sharp, masses.max(1) - of_spherical_mean(data, fitted), found.gains)
    sharpness = found.sharpness if prior.given is None else np.ones(count)
    return Posterior(best, drawn, fitted, gains, sharpness, winners > 0)


def of_spherical_mean(data: Weighted, values: Array) -> Array:
    """The log-likelihood, at the best scale."""
    stray = levels_of(values).astype(np.float32)[:, None] * data.pattern
    weights = data.rung_weights[data.rungs]
    photons = np.maximum((weights * (data.counts - data.exposures * stray)).sum(1), np.float32(0.01))
    scales = photons / ((weights * data.exposures) @ data.mean + TINY)
    expected = data.exposures * (scales[:, None] * data.mean + stray) + TINY
    return (data.rung_tempering[data.rungs] * (data.counts * np.log(expected) - expected)).sum(1, dtype=float)


def grid_posterior(data: Weighted, search: RotationSearch, key: int, draws: int, peaks: int) -> GridPosterior:
    """Pixels that one shot lacks are filled with the spherical mean, so that shots can share a table."""
    bins = slice(len(search.rings.bins))
    exposures, usual, mean = data.exposures[:, bins], data.bins.exposure[bins], data.mean[bins]
    net = data.counts[:, bins] - exposures * data.pattern[:, bins]
    lift = radial.at(search.pedestal, data.bins.radii[bins])
    filled = net + data.scales[:, None] * (usual * (1 + lift) - exposures) * mean
    weights, shots = data.rung_weights[:, bins] * (1 + lift), data.frames.shots
    grid = search.posterior(
        weights[data.rungs] * filled,
        data.rungs,
        weights * (usual * (1 + lift) * mean),
        uniform(key, shots),
        draws,
        peaks,
    )
    order = (shots[:, None] + np.arange(draws)) % draws  # they come sorted by their place in the grid
    grid.draws[:] = np.take_along_axis(grid.draws, order[:, :, None, None], axis=1)
    return grid


def _draws_about(maxima: Maxima, trials: Array, masses: Array, shots: Array, key: int, draws: int) -> Array:
    """Shot f has the peaks `trials[f]`, whose log masses are `masses[f]`."""
    shares = np.exp(masses - masses.max(1, keepdims=True)).cumsum(1)
    targets = ((shots[:, None] + np.arange(draws)) % draws + uniform(key, shots)[:, None]) / draws
    places = ((targets * shares[:, -1:])[:, :, None] >= shares[:, None, :-1]).sum(2)
    chosen = np.take_along_axis(trials, places, axis=1).ravel()
    indices = (shots[:, None] * (3 * draws) + np.arange(3 * draws)).ravel()
    radii, angles = (uniform(key_of(key, part), indices).reshape(-1, 3, 1) for part in (1, 2))
    noise = np.sqrt(-2 * np.log1p(-radii)) * np.cos(2 * np.pi * angles)
    small = (np.linalg.cholesky(maxima.covariances[chosen] + 1e-16 * np.eye(3)) @ noise)[..., 0]
    return rotated(maxima.rotations[chosen], small).reshape(-1, draws, 3, 3)
