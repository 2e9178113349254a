"""How well a map's intensities agree with observations."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.costs.likelihood import STRAY_PHOTONS
from speden_hpc.observations.observations import Observations, cell_numbers
from speden_hpc.observations.shells import shell_of
from speden_hpc.observations.wilson import Profile
from speden_hpc.parallel.team import Team

POOLS_PER_SPECKLE = 2
"""Photons are pooled in cubes before roots are taken: one pixel's count is mostly noise."""
FEW_PHOTONS = 12.0


@dataclass(frozen=True)
class Agreement:
    r_factor: float
    """Σ ||Fo| − |Fc|| / Σ |Fo|."""
    r_by_shell: Array
    r_noise_by_shell: Array | None
    likelihood: float
    """The gain in log-likelihood per observation over the radial profile."""
    explained: float
    """The share of the speckle's variance about the radial profile, noise aside, that the map predicts."""
    explained_at_most: float
    """The same, with two standard errors of the photon noise in its favour."""
    contrast: float
    """The r.m.s. relative depth of the speckle that the map and the observations share."""


def agreement_of(
    team: Team, observations: Observations, model: Array, profile: Profile, *, size: float, limit: float,
    shells: int, counts: bool,
) -> Agreement | None:  # fmt: skip
    """`model` is |F|² at each observation. None if no rank has any. Collective."""
    total = team.sum(len(observations))
    if not total:
        return None
    radii, weight = observations.radii, observations.weight.astype(float)
    columns = [
        radii,
        observations.signal,
        model,
        profile.falling(radii),
        observations.intensity - observations.signal,
    ]
    likelihood = (
        team.sum(_deviance(columns[3], observations, counts) - _deviance(model, observations, counts)) / total
    )
    if counts:
        pools = np.unique(
            cell_numbers(observations.vectors, 1 / (POOLS_PER_SPECKLE * size)), return_inverse=True
        )[1]
        pooled = np.bincount(pools, weight)
        columns, weight = [np.bincount(pools, weight * column) / pooled for column in columns], pooled
    radii, measured, model, plain, background = columns
    shell, amplitude = shell_of(radii, limit, shells), np.sqrt(np.maximum(measured, 0))
    scatter = _root_scatter(weight * (model + background)) / np.sqrt(weight)
    sums = [np.bincount(shell, x, shells) for x in (amplitude, np.abs(amplitude - np.sqrt(model)), scatter)]
    amplitudes, errors, noise = team.sum_array(np.array(sums))
    amplitudes[amplitudes == 0] = np.nan
    r_factor = errors.sum() / np.nansum(amplitudes) if np.nansum(amplitudes) else math.nan
    # Relative to the profile, so that every shell has a say; a pool with few photons has less of one.
    variance = (plain + background) / (weight * plain**2) if counts else np.zeros(len(plain))
    say, seen, said = 1 / (1 + variance), measured / plain - 1, model / plain - 1
    shot_noise = (measured + background) / (weight * plain**2) if counts else 0
    parts = (1, seen**2 - shot_noise, seen * said, said**2)
    count, speckle, shared, predicted = team.sum_array(np.array([np.sum(say * part) for part in parts]))
    spread = variance * (1 + np.maximum(said, 0))
    unsure = team.sum_array(
        np.array([np.sum(say**2 * x) for x in (said**2 * spread, spread * (2 * spread + 4 * said**2))])
    )
    more_shared, less_speckle = shared + 2 * math.sqrt(unsure[0]), speckle - 2 * math.sqrt(unsure[1])
    return Agreement(
        float(r_factor), errors / amplitudes, noise / amplitudes if counts else None, likelihood,
        _share(shared, speckle, predicted), _share(more_shared, less_speckle, predicted),
        math.sqrt(max(shared, 0) / count),
    )  # fmt: skip


def _share(shared: float, speckle: float, predicted: float) -> float:
    """A squared correlation, whose variances are estimates and may be too small."""
    return float(shared**2 / max(speckle * predicted, shared**2)) if shared > 0 else 0.0


def _deviance(model: Array, observations: Observations, counts: bool) -> float:
    weight = observations.weight.astype(float)
    if not counts:
        return float(np.sum(2 * weight * (np.sqrt(model) - observations.amplitude) ** 2))
    expected = weight * (model + observations.intensity - observations.signal) + STRAY_PHOTONS
    return float(np.sum(expected - (weight * observations.intensity + STRAY_PHOTONS) * np.log(expected)))


def _root_scatter(expected: Array) -> Array:
    """The mean of |√N − √μ| for Poisson's N."""
    means, photons = np.linspace(1e-3, math.sqrt(FEW_PHOTONS), 64)[:, None] ** 2, np.arange(48)
    chances = np.exp(photons * np.log(means) - means - np.cumsum(np.log(np.maximum(photons, 1))))
    scatter = (chances * np.abs(np.sqrt(photons) - np.sqrt(means))).sum(1)
    return np.interp(expected, means[:, 0], scatter, right=1 / math.sqrt(2 * math.pi))
