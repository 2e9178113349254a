"""Refinement: the shots' scales, trials that held-out data judge, and the last fit to all the data."""

import math
from dataclasses import asdict, replace

import numpy as np

from speden_hpc.data.observations import FREE
from speden_hpc.data.scales import scales_against, scales_from_overlaps
from speden_hpc.model.lattice import Density
from speden_hpc.pipeline.descending import Recipe, Refiner
from speden_hpc.pipeline.journal import Journal
from speden_hpc.pipeline.knowledge import Knowledge
from speden_hpc.pipeline.problem import Problem, intensities
from speden_hpc.pipeline.progress import log

WORK = (0, 1)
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
SCALE_ROUNDS = 4
SCALE_ITERATIONS = 10


def first_recipe(problem: Problem) -> Recipe:
    refine = problem.settings.refine
    return Recipe(
        problem.b_factor, SMOOTHNESS if refine.smoothness is None else refine.smoothness, refine.iterations
    )


def with_rough_scales(problem: Problem, journal: Journal) -> Problem:
    """Before there is a map, if the shots are unmerged and their fluence varies."""
    if "scales/varies" not in journal.record:
        about = problem.about
        scales = scales_from_overlaps(
            problem.team, problem.observations, about.size, about.shots, about.counts
        )
        journal.record["scales/varies"] = scales is not None
        if scales is not None:
            journal.arrays["scales/0"] = scales
            log.info(
                "The fluence varies by about %.0f %%, so each shot has a fitted scale.", 100 * scales.std()
            )
    return problem.with_scales(journal.arrays["scales/0"]) if journal.record["scales/varies"] else problem


def with_refined_scales(
    problem: Problem, knowledge: Knowledge, start: Density, journal: Journal
) -> tuple[Problem, Density]:
    """Fit the map and the scales in turn."""
    recipe = first_recipe(problem)
    recipe = replace(recipe, iterations=min(SCALE_ITERATIONS, recipe.iterations))
    for turn in range(1, SCALE_ROUNDS + 1):
        name = f"scales/{turn}"
        if name not in journal.arrays:
            start = journal.volumes.get("scales/density", start)
            refiner = Refiner(problem, knowledge, problem.subset(*WORK), journal)
            density = refiner.refine(name, start, recipe, f"Scales, round {turn}")
            del refiner
            assert problem.scales is not None
            raw = problem.with_scales(np.ones(len(problem.scales))).observations
            raw = raw if problem.holdout.free_shots else raw.where(raw.subset != FREE)
            model = intensities(problem.sampler(raw), density, recipe.b_factor)
            journal.arrays[name] = scales_against(
                problem.team, raw, model, problem.about.shots, problem.about.counts
            )[0]
            journal.volumes["scales/density"] = density
        problem = problem.with_scales(journal.arrays[name])
    return problem, journal.volumes["scales/density"]


def choose_recipe(problem: Problem, knowledge: Knowledge, start: Density, journal: Journal) -> Recipe:
    """Walk the blur, then the smoothness, for as long as the held-out data are predicted better.

    The journal gets each trial's curves under `trial/N`, and the best map under `trial/best`.
    """
    if "trial/chosen" not in journal.record:
        settings, best = problem.settings, first_recipe(problem)
        if problem.team.any((problem.observations.subset == FREE).any()) and best.iterations:
            trials = _Trials(problem, knowledge, start, journal)
            trials.improves(best)
            moves = []
            if settings.model.apodisation is None and not knowledge.fixes_blur:
                moves.append(
                    lambda r, way: replace(r, b_factor=r.b_factor - way * BLUR_STEP * problem.lattice.step**2)
                )
            if settings.refine.smoothness is None:
                moves.append(lambda r, way: replace(r, smoothness=r.smoothness * SMOOTHNESS_STEP**way))
            for move in moves:
                for way in (1, -1):
                    steps = 0
                    while steps < FURTHEST and trials.improves(move(best, way)):
                        best, steps = move(best, way), steps + 1
                    if steps:
                        break
            best = replace(best, iterations=trials.best_iteration)
        journal.record["trial/chosen"] = asdict(best)
    return Recipe(**journal.record["trial/chosen"])


class _Trials:
    def __init__(self, problem: Problem, knowledge: Knowledge, start: Density, journal: Journal) -> None:
        self._problem, self._start, self._journal = problem, start, journal
        self._refiner = Refiner(problem, knowledge, problem.subset(*WORK), journal)
        self._free = problem.subset(FREE)
        self._free_sampler, self._free_count = problem.sampler(self._free), problem.team.sum(len(self._free))
        self._count, self._least = 0, math.inf
        self.best_iteration = 0

    def improves(self, recipe: Recipe) -> bool:
        """Run a trial, and say whether it beats all before it."""
        problem, journal, name = self._problem, self._journal, f"trial/{self._count}"
        self._count += 1
        trial = journal.record.setdefault(name, {**asdict(recipe), "work": [], "free": []})
        if f"{name}/stop" not in journal.record:
            fit = problem.fit(self._free, self._free_sampler, recipe.b_factor)

            def watch(density: Density, cost: float) -> bool:
                free = trial["free"]
                free.append(problem.team.sum(fit.evaluate(density, None)) / self._free_count)
                trial["work"].append(cost / self._refiner.count)
                if free[-1] <= min(free):
                    journal.volumes["trial/latest"] = density
                return len(free) > PATIENCE and min(free[-PATIENCE:]) > (1 - GAIN) * min(free[:-PATIENCE])

            self._refiner.refine(name, self._start, recipe, f"Trial {self._count}", watch)
            latest = journal.volumes.pop("trial/latest")
            if min(trial["free"]) < self._least:
                journal.volumes["trial/best"], journal.record["trial/number"] = latest, self._count - 1
        if not min(trial["free"]) < self._least:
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
