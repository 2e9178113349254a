"""A brief refinement of a candidate map, with its own floor and blur, and its losses on the tuning set."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import gyration_radius
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import merged_for_search, model_for_trials
from speden_hpc.refinement.errors import levelled, noise_of
from speden_hpc.refinement.fit_fill import FillFreedom, filled_share, with_best_fill
from speden_hpc.refinement.ranking import Candidate
from speden_hpc.refinement.refine import Hyperparameters, Misfit, Refiner
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import RefineSettings, Settings

ROUNDS, ITERATIONS = 4, 10
"""Each round fits the floor and the blur, and then the density."""
REGULARISATION = 5.0
"""Stiffer than a final refinement, so that a candidate is judged as the body that it is."""


class Judge:
    """`held` is the tuning set unless it is given; with none, the working set takes its place.

    Every method is collective.
    """

    def __init__(
        self, data: Dataset, model: DensityModel, settings: Settings, held: Dataset | None = None
    ) -> None:
        self._held = held or data.tuning
        self.freedom = FillFreedom.of(data, model, settings)
        self._data = data
        self._model = model_for_trials(data, model)

    def candidate(self, density: Density, store: Store) -> Candidate:
        with np.errstate(all="ignore"):  # one that fails says so in its losses
            estimate = self.fitted(self.start(density))
            for _ in range(ROUNDS):
                store.poll()
                estimate = self.fitted(self.refined(estimate, REGULARISATION, ITERATIONS))
            return self.scored(estimate)

    def start(self, density: Density) -> Estimate:
        return self.work.on_scale(Estimate(density, self._model.b_factor, self.freedom.coherence_sigma or 0))

    def fitted(self, estimate: Estimate) -> Estimate:
        return with_best_fill(self.work, estimate, self.freedom)

    def refined(self, estimate: Estimate, regularisation: float, iterations: int) -> Estimate:
        chosen = Hyperparameters(estimate.b_factor, regularisation, 0.0, iterations)
        return self._refiner.refine(estimate, chosen, None, Store(self._data.team)).estimate

    def cost(self, estimate: Estimate) -> float:
        """Of the working set."""
        team = self._data.team
        return team.broadcast(team.sum(self.work.term(estimate).evaluate(estimate.density, None)))

    def filled_share(self, estimate: Estimate) -> float:
        return self._data.team.broadcast(filled_share(self._data.work, self._model, estimate))

    def scored(self, estimate: Estimate) -> Candidate:
        team = self._data.team
        radius = team.broadcast(gyration_radius(team, self._model.lattice, estimate.density))
        intensities = estimate.intensities(self.held.sampler)
        losses = self.held.losses(intensities if radius < math.inf else intensities * np.nan)
        return Candidate(estimate, losses, self.cost(estimate), radius)

    @property
    def work(self) -> Misfit:
        return self._refiner.misfit

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(self._merged(self._data.work), self._model, Priors(), RefineSettings())

    @cached_property
    def held(self) -> Misfit:
        return Misfit(self._merged(self._held), self._model) if self._held.count else self.work

    @cached_property
    def _noise(self) -> float:
        return noise_of(self._data)

    def _merged(self, part: Dataset) -> Dataset:
        observations = levelled(part, merged_for_search(part, self._model.lattice), self._noise)
        return replace(part, observations=observations, likelihood="poisson")
