"""From a user's start to a first map.

Refinement pulls toward its smoothed first map, which would keep a missing part empty and a smeared
model smeared. So the start is first refined with no such pull, for as long as that helps.
"""

import math
from dataclasses import replace

from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import FREE, WORK
from speden_hpc.priors.priors import Knowledge
from speden_hpc.reduction.dataset import Problem
from speden_hpc.refinement.cross_validation import first_recipe
from speden_hpc.refinement.refine import Refiner, on_scale
from speden_hpc.runtime.store import Journal


def settled(problem: Problem, knowledge: Knowledge, journal: Journal) -> Density:
    """The iterate that predicts the held-out data best; the last, if none are held out. Collective."""
    if "start/settled" in journal.volumes:
        return journal.volumes["start/settled"]
    start = _from_nothing(problem) if knowledge.start is None else knowledge.start
    recipe, team = first_recipe(problem), problem.team
    if not recipe.smoothness or not recipe.iterations:
        return start
    free = problem.subset(FREE)
    fit = problem.fit(free, problem.sampler(free), recipe.b_factor) if team.any(len(free) > 0) else None

    def watch(density: Density, cost: float) -> bool:
        misfit = cost if fit is None else team.sum(fit.evaluate(density, None))
        if misfit < journal.record.get("start/least", math.inf):
            journal.record["start/least"], journal.volumes["start/best"] = misfit, density
        return False

    refiner = Refiner(problem, knowledge, problem.subset(*WORK), journal)
    refiner.refine("start", start, replace(recipe, smoothness=0.0), "Settling the start", watch)
    journal.volumes["start/settled"] = journal.volumes.pop("start/best", start)
    return journal.volumes["start/settled"]


def _from_nothing(problem: Problem) -> Density:
    """An empty box. The Poisson cost has no slope there, so for it the amplitudes take the first step."""
    if problem.likelihood == "amplitude":
        return problem.zeros()
    data = problem.subset(*WORK)
    sampler = problem.sampler(data)
    descent = sampler.spread(data.weight * data.amplitude * sampler.envelope(problem.b_factor) + 0j)
    return on_scale(data, sampler, descent.clip(0), problem.b_factor)
