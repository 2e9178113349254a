"""One start of the search for a strained crystal.

The data's half of each iteration is that of `admm`. A complex density has no positivity to keep it from
mixing with its twin, so the density's half leans on what is known of a crystal: its modulus is nearly even
up to a sharp surface, and its phase is smooth but for a few lines and planes. Both are gentle pulls, which
the data overrule at the core of a dislocation.

Strong strain widens the peak as a small crystal would, and a support that is wrapped round the map shrinks to
that. A growing start holds the support's volume instead, and smooths the phase about a polynomial.

The numbers were set by trial on simulated scans. Widths are in lattice steps, and levels are shares of the
typical modulus.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.costs.terms import local_dot
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import ROUGH_CELL, Density
from speden_hpc.model.real_space import centring_shift, shifted, smoothed, typical_density
from speden_hpc.phasing.admm import FIRST_AMPLITUDE, STEP, STIFFNESS_PER_PHOTON, Iterate
from speden_hpc.phasing.carrier import carrier_of
from speden_hpc.phasing.density_compensation import even_weights, random_density
from speden_hpc.phasing.schedule import AVERAGING_RATE, BLOCK, COOLING, LAST_AVERAGING_RATE, STIFFEST
from speden_hpc.phasing.shrinkwrap import FIRST_UPDATE, UPDATE_EVERY, Shrinkwrap
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store

# The least value of each drawn number, and the width of its range.
RADIUS = (0.75, 0.25)
THRESHOLD = (0.42, 0.08)
PULL = (0.04, 0.04)

FIRST_WIDTH, LAST_WIDTH = 1.7, 0.9
"""Of the smoothing of the modulus, round which the support is wrapped."""
TIGHT_FROM = 0.65
"""The share of the iterations by which the last width is reached."""
PHASE_WIDTH = 0.7
EDGE = 0.4
"""From the threshold to so much above it, the modulus that a site is pulled toward rises from nothing."""
FINISHING_THRESHOLD, FINISHING_PULL = 0.4, 0.05

LAST_VOLUME = (0.33, 0.25)
FIRST_VOLUME = 0.45
"""Of a growing start's support: the last over that of a ball of the size, and the first over the last."""
GROWING_PULL, GROWING_LENGTH = 0.12, 2
GROWING_WIDTHS, CARRIED_WIDTH = (2.0, 1.2), 1.2
"""Of the smoothing of the modulus, at first and at last, and of the phase about its polynomial."""
LEVELS = 256


@dataclass(frozen=True)
class Recipe:
    """How one start proceeds."""

    iterations: int
    threshold: float = FINISHING_THRESHOLD
    pull: float = FINISHING_PULL
    """The share of the way to the even modulus and the smooth phase that each iteration goes."""
    first_width: float = LAST_WIDTH
    key: int = 0
    radius: float | None = None
    """Of the first support, as a share of the particle's greatest. None if the first density has a shape."""
    volume: float | None = None
    """To which the support grows before it is let go."""

    @classmethod
    def from_noise(cls, seed: int, start: int, iterations: int) -> "Recipe":
        key = key_of(seed, 5, start)
        draws = uniform(key, np.arange(3)).tolist()
        radius, threshold, pull = (
            least + span * draw for (least, span), draw in zip((RADIUS, THRESHOLD, PULL), draws, strict=True)
        )
        return cls(iterations, threshold, pull, FIRST_WIDTH, key, radius)

    @classmethod
    def growing(cls, seed: int, start: int, iterations: int) -> "Recipe":
        key = key_of(seed, 5, start)
        volume = LAST_VOLUME[0] + LAST_VOLUME[1] * float(uniform(key, np.arange(1))[0])
        radius = (FIRST_VOLUME * volume) ** (1 / 3)
        return cls(
            GROWING_LENGTH * iterations, FINISHING_THRESHOLD, GROWING_PULL, LAST_WIDTH, key, radius, volume
        )

    def width_at(self, iteration: int) -> float:
        return float(np.interp(iteration / self.iterations, (0, TIGHT_FROM), (self.first_width, LAST_WIDTH)))


