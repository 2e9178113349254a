"""One refinement by bounded conjugate gradients, which the journal can save at any iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from speden_hpc.costs.density_target import DensityTarget
from speden_hpc.costs.likelihood import Fit
from speden_hpc.costs.terms import Term, Total, local_dot
from speden_hpc.model.lattice import Density
from speden_hpc.model.partial_coherence import filling
from speden_hpc.model.real_space import smoothed, typical_density
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.observations import Observations
from speden_hpc.optimise.bounded_cg import BoundedCG, Descent, Stops
from speden_hpc.phasing.density_compensation import Rescaled
from speden_hpc.priors.priors import Knowledge
from speden_hpc.reduction.dataset import Problem, intensities
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Journal

VECTORS = ("x", "gradient", "direction")
ENVELOPE_WIDTH = 0.7
"""In lattice steps."""
SOLVENT = 0.015
"""How far a site may stray where the first map is empty, as a share of the typical density."""

Watcher = Callable[[Density, float], bool]
"""Sees the density and its cost at each iteration; True ends the refinement."""


@dataclass(frozen=True)
class Recipe:
    b_factor: float
    smoothness: float
    smear: float
    """In speckles."""
    iterations: int


def as_smeared(
    problem: Problem, observations: Observations, sampler: Sampler, density: Density, recipe: Recipe
) -> Observations:
    """With what the smear of `density`'s intensities puts into their minima taken as background."""
    if not recipe.smear:
        return observations
    sigma = recipe.smear / problem.about.size
    return observations.with_more_background(filling(sampler, density, recipe.b_factor, sigma))


def on_scale(observations: Observations, sampler: Sampler, density: Density, b_factor: float) -> Density:
    """`density` times the factor with which it fits the amplitudes best."""
    weight, model = observations.weight, intensities(sampler, density, b_factor)
    sums = local_dot(weight * observations.amplitude, np.sqrt(model)), local_dot(weight, model)
    wanted, has = sampler.team.sum_array(np.array(sums))
    return density * float(wanted / has) if has > 0 else density


class Refiner:
    """Refines against one set of observations. Every method is collective."""

    def __init__(
        self, problem: Problem, knowledge: Knowledge, observations: Observations, journal: Journal
    ) -> None:
        self.problem, self.observations = problem, observations
        self._knowledge, self._journal = knowledge, journal
        self.sampler = problem.sampler(observations)
        self.count = problem.team.sum(len(observations))

    def refine(
        self, name: str, start: Density, recipe: Recipe, title: str, watch: Watcher | None = None
    ) -> Density:
        """The journal keeps the costs under `name`/costs, and until the end the state under `name`/state."""
        problem, journal = self.problem, self._journal
        start = self.prepared(start, recipe)
        cost, scale = self._cost(start, recipe)
        refine = problem.settings.refine
        enough = refine.discrepancy * self.count / 2 if refine.discrepancy else -math.inf
        lower, upper = self._knowledge.lower, self._knowledge.upper
        solver = BoundedCG(
            problem.team, cost.evaluate, problem.zeros() if lower is None else lower / scale,
            np.full_like(start, np.inf) if upper is None else upper / scale,
            Stops(recipe.iterations, refine.flatness, enough=enough),
        )  # fmt: skip
        costs = journal.record.setdefault(f"{name}/costs", [])
        state = self._recall(name) or solver.start(start / scale)
        del start
        with Progress(problem.team, title, recipe.iterations, state.iteration) as progress:
            while True:
                if len(costs) <= state.iteration:
                    costs.append(state.cost)
                    if watch is not None and watch(scale * state.x, state.cost):
                        state.stop = "the held-out data stopped improving"
                if state.stop or state.iteration >= recipe.iterations:
                    break
                self._note(name, state)
                journal.mark()
                solver.step(state)
                progress.advance(note=f"cost {state.cost:.6g}")
        journal.forget(f"{name}/state")
        journal.record[f"{name}/stop"] = state.stop
        return scale * state.x

    def prepared(self, start: Density, recipe: Recipe) -> Density:
        """A search's map is scaled to the data for each width of blob; a user's model stays as given."""
        if self._knowledge.start is not None:
            return start
        return on_scale(self.observations, self.sampler, start, recipe.b_factor)

    def scatter(self, fit: Fit, density: Density) -> float:
        """The mean of (error/σ)², which photon noise keeps from being less than 1."""
        mean = 2 * self.problem.team.sum(fit.evaluate(density, None)) / self.count
        return max(mean, float(self.problem.about.counts))

    def _cost(self, start: Density, recipe: Recipe) -> tuple[Term, Density | float]:
        """The total cost (Eq. 9) as a function of density / scale, and that scale."""
        problem, team = self.problem, self.problem.team
        smeared = as_smeared(problem, self.observations, self.sampler, start, recipe)
        fit = problem.fit(smeared, self.sampler, recipe.b_factor)
        terms: tuple[Term, ...] = (fit, *self._knowledge.terms)
        envelope = smoothed(team, problem.lattice, start, ENVELOPE_WIDTH)
        typical = typical_density(team, envelope)
        if not recipe.smoothness or not typical:
            return Total(terms), 1.0
        # The pull is a Gaussian prior whose width is the local density. Where the data scatter by more than
        # their weights say, it is stiffened to match, so that `smoothness` means the same for all data.
        strength = recipe.smoothness * self.scatter(fit, start)
        stiffness = strength / (envelope + SOLVENT * typical) ** 2
        curvature = 2 * team.sum(
            local_dot(self.observations.weight, self.sampler.envelope(recipe.b_factor) ** 2)
        )
        scale = 1 / np.sqrt(1 + stiffness / curvature)
        return Rescaled(Total((*terms, DensityTarget(envelope, stiffness))), scale), scale

    def _note(self, name: str, state: Descent) -> None:
        values: dict[str, Any] = {field.name: getattr(state, field.name) for field in fields(state)}
        self._journal.volumes.update({f"{name}/state/{key}": values.pop(key) for key in VECTORS})
        self._journal.record[f"{name}/state"] = values

    def _recall(self, name: str) -> Descent | None:
        if f"{name}/state" not in self._journal.record:
            return None
        vectors: dict[str, Any] = {key: self._journal.volumes[f"{name}/state/{key}"] for key in VECTORS}
        return Descent(**vectors, **self._journal.record[f"{name}/state"])
