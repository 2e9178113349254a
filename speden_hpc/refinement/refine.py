"""One refinement by bounded conjugate gradients, which can be saved at any iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.costs.density_target import DensityTarget
from speden_hpc.costs.likelihood import Fit, Likelihood, fit_to, losses_of
from speden_hpc.costs.terms import Rescaled, Term, Total, local_dot
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.fill import Fill
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import smoothed, typical_density
from speden_hpc.model.values import widest_bounds
from speden_hpc.observations.observations import Observations
from speden_hpc.optimise.bounded_cg import BoundedCG, Descent, Stops
from speden_hpc.optimise.improve import GROUPS, Losses
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import RefineSettings
from speden_hpc.symmetry.average import symmetrised

SMOOTHING_WIDTH = 0.7
"""In lattice steps, of the map toward which the regularisation pulls. Set by trial on simulated proteins."""
SOLVENT = 0.015
"""How far a site may stray where the first map is empty, as a share of the typical density. Set likewise."""
FIRST_REGULARISATION = 1.0
"""At 1, the prior's width at a site is the smoothed density there."""

Watcher = Callable[[Density, float], bool]
"""Sees the density and its cost at each iteration; True ends the refinement."""


@dataclass(frozen=True)
class Hyperparameters:
    """What the tuning set chooses."""

    b_factor: float
    regularisation: float
    coherence_width: float
    """In Shannon voxels."""
    iterations: int
    fill: Fill | None = None

    @classmethod
    def first(cls, model: DensityModel, settings: RefineSettings) -> "Hyperparameters":
        regularisation = FIRST_REGULARISATION if settings.regularisation is None else settings.regularisation
        return cls(model.b_factor, regularisation, settings.coherence_width or 0.0, settings.iterations)

    def estimate(self, density: Density, size: float) -> Estimate:
        return Estimate(density, self.b_factor, self.coherence_width / size, self.fill)

    def with_fill_of(self, estimate: Estimate, size: float) -> "Hyperparameters":
        return replace(self, coherence_width=estimate.coherence_sigma * size, fill=estimate.fill)


@dataclass(frozen=True)
class Refined:
    estimate: Estimate
    costs: tuple[float, ...]
    """At the start and after each iteration."""


class Misfit:
    """One set of observations, ready to be compared with densities. Every method is collective."""

    def __init__(self, data: Dataset, model: DensityModel, observations: Observations | None = None) -> None:
        self.team = data.team
        self.observations = data.pooled() if observations is None else observations
        self.sampler = model.sampler(data.team, self.observations.vectors)
        self.count = data.team.sum(len(self.observations))
        self._likelihood = data.likelihood
        self._counts = data.about.counts
        self._split, self._symmetry = data.split, data.symmetry

    def term(self, start: Estimate) -> Fit:
        """The cost of a density with the B factor of `start`, and with the incoherent part of `start`."""
        return fit_to(self.coherent(start), self.sampler, self.likelihood_of(start), start.b_factor)

    def likelihood_of(self, estimate: Estimate) -> Likelihood:
        """Roots of what is left above a floor would be mostly noise. To second order, the Poisson cost is
        the misfit of the amplitudes with the floor in the model instead."""
        return self._likelihood if estimate.fill is None else "poisson"

    def losses(self, intensities: Array, likelihood: Likelihood = "poisson") -> Losses:
        """Of these predictions, by group of patches."""
        losses = losses_of(self.observations, intensities, likelihood)
        return Losses.summed(
            self.team, np.array([np.bincount(self._groups, x, GROUPS) for x in (losses, None)])
        )

    @cached_property
    def _groups(self) -> Array:
        return (self._split.groups(self.observations.vectors, self._symmetry) * GROUPS).astype(int)

    def coherent(self, estimate: Estimate) -> Observations:
        """With the floor and the blur taken as background."""
        if estimate.is_sharp:
            return self.observations
        return self.observations.with_more_background(estimate.incoherent_intensities(self.sampler))

    def on_scale(self, estimate: Estimate) -> Estimate:
        """Times the factor with which it fits the amplitudes best."""
        observations, sampler = self.observations, self.sampler
        if estimate.fill is not None:
            observations = observations.with_more_background(estimate.floor_intensities(sampler))
        model = estimate.coherent_intensities(sampler) + estimate.blur_intensities(sampler)
        weight = observations.weight
        sums = local_dot(weight * observations.amplitude, np.sqrt(model)), local_dot(weight, model)
        wanted, has = self.team.sum_array(np.array(sums))
        return replace(estimate, density=estimate.density * float(wanted / has)) if has > 0 else estimate

    def scatter(self, term: Fit, density: Density) -> float:
        """The mean of (error/σ)², which photon noise keeps from being less than 1."""
        mean = 2 * self.team.sum(term.evaluate(density, None)) / self.count
        return max(mean, float(self._counts))


