"""Phases from nothing: one start of a projection method that works off the grid.

The method is ADMM on F = A·n, with the projection onto the model cut to one gradient step, so that an
iteration is a single pass. On a full grid with infinite stiffness it is the hybrid input–output
method, and with finite stiffness a form of RAAR. docs/method.md has the equations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.model.lattice import Density, Lattice, fast_length
from speden_hpc.model.nufft.kernel import Step
from speden_hpc.model.real_space import centring_shift, shifted, smoothed, typical_density
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.observations import Observations
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.density_compensation import even_weights, random_density

LEG = 100
"""Iterations between two points at which a start can be saved. The multipliers begin each leg at zero."""
CELL_RATIO = 1.5
"""Interpolation is then good to about 1 %, which is all that a search needs."""
WRAP_EVERY = 10
TAPER_EVERY = 50
FIRST_WRAP = 20
STEP = 1.3
"""In units of 1/‖AᴴWA‖; the method is stable up to 4/3."""
STIFFEST = 200.0
STIFFNESS_PER_PHOTON = 2.0
"""The multiplier grows to the stiffness times the noise, so a weak observation must be a soft one."""
COOLING = 0.5
"""Toward the end they are softened further, so that the start comes to rest."""
THIN = 0.1
"""Below this share of the typical density, the pull toward emptiness is at its full strength."""
OUTSIDE = 1e30


@dataclass(frozen=True)
class Schedule:
    """How one start proceeds. Widths are in lattice steps, densities in units of the typical one."""

    key: int
    iterations: int
    radius: float
    """Of the first support, as a share of the particle's greatest."""
    taper: float
    """The extra B factor, in Δr², by which the data are blurred at first."""
    threshold: float
    width: float
    """Of the smoothing at first; it ends at one step."""
    emptying: float
    stiffest: float

    @classmethod
    def of(cls, seed: int, start: int, iterations: int, noise_is_known: bool) -> "Schedule":
        """No one schedule suits every particle, so each start draws its own."""
        key = key_of(seed, 3, start)
        radius, taper, threshold, width, emptying = uniform(key, np.arange(5)).tolist()
        stiffest = STIFFEST if noise_is_known else (STIFFEST, 30.0, STIFFEST, 10.0)[start % 4]
        return cls(
            key, iterations, 0.85 + 0.15 * radius, 20 + 25 * taper, 0.2 + 0.08 * threshold, 1.5 + 0.7 * width,
            0.4 + 0.2 * emptying, stiffest,
        )  # fmt: skip


@dataclass(frozen=True)
class Walk:
    """A start between two legs."""

    density: Density
    mean: Density
    """A running mean of the density: the start's result, and what its support is wrapped round."""


