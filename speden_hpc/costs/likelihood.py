"""The misfit to the observations: weighted amplitudes (Eqs. 4–5) or photon counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.observations import Observations

Likelihood = Literal["amplitude", "poisson"]

STRAY_PHOTONS = 0.1
"""Added to each count and to its expectation. The best fit stays where it was, but a photon at a zero
of F no longer costs infinitely much, which would wall the minimiser in."""


@dataclass(frozen=True)
class Fit:
    """A negative log-likelihood, zero where the model equals the observations."""

    cost: Callable[[Density, Density | None, Array], float]
    """One of a sampler's costs."""
    data: Array

    def evaluate(self, density: Density, gradient: Density | None) -> float:
        return self.cost(density, gradient, self.data)


def fit_to(observations: Observations, sampler: Sampler, likelihood: Likelihood, b_factor: float) -> Fit:
    """For structure factors F = S · exp(−b_factor · s²/4). `sampler` holds the observations' vectors."""
    envelope = sampler.envelope(b_factor)
    weight = observations.weight
    exposure = weight * envelope**2
    if likelihood == "amplitude":
        return Fit(sampler.amplitude_cost, sampler.columns(observations.amplitude / envelope, 4 * exposure))
    counts = weight * np.maximum(observations.intensity, 0)
    background = (
        np.zeros_like(weight) if observations.background is None else weight * observations.background
    )
    return Fit(
        sampler.poisson_cost, sampler.columns(counts + STRAY_PHOTONS, exposure, background + STRAY_PHOTONS)
    )


def losses_of(observations: Observations, intensities: Array, likelihood: Likelihood) -> Array:
    """Each observation's part of the cost, if the particle gives these `intensities`."""
    weight = observations.weight.astype(float)
    if likelihood == "amplitude":
        return 2 * weight * (np.sqrt(intensities) - observations.amplitude) ** 2
    counts = weight * np.maximum(observations.intensity, 0) + STRAY_PHOTONS
    expected = weight * (intensities + observations.intensity - observations.signal) + STRAY_PHOTONS
    return expected - counts - counts * np.log(expected / counts)