class Refiner:
    """Refines densities against one data set. Every method is collective."""

    def __init__(self, data: Dataset, model: DensityModel, priors: Priors, settings: RefineSettings) -> None:
        self.misfit = Misfit(data, model)
        self._size = data.about.size
        self._model = model
        self._priors = priors
        self._settings = settings

    def starting_from(self, density: Density, chosen: Hyperparameters) -> Estimate:
        """A search's map is scaled to the data for each B factor; a user's model stays as given."""
        estimate = chosen.estimate(density, self._size)
        return estimate if self._priors.start is not None else self.misfit.on_scale(estimate)

    def refine(
        self,
        start: Estimate,
        chosen: Hyperparameters,
        title: str | None,
        store: Store,
        watch: Watcher | None = None,
        warm: Density | None = None,
    ) -> Refined:
        """The regularisation pulls toward `start`. The descent begins there too, or at `warm`."""
        cost, scale = self._cost(start, chosen.regularisation)
        solver = self._solver(cost, scale, chosen.iterations)
        costs = store.recall("costs", list) or []
        state = store.recall("descent", Descent) or solver.start(
            (start.density if warm is None else warm) / scale
        )
        start = replace(start, density=state.x)  # no longer holds the first density

        def note(state: Descent) -> None:
            costs.append(state.cost)
            if watch is not None and watch(scale * state.x, state.cost):
                state.stop = "the tuning set gains no more"

        if not costs:
            note(state)
        with Progress(store.team, title, chosen.iterations, state.iteration) as progress:
            while not state.stop and state.iteration < chosen.iterations:
                solver.step(state)
                note(state)
                progress.advance(note=f"cost {state.cost:.6g}")
                store.keep("descent", state)
                store.keep("costs", costs)
                store.mark()
        return Refined(replace(start, density=scale * state.x), tuple(costs))

    def _solver(self, cost: Term, scale: Density | float, iterations: int) -> BoundedCG:
        team, priors, settings = self.misfit.team, self._priors, self._settings
        lower, upper = widest_bounds(self._model.kind, self._model.zeros(team))
        lower = lower if priors.lower is None else priors.lower / scale
        upper = upper if priors.upper is None else priors.upper / scale
        enough = settings.discrepancy * self.misfit.count / 2 if settings.discrepancy else -math.inf
        return BoundedCG(
            team, cost.evaluate, lower, upper, Stops(iterations, settings.flatness, enough=enough)
        )

    def _cost(self, start: Estimate, regularisation: float) -> tuple[Term, Density | float]:
        """The total cost (Eq. 9) as a function of density / scale, and that scale."""
        misfit, team = self.misfit, self.misfit.team
        fit = misfit.term(start)
        terms: tuple[Term, ...] = (fit, *self._priors.terms)
        smooth = smoothed(team, self._model.lattice, start.density, SMOOTHING_WIDTH)
        local = smooth
        if self._model.kind != "positive":  # opposite values cancel in the mean, but not in their spread
            local = smoothed(team, self._model.lattice, np.abs(start.density), SMOOTHING_WIDTH)
        typical = typical_density(team, local)
        if not regularisation or not typical:
            return Total(terms), 1.0
        # The restraint is a Gaussian prior whose width is the local density. Where the data scatter by more
        # than their weights say, it is stiffened to match, so that its weight means the same for all data.
        strength = regularisation * misfit.scatter(fit, start.density)
        stiffness = strength / (local + SOLVENT * typical) ** 2
        envelope = misfit.sampler.envelope(start.b_factor)
        curvature = 2 * team.sum(local_dot(misfit.observations.weight, envelope**2))
        scale = 1 / np.sqrt(1 + stiffness / curvature)
        return Rescaled(Total((*terms, DensityTarget(smooth, stiffness))), scale), scale


def refine(
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: RefineSettings,
    start: Estimate,
    chosen: Hyperparameters,
    store: Store,
    warm: Density | None = None,
) -> Refined:
    """Fit all of `data` with hyperparameters that are already chosen. Collective."""
    refiner = Refiner(data, model, priors, settings)
    start = refiner.starting_from(start.density, chosen)
    refined = refiner.refine(start, chosen, "Refinement", store, warm=warm)
    if data.symmetry is None or priors.lower is not None or priors.upper is not None:
        return refined
    # Symmetric data alone do not hold it: the fit breaks the symmetry to follow their noise.
    density = symmetrised(data.team, model, refined.estimate.density, data.symmetry, not priors.files)
    return replace(refined, estimate=replace(refined.estimate, density=density))