class Search:
    """Starts on one team. Blobs have `b_factor`; `photons` is each observation's expected count, if known."""

    def __init__(
        self, team: Team, lattice: Lattice, observations: Observations, photons: Array | None, size: float,
        b_factor: float,
    ) -> None:  # fmt: skip
        nx, ny, nz = (fast_length(CELL_RATIO * n) if n > 1 else 1 for n in lattice.box)
        self._team, self._lattice, self._size, self._b_factor = team, lattice, size, b_factor
        dtype = observations.weight.dtype
        self._sampler = Sampler(team, replace(lattice, cell=(nx, ny, nz)), observations.vectors, dtype)
        self._amplitude, self._weights = observations.amplitude, even_weights(self._sampler)
        self._stiffness = (
            np.full_like(self._weights, np.inf) if photons is None else STIFFNESS_PER_PHOTON * photons
        )

    def begin(self, schedule: Schedule) -> Walk:
        density = random_density(self._sampler, schedule.key) ** 2 * self._ball(schedule)
        found = np.abs(self._sampler.sample(density))
        wanted, has = self._team.sum_array(
            np.array([self._power(self._tapered(schedule, 0)), self._power(found)])
        )
        density *= 0.5 * math.sqrt(wanted / has) if has > 0 else 0.0
        return Walk(density, density.copy())

    def run_leg(
        self, schedule: Schedule, first: int, walk: Walk, interrupted: Callable[[], bool]
    ) -> Walk | None:
        """Up to `LEG` iterations from `first` on, or None if interrupted. `walk` is left as it was."""
        density, mean = walk.density.copy(), walk.mean.copy()
        multipliers = np.zeros((2, len(self._weights)), density.dtype)
        rate = density.dtype.type(0.03 if LEG <= first >= schedule.iterations - LEG else 0.1)
        for iteration in range(first, min(first + LEG, schedule.iterations)):
            progress = iteration / schedule.iterations
            if iteration % TAPER_EVERY == 0:
                stiffness = np.minimum(
                    self._stiffness * (COOLING if progress > 0.7 else 1), schedule.stiffest
                )
                columns = self._sampler.columns(
                    self._tapered(schedule, progress), STEP * self._weights, stiffness
                )
            if iteration % WRAP_EVERY == 0:
                if interrupted():
                    return None
                pull = self._pull(schedule, mean, iteration, progress)
                gradient = pull.copy()
            self._sampler.run(Step.RELAX, density, gradient, columns, multipliers)
            _descend(*(volume.reshape(-1) for volume in (density, mean, gradient, pull)), rate)
        shift = centring_shift(self._team, self._lattice, mean)
        return Walk(*(shifted(self._team, self._lattice, volume, shift) for volume in (density, mean)))

    def misfit(self, density: Density) -> float:
        """The weighted r.m.s. error of the amplitudes over their r.m.s.; NaN for a start that failed."""
        amplitude = self._amplitude / self._sampler.envelope(self._b_factor)
        cost = self._sampler.run(
            Step.AMPLITUDE, density, None, self._sampler.columns(amplitude, self._weights)
        )
        cost, power, mass = self._team.sum_array(np.array([cost, self._power(amplitude), density.sum()]))
        return math.sqrt(2 * cost / power) if 0 < mass < math.inf and cost < math.inf else math.nan

    def _power(self, amplitude: Array) -> float:
        return float(np.sum(self._weights * amplitude**2, dtype=float))

    def _tapered(self, schedule: Schedule, progress: float) -> Array:
        """The data, blurred at first so that the outline forms before the detail."""
        taper = np.interp(progress, (0, 0.35, 0.65), (schedule.taper, 0.25 * schedule.taper, 0))
        return self._amplitude / self._sampler.envelope(self._b_factor - float(taper) * self._lattice.step**2)

    def _ball(self, schedule: Schedule) -> Array:
        x, y, z = (along.astype(np.float32) for along in self._lattice.coordinates(self._team))
        return x * x + y * y + z * z <= max(schedule.radius * self._size / 2, self._lattice.step) ** 2

    def _pull(self, schedule: Schedule, mean: Density, iteration: int, progress: float) -> Density:
        """Shrinkwrap with a soft edge: the thinner the smoothed map, the harder a site is pulled to zero."""
        closing = min(1.0, progress / 0.65)
        envelope = smoothed(self._team, self._lattice, mean, schedule.width + (1 - schedule.width) * closing)
        typical = typical_density(self._team, envelope)
        threshold = schedule.threshold * (1 if closing < 1 else 0.6)
        inside = self._ball(schedule) if iteration < FIRST_WRAP else envelope > threshold * typical
        strength = schedule.emptying * typical * min(1.0, (iteration + WRAP_EVERY) / FIRST_WRAP)
        thin = THIN * typical or 1.0
        return np.where(inside, strength * thin / (envelope + thin), OUTSIDE)


@compiled
def _descend(density: Array, mean: Array, gradient: Array, pull: Array, rate: float) -> None:
    zero, faint = density.dtype.type(0), density.dtype.type(1e-20)
    for i in range(len(density)):
        density[i] = max(density[i] - gradient[i], zero)
        value = mean[i] + rate * (density[i] - mean[i])
        mean[i] = zero if value < faint else value  # or it decays into the slow subnormal numbers
        gradient[i] = pull[i]
