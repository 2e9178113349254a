"""One start of a projection method that works off the grid.

The method is ADMM on F = A·n, with the projection onto the model cut to one gradient step, so that an
iteration is a single pass. On a full grid with infinite stiffness it is the hybrid input–output
method, and with finite stiffness a form of RAAR. docs/method.md has the equations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.model.lattice import ROUGH_CELL, Density, Lattice
from speden_hpc.model.real_space import centring_shift, shifted
from speden_hpc.model.sampler import Sampler
from speden_hpc.model.values import DensityKind, value_type
from speden_hpc.observations.observations import Observations
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.density_compensation import even_weights, levelled_weights, random_density
from speden_hpc.phasing.schedule import BLOCK, Schedule
from speden_hpc.phasing.shrinkwrap import UPDATE_EVERY, Shrinkwrap
from speden_hpc.phasing.signed_values import shrink_moduli

NEW_DATA_EVERY = 50
"""Iterations between two changes of the B factor and the stiffness, each of which sorts the data again."""
STEP = 1.3
"""In units of 1/‖AᴴWA‖; the method is stable up to 4/3."""
STIFFNESS_PER_PHOTON = 2.0
"""The multiplier grows to the stiffness times the noise, so a weak observation must be a soft one."""
FIRST_AMPLITUDE = 0.5
"""The random density's amplitudes over the data's. Set by trial."""


@dataclass(frozen=True)
class Iterate:
    """A start between two blocks."""

    density: Density
    mean: Density
    """A running mean of the density: the start's result, and what its support is wrapped round."""
    done: int = 0


class Search:
    """Starts on one team. Blobs have `b_factor`; `photons` is each observation's expected count, if known."""

    def __init__(
        self,
        team: Team,
        lattice: Lattice,
        observations: Observations,
        photons: Array | None,
        size: float,
        b_factor: float,
        kind: DensityKind = "positive",
        levelled: bool = False,
    ) -> None:
        self.team = team
        self.lattice = lattice
        self._b_factor = b_factor
        self.shrinkwrap = Shrinkwrap(team, lattice, size)
        self._is_positive = kind == "positive"
        dtype = value_type(kind, observations.weight.dtype)
        self._sampler = Sampler(team, lattice.in_cell(ROUGH_CELL), observations.vectors, dtype)
        self._amplitude = observations.amplitude
        self._weights = even_weights(self._sampler)
        if levelled:
            self._weights = levelled_weights(self._sampler, self._weights)
        self._stiffness = (
            np.full_like(self._weights, np.inf) if photons is None else STIFFNESS_PER_PHOTON * photons
        )

    def begin(self, schedule: Schedule, density: Density | None = None, done: int = 0) -> Iterate:
        """From `density`, which stands for the first `done` iterations, or from noise in a ball."""
        if density is None:
            noise = self.noise(schedule) * self.shrinkwrap.ball(schedule.radius)
            density = self._on_scale(noise, schedule.b_factor_at(0), FIRST_AMPLITUDE)
        else:
            density = self._on_scale(density, schedule.b_factor_at(done))
        return Iterate(density, density.copy(), done)

    def noise(self, schedule: Schedule) -> Density:
        return random_density(self._sampler, schedule.key) ** 2

    def run_block(self, schedule: Schedule, start: Iterate, poll: Callable[[], None]) -> Iterate:
        """Up to `BLOCK` more iterations. `start` is left as it was, so `poll` may end the job at any time."""
        if schedule.negates and self._is_positive and start.done == BLOCK:
            start = replace(self.begin(schedule, self.shrinkwrap.negative(start.mean)), done=start.done)
        density = start.density.copy()
        mean = start.mean.copy()
        multipliers = self.no_multipliers()
        rate = schedule.averaging_rate(start.done)
        done = min(start.done + BLOCK, schedule.iterations)
        for iteration in range(start.done, done, UPDATE_EVERY):
            poll()
            if iteration % NEW_DATA_EVERY == 0:
                data = self.data(
                    schedule.b_factor_at(iteration), schedule.stiffest, schedule.cooling_at(iteration)
                )
            penalty = self.shrinkwrap.penalty(
                schedule, mean if self._is_positive else np.abs(mean), iteration
            )
            self.project(density, mean, penalty, data, multipliers, rate, min(UPDATE_EVERY, done - iteration))
        shift = centring_shift(self.team, self.lattice, mean)
        density, mean = (shifted(self.team, self.lattice, volume, shift) for volume in (density, mean))
        return Iterate(density, mean, done)

    def no_multipliers(self) -> Array:
        return np.zeros((2, len(self._weights)), self._sampler.dtype)

    def data(self, extra_b_factor: float, stiffest: float, cooling: float = 1.0) -> Array:
        """The observations as `project` takes them. The B factor is in Δr²."""
        stiffness = np.minimum(self._stiffness * cooling, stiffest)
        return self._sampler.columns(self._target(extra_b_factor), STEP * self._weights, stiffness)

    def project(
        self,
        density: Density,
        mean: Density,
        penalty: Density,
        data: Array,
        multipliers: Array,
        rate: float,
        iterations: int,
    ) -> float:
        """Iterate in place. Returns this rank's share of the last iterate's ½ Σ w (|F| − Fo)²."""
        project = project_model if self._is_positive else shrink_moduli
        gradient = penalty.copy() if self._is_positive else np.zeros_like(density)
        volumes = [volume.reshape(-1) for volume in (density, mean, gradient, penalty)]
        cost = 0.0
        for _ in range(iterations):
            cost = self._sampler.project_data(density, gradient, data, multipliers)
            project(*volumes, self._sampler.dtype.type(rate))
        return cost

    def misfit(self, density: Density) -> float:
        """The weighted r.m.s. error of the amplitudes over their r.m.s.; NaN for a start that failed."""
        amplitude = self._amplitude / self._sampler.envelope(self._b_factor)
        cost = self._sampler.amplitude_cost(density, None, self._sampler.columns(amplitude, self._weights))
        cost, power, mass = self.team.sum_array(
            np.array([cost, self._power(amplitude), np.abs(density).sum()])
        )
        return math.sqrt(2 * cost / power) if 0 < mass < math.inf and cost < math.inf else math.nan

    def _power(self, amplitude: Array) -> float:
        return float(np.sum(self._weights * amplitude**2, dtype=float))

    def _on_scale(self, density: Density, extra_b_factor: float, share: float = 1.0) -> Density:
        powers = [
            self._power(self._target(extra_b_factor)),
            self._power(np.abs(self._sampler.sample(density))),
        ]
        wanted, has = self.team.sum_array(np.array(powers))
        return density * (share * math.sqrt(wanted / has) if has > 0 else 0.0)

    def _target(self, extra_b_factor: float) -> Array:
        """What the modulus of the lattice's own transform should be."""
        return self._amplitude / self._sampler.envelope(
            self._b_factor - extra_b_factor * self.lattice.step**2
        )


@compiled
def project_model(density: Array, mean: Array, gradient: Array, penalty: Array, rate: float) -> None:
    """Step down `gradient` to a non-negative density, update its mean, and reset `gradient` to `penalty`."""
    zero = density.dtype.type(0)
    faint = density.dtype.type(1e-20)
    for i in range(len(density)):
        density[i] = max(density[i] - gradient[i], zero)
        value = mean[i] + rate * (density[i] - mean[i])
        mean[i] = zero if value < faint else value  # or it decays into the slow subnormal numbers
        gradient[i] = penalty[i]