@dataclass(frozen=True)
class Crystal:
    """What a start ends with."""

    density: Density
    misfit: float
    """The weighted r.m.s. error of the amplitudes over their r.m.s.; NaN if the start failed."""


class Guide(NamedTuple):
    """What each site is pulled toward."""

    modulus: Array
    """Negative outside the support."""
    phase: Array
    """As a complex number of modulus 1."""


class CrystalSearch:
    """Starts on the team of `data`, whose observations are merged already. Every method is collective."""

    def __init__(self, data: Dataset, model: DensityModel) -> None:
        observations = data.observations
        self.lattice = lattice = model.lattice
        self._team = data.team
        self._shrinkwrap = Shrinkwrap(data.team, lattice, data.about.size)
        roomy = replace(model, lattice=lattice.in_cell(ROUGH_CELL), interpolation="exact")
        self._sampler = roomy.sampler(data.team, observations.vectors)
        self._amplitude = observations.amplitude / self._sampler.envelope(model.b_factor)
        self._weights = even_weights(self._sampler)
        self._stiffness = np.full_like(self._weights, STIFFEST)
        if data.about.counts:
            signal = data.profile.falling(observations.radii)
            stray = observations.intensity - observations.signal
            photons = observations.weight * signal * signal / (signal + stray)
            self._stiffness = np.minimum(STIFFNESS_PER_PHOTON * photons, STIFFEST)

    def run(self, recipe: Recipe, first: Density | None, title: str, store: Store) -> Crystal:
        """From `first`, on any scale, or else from noise."""
        with np.errstate(all="ignore"):  # a start that fails says so in its misfit
            iterate = store.recall("iterate", Iterate) or self._begin(recipe, first)
            with Progress(self._team, title, recipe.iterations, iterate.done) as progress:
                while True:
                    iterate = self._run_block(recipe, iterate, store)
                    misfit = self._misfit(iterate.mean)
                    progress.advance(iterate.done - progress.done, f"misfit {misfit:.3f}")
                    if iterate.done == recipe.iterations or math.isnan(misfit):
                        return Crystal(iterate.mean, misfit)
                    store.keep("iterate", iterate)
                    store.mark()

    def _begin(self, recipe: Recipe, density: Density | None) -> Iterate:
        share = 1.0
        if density is None:
            density = random_density(self._sampler, recipe.key) ** 2 * self._shrinkwrap.ball(
                recipe.radius or 1.0
            )
            share = FIRST_AMPLITUDE
        has = self._power(np.abs(self._sampler.sample(density)))
        density = density * (share * math.sqrt(self._power(self._amplitude) / has) if has > 0 else 0.0)
        return Iterate(density, density.copy())

    def _run_block(self, recipe: Recipe, start: Iterate, store: Store) -> Iterate:
        sampler, real = self._sampler, self._sampler.dtype.type
        density, mean, gradient = start.density.copy(), start.mean.copy(), sampler.zeros()
        volumes = [volume.reshape(-1) for volume in (density, mean, gradient)]
        multipliers = np.zeros((2, len(self._weights)), real)
        done = min(start.done + BLOCK, recipe.iterations)
        is_last = start.done > 0 and done == recipe.iterations
        rate = real(LAST_AVERAGING_RATE if is_last else AVERAGING_RATE)
        data = sampler.columns(
            self._amplitude, STEP * self._weights, self._stiffness * (COOLING if is_last else 1)
        )
        for iteration in range(start.done, done):
            if iteration % UPDATE_EVERY == 0:
                store.poll()
                is_young = recipe.radius is not None and iteration < FIRST_UPDATE
                grown = iteration / (TIGHT_FROM * recipe.iterations)
                if recipe.volume is not None and grown < 1 and not is_young:
                    guide = self._growing_guide(recipe.volume, mean, grown)
                else:
                    guide = self._guide(recipe, mean, iteration, is_young)
                pull = real(0 if is_young else FINISHING_PULL if recipe.volume and is_last else recipe.pull)
            sampler.project_data(density, gradient, data, multipliers)
            pull_to_crystal(volumes[0], volumes[1], volumes[2], guide, pull, rate)
        shift = centring_shift(self._team, self.lattice, mean)
        density, mean = (shifted(self._team, self.lattice, volume, shift) for volume in (density, mean))
        return Iterate(density, mean, done)

    def _guide(self, recipe: Recipe, mean: Density, iteration: int, is_young: bool) -> Guide:
        team, modulus = self._team, np.abs(mean)
        envelope = smoothed(team, self.lattice, modulus, recipe.width_at(iteration))
        height = envelope / (typical_density(team, envelope) or 1.0) - recipe.threshold
        squares = envelope**2
        total, norm = team.sum_array(np.array([local_dot(modulus, squares), squares.sum(dtype=float)]))
        inside = self._shrinkwrap.ball(recipe.radius or 1.0) if is_young else height > 0
        even = np.where(inside, float(total / norm) * np.clip(height / EDGE, 0, 1), -1)
        smooth = smoothed(team, self.lattice, mean, PHASE_WIDTH)
        return Guide(even.reshape(-1), (smooth * (1 / (np.abs(smooth) + 1e-20))).reshape(-1))

    def _growing_guide(self, last_volume: float, mean: Density, grown: float) -> Guide:
        team, lattice, modulus = self._team, self.lattice, np.abs(mean)
        envelope = smoothed(team, lattice, modulus, float(np.interp(grown, (0, 1), GROWING_WIDTHS)))
        sites = last_volume * FIRST_VOLUME ** (1 - grown) * team.sum(self._shrinkwrap.ball(1.0).sum())
        levels = np.nan_to_num(envelope * (LEVELS / (team.max(envelope.max(initial=0)) or 1))).astype(int)
        above = np.cumsum(team.sum_array(np.bincount(levels.ravel(), minlength=LEVELS + 1))[::-1])
        inside = levels >= LEVELS - np.searchsorted(above, sites)
        squares, count = team.sum_array(np.array([np.sum(modulus[inside] ** 2), inside.sum()]))
        carrier = np.exp(1j * carrier_of(team, lattice, np.nan_to_num(mean) * inside))
        smooth = smoothed(team, lattice, mean * carrier.conj(), CARRIED_WIDTH) * carrier
        even = np.where(inside, math.sqrt(squares / count), -1).astype(modulus.dtype)
        return Guide(even.reshape(-1), (smooth * (1 / (np.abs(smooth) + 1e-20))).reshape(-1))

    def _misfit(self, density: Density) -> float:
        data = self._sampler.columns(self._amplitude, self._weights)
        cost = self._team.sum(self._sampler.amplitude_cost(density, None, data))
        power = self._power(self._amplitude)
        is_sound = self._team.any(bool(density.any())) and cost < math.inf and power > 0
        return math.sqrt(2 * cost / power) if is_sound else math.nan

    def _power(self, amplitude: Array) -> float:
        return self._team.sum(np.sum(self._weights * amplitude**2, dtype=float))


@compiled
def pull_to_crystal(
    density: Array, mean: Array, gradient: Array, guide: Guide, pull: float, rate: float
) -> None:
    """Step down `gradient`, go `pull` of the way to `guide`, update the mean, and clear `gradient`."""
    zero = guide.modulus.dtype.type(0)
    faint = guide.modulus.dtype.type(1e-15)
    for i in range(len(density)):
        value = density[i] - gradient[i]
        gradient[i] = zero
        if guide.modulus[i] < 0:
            density[i] = zero
        else:
            along = max((value * guide.phase[i].conjugate()).real, zero)
            value += (guide.phase[i] * along - value) * pull
            modulus = np.sqrt(value.real * value.real + value.imag * value.imag) + faint
            density[i] = value * ((modulus + (guide.modulus[i] - modulus) * pull) / modulus)
        value = mean[i] + (density[i] - mean[i]) * rate
        # Or the mean decays into the slow subnormal numbers.
        mean[i] = value if abs(value.real) + abs(value.imag) > faint else zero
