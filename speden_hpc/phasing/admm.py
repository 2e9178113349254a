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
from speden_hpc.model.lattice import Density, Lattice, fast_length
from speden_hpc.model.real_space import centring_shift, shifted
from speden_hpc.model.sampler import Sampler
from speden_hpc.model.values import DensityKind, value_type
from speden_hpc.observations.observations import Observations
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.density_compensation import even_weights, random_density
from speden_hpc.phasing.schedule import BLOCK, Schedule
from speden_hpc.phasing.shrinkwrap import UPDATE_EVERY, Shrinkwrap
from speden_hpc.phasing.signed_values import shrink_moduli

CELL_RATIO = 1.5
"""Interpolation is then good to about 1 %, which is all that a search needs."""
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
    ) -> None:
        nx, ny, nz = (fast_length(CELL_RATIO * n) if n > 1 else 1 for n in lattice.box)
        self._team = team
        self._lattice = lattice
        self._b_factor = b_factor
        self._shrinkwrap = Shrinkwrap(team, lattice, size)
        self._is_positive = kind == "positive"
        dtype = value_type(kind, observations.weight.dtype)
        self._sampler = Sampler(team, replace(lattice, cell=(nx, ny, nz)), observations.vectors, dtype)
        self._amplitude = observations.amplitude
        self._weights = even_weights(self._sampler)
        self._stiffness = (
            np.full_like(self._weights, np.inf) if photons is None else STIFFNESS_PER_PHOTON * photons
        )

    def begin(self, schedule: Schedule) -> Iterate:
        density = random_density(self._sampler, schedule.key) ** 2 * self._shrinkwrap.ball(schedule)
        found = np.abs(self._sampler.sample(density))
        powers = [self._power(self._amplitude_at(schedule, 0)), self._power(found)]
        wanted, has = self._team.sum_array(np.array(powers))
        density *= FIRST_AMPLITUDE * math.sqrt(wanted / has) if has > 0 else 0.0
        return Iterate(density, density.copy())

    def run_block(self, schedule: Schedule, start: Iterate, poll: Callable[[], None]) -> Iterate:
        """Up to `BLOCK` more iterations. `start` is left as it was, so `poll` may end the job at any time."""
        density = start.density.copy()
        mean = start.mean.copy()
        multipliers = np.zeros((2, len(self._weights)), self._sampler.dtype)
        project = project_model if self._is_positive else shrink_moduli
        rate = self._sampler.dtype.type(schedule.averaging_rate(start.done))
        done = min(start.done + BLOCK, schedule.iterations)
        for iteration in range(start.done, done):
            if iteration % NEW_DATA_EVERY == 0:
                stiffness = np.minimum(self._stiffness * schedule.cooling_at(iteration), schedule.stiffest)
                amplitude = self._amplitude_at(schedule, iteration)
                data = self._sampler.columns(amplitude, STEP * self._weights, stiffness)
            if iteration % UPDATE_EVERY == 0:
                poll()
                penalty = self._shrinkwrap.penalty(
                    schedule, mean if self._is_positive else np.abs(mean), iteration
                )
                gradient = penalty.copy() if self._is_positive else np.zeros_like(density)
            self._sampler.project_data(density, gradient, data, multipliers)
            project(*(volume.reshape(-1) for volume in (density, mean, gradient, penalty)), rate)
        shift = centring_shift(self._team, self._lattice, mean)
        density, mean = (shifted(self._team, self._lattice, volume, shift) for volume in (density, mean))
        return Iterate(density, mean, done)

    def misfit(self, density: Density) -> float:
        """The weighted r.m.s. error of the amplitudes over their r.m.s.; NaN for a start that failed."""
        amplitude = self._amplitude / self._sampler.envelope(self._b_factor)
        cost = self._sampler.amplitude_cost(density, None, self._sampler.columns(amplitude, self._weights))
        cost, power, mass = self._team.sum_array(
            np.array([cost, self._power(amplitude), np.abs(density).sum()])
        )
        return math.sqrt(2 * cost / power) if 0 < mass < math.inf and cost < math.inf else math.nan

    def _power(self, amplitude: Array) -> float:
        return float(np.sum(self._weights * amplitude**2, dtype=float))

    def _amplitude_at(self, schedule: Schedule, iteration: int) -> Array:
        """What the lattice's own transform should be, with the extra B factor of this iteration."""
        extra = schedule.b_factor_at(iteration) * self._lattice.step**2
        return self._amplitude / self._sampler.envelope(self._b_factor - extra)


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
