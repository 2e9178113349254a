"""Refinement: trials that held-out data judge, and the last fit to all the data."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace

import numpy as np

from speden_hpc.data.observations import FREE, WORK, Observations
from speden_hpc.model.lattice import Density
from speden_hpc.pipeline.descending import Recipe, Refiner, as_smeared
from speden_hpc.pipeline.journal import Journal
from speden_hpc.pipeline.knowledge import Knowledge
from speden_hpc.pipeline.problem import Problem

SMOOTHNESS = 1.0
SMOOTHNESS_STEP = 6.0
BLUR_STEP = 6.0
"""In Δr²."""
FURTHEST = 3
"""Steps that a setting may move from where it began."""
PATIENCE = 12
"""Iterations without a gain on the held-out data that end a trial."""
GAIN = 1e-3
"""Of the held-out cost; anything less is no gain."""
BRIGHT = 100.0
"""Photons; a held-out observation with more counts for no more."""
SMEARS = (0.07, 0.11, 0.15, 0.19, 0.24, 0.3)
SMEAR_GAIN = 0.02
"""What the first smear must gain, since any smear costs a second search."""


def first_recipe(problem: Problem) -> Recipe:
    refine = problem.settings.refine
    smoothness = SMOOTHNESS if refine.smoothness is None else refine.smoothness
    return Recipe(problem.b_factor, smoothness, refine.smear or 0.0, refine.iterations)


def choose_smear(problem: Problem, knowledge: Knowledge, start: Density, journal: Journal) -> float:
    """Raise the smear for as long as the held-out data are predicted better."""
    if "smear" not in journal.record:
        first = first_recipe(problem)
        smear = first.smear
        if problem.settings.refine.smear is None and not knowledge.fixes_blur and _can_try(problem):
            trials = _Trials(problem, knowledge, start, journal)
            trials.improves(first)
            for wider in SMEARS:
                if not trials.improves(replace(first, smear=wider), GAIN if smear else SMEAR_GAIN):
                    break
                smear = wider
            # Without a smear, the first trial is also the first of `choose_recipe`.
            journal.forget("trial/" if smear else "trial/1")
        journal.record["smear"] = smear
    return float(journal.record["smear"])


def choose_recipe(
    problem: Problem, knowledge: Knowledge, start: Density, smear: float, journal: Journal
) -> Recipe:
    """Walk the blur, then the smoothness, for as long as the held-out data are predicted better.

    The journal gets each trial's curves under `trial/N`, and the best map under `trial/best`.
    """
    if "trial/chosen" not in journal.record:
        best = replace(first_recipe(problem), smear=smear)
        if _can_try(problem):
            trials = _Trials(problem, knowledge, start, journal)
            trials.improves(best)
            for move in _moves(problem, knowledge):
                for way in (1, -1):
                    steps = 0
                    while steps < FURTHEST and trials.improves(move(best, way), GAIN):
                        best, steps = move(best, way), steps + 1
                    if steps:
                        break
            best = replace(best, iterations=trials.best_iteration)
        journal.record["trial/chosen"] = asdict(best)
    return Recipe(**journal.record["trial/chosen"])


def _can_try(problem: Problem) -> bool:
    return (
        problem.team.any((problem.observations.subset == FREE).any())
        and problem.settings.refine.iterations > 0
    )


def _moves(problem: Problem, knowledge: Knowledge) -> Iterator[Callable[[Recipe, int], Recipe]]:
    """One step up or down in each setting that the user has left open."""
    if problem.settings.model.apodisation is None and not knowledge.fixes_blur:
        step = BLUR_STEP * problem.lattice.step**2
        yield lambda recipe, way: replace(recipe, b_factor=recipe.b_factor - way * step)
    if problem.settings.refine.smoothness is None:
        yield lambda recipe, way: replace(recipe, smoothness=recipe.smoothness * SMOOTHNESS_STEP**way)


def _levelled(problem: Problem, free: Observations, scatter: float) -> Observations:
    """The held-out data with their bright shells weighted down, or those alone would judge every trial."""
    photons = free.weight * problem.profile.falling(free.radii) / (scatter or 1.0)
    return replace(free, weight=(free.weight / (1 + photons / BRIGHT)).astype(problem.dtype))


class _Trials:
    def __init__(self, problem: Problem, knowledge: Knowledge, start: Density, journal: Journal) -> None:
        self._problem, self._start, self._journal = problem, start, journal
        self._refiner = Refiner(problem, knowledge, problem.subset(*WORK), journal)
        scatter = 1.0
        if not problem.about.counts:
            fit = problem.fit(self._refiner.observations, self._refiner.sampler, problem.b_factor)
            scatter = self._refiner.scatter(fit, self._refiner.prepared(start, first_recipe(problem)))
        self._free = _levelled(problem, problem.subset(FREE), scatter)
        self._free_sampler, self._free_count = problem.sampler(self._free), problem.team.sum(len(self._free))
        self._count, self._least = 0, math.inf
        self.best_iteration = 0

    def improves(self, recipe: Recipe, margin: float = 0.0) -> bool:
        """Run a trial, and say whether it beats all before it by `margin`."""
        problem, journal, name = self._problem, self._journal, f"trial/{self._count}"
        self._count += 1
        trial = journal.record.setdefault(name, {**asdict(recipe), "work": [], "free": []})
        if f"{name}/stop" not in journal.record:
            start = self._refiner.prepared(self._start, recipe) if recipe.smear else self._start
            smeared = as_smeared(problem, self._free, self._free_sampler, start, recipe)
            fit = problem.fit(smeared, self._free_sampler, recipe.b_factor)

            def watch(density: Density, cost: float) -> bool:
                free = trial["free"]
                free.append(problem.team.sum(fit.evaluate(density, None)) / self._free_count)
                trial["work"].append(cost / self._refiner.count)
                if free[-1] <= min(free):
                    journal.volumes["trial/latest"] = density
                return len(free) > PATIENCE and min(free[-PATIENCE:]) > (1 - GAIN) * min(free[:-PATIENCE])

            blur = problem.lattice.b_factor - recipe.b_factor
            title = f"Trial (blur {blur:.3g}, smoothness {recipe.smoothness:.2g}, smear {recipe.smear:g})"
            self._refiner.refine(name, self._start, recipe, title, watch)
            latest = journal.volumes.pop("trial/latest")
            if min(trial["free"]) < (1 - margin) * self._least:
                journal.volumes["trial/best"], journal.record["trial/number"] = latest, self._count - 1
        if not min(trial["free"]) < (1 - margin) * self._least:
            return False
        self._least, self.best_iteration = min(trial["free"]), int(np.argmin(trial["free"]))
        return True


def refined(
    problem: Problem,
    knowledge: Knowledge,
    subsets: tuple[int, ...],
    start: Density,
    recipe: Recipe,
    journal: Journal,
    name: str,
) -> Density:
    """The map from `recipe` on some of the data, kept in the journal under `name`."""
    if f"{name}/refined" not in journal.volumes:
        refiner = Refiner(problem, knowledge, problem.subset(*subsets), journal)
        journal.volumes[f"{name}/refined"] = refiner.refine(
            name, start, recipe, f"{name.capitalize()} refinement"
        )
    return journal.volumes[f"{name}/refined"]
