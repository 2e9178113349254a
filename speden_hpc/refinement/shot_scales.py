"""A scale for each unmerged shot: roughly before the search, and against the map after it."""

from dataclasses import replace

import numpy as np

from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import FREE, WORK
from speden_hpc.observations.scales import scales_against, scales_from_overlaps
from speden_hpc.priors.priors import Knowledge
from speden_hpc.reduction.dataset import Problem, intensities
from speden_hpc.refinement.cross_validation import first_recipe
from speden_hpc.refinement.refine import Refiner
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Journal

SCALE_ROUNDS = 4
SCALE_ITERATIONS = 10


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
