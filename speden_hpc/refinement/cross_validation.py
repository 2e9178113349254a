"""Refinement: trials that held-out data judge, and the last fit to all the data."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import FREE, WORK, Observations
from speden_hpc.priors.priors import Knowledge
from speden_hpc.reduction.dataset import Problem
from speden_hpc.refinement.refine import Recipe, Refiner, as_smeared
from speden_hpc.runtime.store import Journal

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
FEWEST_ITERATIONS = 5
SMEARS = (0.0, 0.07, 0.11, 0.15, 0.19, 0.24, 0.3)
SMEAR_GAIN = 0.02
"""What the first smear must gain, since any smear costs a second search."""

Move = Callable[[Recipe, int], Recipe]


def first_recipe(problem: Problem) -> Recipe:
    refine = problem.settings.refine
    smoothness = SMOOTHNESS if refine.regularisation is None else refine.regularisation
    return Recipe(problem.b_factor, smoothness, refine.coherence_width or 0.0, refine.iterations)


def choose_recipe(
    problem: Problem, knowledge: Knowledge, start: Density, first: Recipe, journal: Journal
) -> Recipe:
    """From `first`, walk each open setting for as long as the held-out data are predicted better.

    The journal gets each trial's curves under `trial/N`, and the best map under `trial/best`.
    """
    if "trial/chosen" not in journal.record:
        best = replace(first, iterations=problem.settings.refine.iterations)
        if _can_try(problem):
            trials = _Trials(problem, knowledge, start, journal)
            trials.improves(best)
            for move, furthest in _moves(problem, knowledge, smear_first=first.smear > 0):
                best = _walk(trials, best, move, furthest)
            # Even a start that cannot be bettered gets a few iterations, to take in the held-out data.
            best = replace(
                best, iterations=max(trials.best_iteration, min(FEWEST_ITERATIONS, best.iterations))
            )
        journal.record["trial/chosen"] = asdict(best)
    return Recipe(**journal.record["trial/chosen"])


def _walk(trials: "_Trials", best: Recipe, move: Move, furthest: int) -> Recipe:
    origin = best
    for way in (1, -1):
        for _ in range(furthest):
            step = move(best, way)
            if step == best or not trials.improves(step, best):
                break
            best = step
        if best != origin:
            break
    return best


def _can_try(problem: Problem) -> bool:
    return (
        problem.team.any((problem.observations.subset == FREE).any())
        and problem.settings.refine.iterations > 0
    )


def _moves(problem: Problem, knowledge: Knowledge, smear_first: bool) -> list[tuple[Move, int]]:
    """A step up or down in each setting that the user has left open, and how many may be taken."""
    settings = problem.settings
    moves: list[tuple[Move, int]] = []

    def blur(recipe: Recipe, way: int) -> Recipe:
        return replace(recipe, b_factor=recipe.b_factor - way * BLUR_STEP * problem.lattice.step**2)

    def smear(recipe: Recipe, way: int) -> Recipe:
        return replace(recipe, smear=SMEARS[min(max(SMEARS.index(recipe.smear) + way, 0), len(SMEARS) - 1)])

    def smoothness(recipe: Recipe, way: int) -> Recipe:
        return replace(recipe, smoothness=recipe.smoothness * SMOOTHNESS_STEP**way)

    if settings.model.apodisation is None and not knowledge.fixes_blur:
        moves.append((blur, FURTHEST))
    if settings.refine.coherence_width is None and not knowledge.fixes_blur:
        moves.insert(0 if smear_first else len(moves), (smear, len(SMEARS)))
    return [*moves, (smoothness, FURTHEST)] if settings.refine.regularisation is None else moves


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
        self._best: dict[str, Any] = {}
        self._count = self.best_iteration = 0

    def improves(self, recipe: Recipe, best: Recipe | None = None) -> bool:
        """Run a trial, and say whether it beats the `best` so far."""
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
            if self._beats(trial, best):
                journal.volumes["trial/best"], journal.record["trial/number"] = latest, self._count - 1
        if not self._beats(trial, best):
            return False
        self._best, self.best_iteration = trial, int(np.argmin(trial["free"]))
        return True

    def _beats(self, trial: dict[str, Any], best: Recipe | None) -> bool:
        if best is None:
            return True
        # Filled minima also flatter a map that is merely unsure. A true smear fits the other data better too.
        shared = min(len(trial["work"]), len(self._best["work"])) - 1
        if trial["smear"] > best.smear and trial["work"][shared] > self._best["work"][shared]:
            return False
        gain = SMEAR_GAIN if trial["smear"] and not best.smear else GAIN
        return bool(min(trial["free"]) < (1 - gain) * min(self._best["free"]))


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
