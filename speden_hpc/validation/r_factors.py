"""How well a map's intensities agree with observations. docs/validation.md has each statistic's equation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.fsc import shell_correlation
from speden_hpc.costs.likelihood import Likelihood, losses_of
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.shells import curve_shells, shell_of
from speden_hpc.observations.voxels import filled_voxels
from speden_hpc.observations.wilson import WilsonProfile
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import Dataset

POOL_OVERSAMPLING = 2
"""Photons are pooled in voxels of half a Shannon voxel before roots are taken: one pixel is mostly noise."""
MOST_PHOTONS = 1e18
"""That NumPy can draw."""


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
    slope: float
    """Of the observed speckle against the calculated: 1 for a perfect map, and 0 for an unrelated one."""
    slope_error: float
    """From photon noise; 0 unless the data are counts."""
    contrast: float
    """The r.m.s. relative depth of the speckle that the map and the observations share."""
    photons: float
    """In all; infinite unless the data are counts."""


@dataclass(frozen=True)
class Agreement:
    r_factor: float
    r_by_shell: Array
    likelihood: float
    speckle: SpeckleFit
    correlation_by_shell: Array
    """Of the observed speckle with the calculated, noise included."""
    perfect: "Agreement | None" = None
    """The same for counts that are drawn from the map itself; None unless the data are counts."""


def agreement_with(data: Dataset, model: DensityModel, estimate: Estimate) -> Agreement:
    """Collective."""
    observations, about = data.pooled(), data.about
    calculated = estimate.intensities(model.sampler(data.team, observations.vectors))
    shells = curve_shells(about.size, about.s_max)
    return agreement_of(data.team, observations, calculated, data.profile, about, shells)


def agreement_of(
    team: Team,
    observations: Observations,
    calculated: Array,
    profile: WilsonProfile,
    about: Provenance,
    shells: int,
) -> Agreement:
    """`calculated` is |F|² at each observation. Some rank must have observations. Collective."""
    radial_mean = profile.falling(observations.radii)
    pools = pooled(observations, calculated, radial_mean, about.size if about.counts else None, about.friedel)
    shell = shell_of(pools.radii, about.s_max, shells)

    def compared(observations: Observations, pools: Pools) -> Agreement:
        return Agreement(
            *r_factor(team, pools, shell, shells),
            likelihood_gain(team, observations, calculated, radial_mean, about.counts),
            speckle_fit(team, pools, about.counts),
            speckle_correlation(team, pools, shell, shells),
        )

    found = compared(observations, pools)
    if not about.counts:
        return found
    rng = np.random.default_rng([about.seed, team.rank])
    background = observations.intensity - observations.signal
    drawn = replace(observations, intensity=_drawn(rng, calculated + background, observations.weight))
    signal = _drawn(rng, pools.calculated + pools.background, pools.weight) - pools.background
    return replace(found, perfect=compared(drawn, replace(pools, observed=signal)))


def _drawn(rng: np.random.Generator, intensity: Array, weight: Array) -> Array:
    """With photon noise."""
    return rng.poisson(np.nan_to_num(weight * intensity).clip(0, MOST_PHOTONS)) / weight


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
        pool = filled_voxels(observations.vectors, 1 / (POOL_OVERSAMPLING * size), friedel)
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


def likelihood_gain(
    team: Team, observations: Observations, calculated: Array, radial_mean: Array, counts: bool
) -> float:
    """The mean log-likelihood of an observation under the map, less that under the radial mean alone."""
    likelihood: Likelihood = "poisson" if counts else "amplitude"
    gains = losses_of(observations, radial_mean, likelihood) - losses_of(observations, calculated, likelihood)
    return team.sum(gains.sum()) / team.sum(len(observations))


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

    def total(values: Array) -> float:
        return team.sum(np.sum(values))

    covariance = total(weight * observed * calculated)
    observed_variance = total(weight * (observed**2 - own_noise))
    calculated_variance = total(weight * calculated**2)
    covariance_error = math.sqrt(total(weight**2 * calculated**2 * typical_noise))
    return SpeckleFit(
        explained=_squared_correlation(covariance, observed_variance, calculated_variance),
        slope=covariance / calculated_variance if calculated_variance else 0.0,
        slope_error=covariance_error / calculated_variance if calculated_variance else 0.0,
        contrast=math.sqrt(max(covariance, 0) / total(weight)),
        photons=total(pools.weight * (pools.observed + pools.background)) if counts else math.inf,
    )


def speckle_correlation(team: Team, pools: Pools, shell: Array, shells: int) -> Array:
    """By shell, of the relative departures from the radial mean, each weighted by its photons."""
    photons = pools.weight * pools.radial_mean**2 / (pools.radial_mean + pools.background)
    weight = photons / (1 + photons)
    observed, calculated = (values / pools.radial_mean - 1 for values in (pools.observed, pools.calculated))
    return shell_correlation(
        observed, calculated, lambda values: team.sum_array(np.bincount(shell, weight * values, shells))
    )


def _amplitude_sums(team: Team, pools: Pools, shell: Array, shells: int) -> Array:
    sums = team.sum_array(np.bincount(shell, np.sqrt(np.maximum(pools.observed, 0)), shells))
    return np.where(sums > 0, sums, np.nan)


def _squared_correlation(covariance: float, one_variance: float, other_variance: float) -> float:
    """The variances are estimates, and may be too small."""
    return covariance**2 / max(one_variance * other_variance, covariance**2) if covariance > 0 else 0.0
