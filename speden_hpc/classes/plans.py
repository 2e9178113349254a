"""The stages of a sorting: a search on the grid, a trial of its classes off it, and the sorting itself."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.counter_rng import key_of
from speden_hpc.intensity import radial
from speden_hpc.shots.ab_initio import schedule
from speden_hpc.shots.ab_initio.schedule import SIZE_SPREAD
from speden_hpc.shots.ab_initio.stage import Plan, Problem, StageState
from speden_hpc.shots.rotations.search import COARSE_STEP

SEARCH_DEPTH, SORTING_DEPTH = 4.0, 8.0
"""Shannon pixels beyond the beamstop. Within 3.2, a cube and an octahedron passed for views of one body."""
SAMPLING = 2.0
"""Bins across a Shannon pixel."""
WINDOW = 4
SEARCH_PHOTONS = 100.0
DEEP_FRINGES = 0.28
"""The spread of the log of the radial mean about its envelope, from which the grid has three sizes too. Small
round bodies would otherwise pass for views of another class.
Proteins have up to 0.23, and solids 0.32 or more."""


def search_plan(problem: Problem, start: StageState, classes: int, seed: int, searches: bool) -> Plan:
    """Without a search for the rotations, all the data cost little."""
    inner, outer = problem.bins.radii[[0, -1]]
    radius = float(min(outer, inner + SEARCH_DEPTH) if searches else outer)
    shots = schedule.shots_needed(problem.bins, start, radius, SEARCH_PHOTONS, 1) // min(
        len(problem.group), 4
    )
    fringes = np.log(radial.at(start.intensity.mean, problem.bins.within(radius).radii))
    sizes = tuple(np.exp([0, -SIZE_SPREAD, SIZE_SPREAD]).tolist()) if fringes.std() > DEEP_FRINGES else (1.0,)
    # Each step has a fixed cost, so a few shots are dealt into a few minibatches.
    count = max(len(problem.working.shots) * WINDOW // (classes * shots), WINDOW + 1)
    return Plan(
        radius,
        radius,
        COARSE_STEP,
        count,
        WINDOW,
        key=key_of(seed, 11, classes),
        searches=searches,
        sizes=sizes,
    )


def trying_plan(problem: Problem, old: Plan) -> Plan:
    """Each shot has a size of its own, so that size explains nothing that a class would."""
    radius = float(min(problem.bins.radii[-1], schedule.GROWTH * old.radius))
    return replace(old, radius=radius, key=key_of(old.key, 1), on_grid=False, size_spread=SIZE_SPREAD)


def joint_plan(problem: Problem, start: StageState, old: Plan, classes: int) -> Plan:
    """For classes from several trials, which all ended in `old`."""
    longer = search_plan(problem, start, classes + 1, old.key, old.searches)
    return replace(old, minibatches=longer.minibatches, window=longer.window, known_radius=old.radius)


def sorting_plan(problem: Problem, old: Plan) -> Plan:
    """With all the working set, and an intensity for each half of each class."""
    inner, outer = problem.bins.radii[[0, -1]]
    return replace(
        old,
        radius=float(outer),
        key=key_of(old.key, 2),
        minibatches=WINDOW + 1,
        window=WINDOW,
        half_sets=2,
        joint_radius=float(max(inner + schedule.JOINT_DEPTH, schedule.JOINT_SHARE * outer)),
    )
