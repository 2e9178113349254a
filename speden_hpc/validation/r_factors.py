"""How well a map's intensities agree with observations. docs/method.md has each statistic's equation."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.costs.likelihood import STRAY_PHOTONS
from speden_hpc.observations.observations import Observations, voxel_numbers
from speden_hpc.observations.shells import shell_of
from speden_hpc.observations.wilson import WilsonProfile
from speden_hpc.parallel.team import Team

POOL_OVERSAMPLING = 2
"""Photons are pooled in voxels of half a Shannon voxel before roots are taken: one pixel is mostly noise."""
GAUSSIAN_FROM = 12.0
"""Photons, from which the root of a count has a standard deviation of ½ to within 2 %."""
STANDARD_ERRORS = 2


@dataclass(frozen=True)
class Pools:
    """Weighted means of nearby observations and of their predictions, in units of intensity."""

    radii: Array
    weight: Array
    observed: Array
    """Less the background."""
    calculated: Array
    radial_mean: Array
    background: Array


@dataclass(frozen=True)
class SpeckleFit:
    explained: float
    """The share of the speckle's variance about the radial mean, noise aside, that the map predicts."""
    explained_at_most: float
    """The same, with two standard errors of the photon noise in its favour."""
    contrast: float
    """The r.m.s. relative depth of the speckle that the map and the observations share."""


@dataclass(frozen=True)
class Agreement:
    r_factor: float
    r_by_shell: Array
    r_noise_by_shell: Array | None
    likelihood: float
    speckle: SpeckleFit


def agreement_of(
    team: Team,
    observations: Observations,
    calculated: Array,
    profile: WilsonProfile,
    *,
    size: float,
    s_max: float,
    shells: int,
    counts: bool,
    friedel: bool = True,
) -> Agreement:
    """`calculated` is |F|² at each observation. Some rank must have observations. Collective."""
    radial_mean = profile.falling(observations.radii)
    pools = pooled(observations, calculated, radial_mean, size if counts else None, friedel)
    shell = shell_of(pools.radii, s_max, shells)
    overall, by_shell = r_factor(team, pools, shell, shells)
    return Agreement(
        r_factor=overall,
        r_by_shell=by_shell,
        r_noise_by_shell=r_factor_of_noise(team, pools, shell, shells) if counts else None,
        likelihood=likelihood_gain(team, observations, calculated, radial_mean, counts),
        speckle=speckle_fit(team, pools, counts),
    )


def pooled(
    observations: Observations,
    calculated: Array,
    radial_mean: Array,
    size: float | None,
    friedel: bool = True,
) -> Pools:
    """With no `size`, each observation is a pool of its own."""
    weight = observations.weight.astype(float)
    background = observations.intensity - observations.signal
    columns = [observations.radii, observations.signal, calculated, radial_mean, background]
    if size is not None:
        voxels = voxel_numbers(observations.vectors, 1 / (POOL_OVERSAMPLING * size), friedel)
        pool = np.unique(voxels, return_inverse=True)[1]
        total = np.bincount(pool, weight)
        columns = [np.bincount(pool, weight * column) / total for column in columns]
        weight = total
    return Pools(columns[0], weight, *columns[1:])


def r_factor(team: Team, pools: Pools, shell: Array, shells: int) -> tuple[float, Array]:
    """Σ ||Fo| − |Fc|| / Σ |Fo|, overall and by shell."""
    amplitude = np.sqrt(np.maximum(pools.observed, 0))
    errors = team.sum_array(np.bincount(shell, np.abs(amplitude - np.sqrt(pools.calculated)), shells))
    amplitudes = _amplitude_sums(team, pools, shell, shells)
    total = np.nansum(amplitudes)
    return float(errors.sum() / total) if total else math.nan, errors / amplitudes


def r_factor_of_noise(team: Team, pools: Pools, shell: Array, shells: int) -> Array:
    """By shell, the R factor that photon noise alone would give a perfect map."""
    scatter = _root_scatter(pools.weight * (pools.calculated + pools.background)) / np.sqrt(pools.weight)
    return team.sum_array(np.bincount(shell, scatter, shells)) / _amplitude_sums(team, pools, shell, shells)


def likelihood_gain(
    team: Team, observations: Observations, calculated: Array, radial_mean: Array, counts: bool
) -> float:
    """The mean log-likelihood of an observation under the map, less that under the radial mean alone."""
    gain = _cost(radial_mean, observations, counts) - _cost(calculated, observations, counts)
    return team.sum(gain) / team.sum(len(observations))


def speckle_fit(team: Team, pools: Pools, counts: bool) -> SpeckleFit:
    """The squared correlation of the observed and the calculated departures from the radial mean.

    Departures are relative, so that every shell counts; a pool with few photons counts for less.
    """
    observed = pools.observed / pools.radial_mean - 1
    calculated = pools.calculated / pools.radial_mean - 1
    per_photon = counts / (pools.weight * pools.radial_mean**2)
    typical_noise = (pools.radial_mean + pools.background) * per_photon
    own_noise = (pools.observed + pools.background) * per_photon
    weight = 1 / (1 + typical_noise)
    noise = typical_noise * (1 + np.maximum(calculated, 0))

    def total(values: Array) -> float:
        return team.sum(np.sum(values))

    covariance = total(weight * observed * calculated)
    observed_variance = total(weight * (observed**2 - own_noise))
    calculated_variance = total(weight * calculated**2)
    covariance_error = math.sqrt(total(weight**2 * calculated**2 * noise))
    variance_error = math.sqrt(total(weight**2 * noise * (2 * noise + 4 * calculated**2)))
    return SpeckleFit(
        explained=_squared_correlation(covariance, observed_variance, calculated_variance),
        explained_at_most=_squared_correlation(
            covariance + STANDARD_ERRORS * covariance_error,
            observed_variance - STANDARD_ERRORS * variance_error,
            calculated_variance,
        ),
        contrast=math.sqrt(max(covariance, 0) / total(weight)),
    )


def _amplitude_sums(team: Team, pools: Pools, shell: Array, shells: int) -> Array:
    sums = team.sum_array(np.bincount(shell, np.sqrt(np.maximum(pools.observed, 0)), shells))
    return np.where(sums > 0, sums, np.nan)


def _squared_correlation(covariance: float, one_variance: float, other_variance: float) -> float:
    """The variances are estimates, and may be too small."""
    return covariance**2 / max(one_variance * other_variance, covariance**2) if covariance > 0 else 0.0


def _cost(calculated: Array, observations: Observations, counts: bool) -> float:
    weight = observations.weight.astype(float)
    if not counts:
        return float(np.sum(2 * weight * (np.sqrt(calculated) - observations.amplitude) ** 2))
    expected = weight * (calculated + observations.intensity - observations.signal) + STRAY_PHOTONS
    return float(np.sum(expected - (weight * observations.intensity + STRAY_PHOTONS) * np.log(expected)))


def _root_scatter(expected: Array) -> Array:
    """The mean of |√N − √μ| for Poisson's N."""
    means = np.linspace(1e-3, math.sqrt(GAUSSIAN_FROM), 64)[:, None] ** 2
    photons = np.arange(4 * int(GAUSSIAN_FROM))
    chances = np.exp(photons * np.log(means) - means - np.cumsum(np.log(np.maximum(photons, 1))))
    scatter = (chances * np.abs(np.sqrt(photons) - np.sqrt(means))).sum(1)
    return np.interp(expected, means[:, 0], scatter, right=1 / math.sqrt(2 * math.pi))
