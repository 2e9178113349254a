"""One trial: some classes grow from random speckle on some shots, and those that are particles are kept."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of
from speden_hpc.classes import plans
from speden_hpc.classes.asked import FEWEST_SHOTS
from speden_hpc.classes.mixture import Mixture, fitted, next_stage, placed
from speden_hpc.classes.need import Misfits, misfits_of
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.stage import Problem, Stage, StageState
from speden_hpc.shots.among_classes import chances_among

SEARCH_WINDOWS = 12
FORMED = 0.3
"""A class that leaves more of its own shots' speckle unexplained is junk. Clusters leave 0.5 or more."""
ROUND = 0.06
"""A class with less `anisotropy` is of droplets, which have 0.02. Proteins and crystals have 0.8 or more."""
NEEDED = (0.05, 0.075, 0.1)
"""A class is another particle if the others leave this share more of its shots' speckle unexplained. Another
size of one body gives up to 0.06, a cube beside an octahedron 0.2, and two states of a protein 0.3 or more.
A young class still holds some of another's shots, so less is asked of it at first."""
OFF_GRID_WINDOWS = 3


@dataclass(frozen=True)
class Judged:
    mixture: Mixture
    particles: tuple[int, ...]
    """The classes that are particles and differ, by falling share."""
    kinds: Array
    """For each class, its own index; or that of the particle it is the same as; or -1 for junk."""
    misfits: Misfits

    def share_of(self, particle: int) -> float:
        """In the last window, of that class and its copies; or with -1, of what no particle explains."""
        every, junk = np.transpose([state.tally.totals[4:] for state in self.mixture.states])
        good = (every - junk) @ (self.kinds == particle)
        return float((good + junk.sum() * (particle < 0)) / every.sum())


def trial(
    problem: Problem, start: StageState, classes: int, key: int, searches: bool, store: Store
) -> Judged:
    """Collective."""
    plan = plans.search_plan(problem, start, classes, key, searches)
    windows = SEARCH_WINDOWS if searches else min(2 * classes - 1, SEARCH_WINDOWS)
    states = [Stage(problem, replace(plan, key=key_of(plan.key, k))).start(start) for k in range(classes)]
    return tried(problem, Mixture.of(states, plan), windows, store)


def tried(problem: Problem, mixture: Mixture, windows: int, store: Store) -> Judged:
    """From the start of a search. Collective."""
    title = f"Classes, {len(mixture.states)} among {len(problem.working.shots)} shots"
    mixture = store.step(
        "search", partial(fitted, drops_empty=mixture.plan.number == 0), problem, mixture, windows, title
    )
    mixture = next_stage(problem, mixture, plans.trying_plan(problem, mixture.plan))
    return judged(problem, store.step("off the grid", fitted, problem, mixture, OFF_GRID_WINDOWS, None))


def judged(problem: Problem, mixture: Mixture, formed_under: float = FORMED, age: int = 0) -> Judged:
    """Collective."""
    good = np.array([state.tally.totals[0] for state in mixture.states])
    good *= mixture.plan.minibatches / mixture.plan.window
    has_formed = (mixture.unexplained() < formed_under) & (good >= FEWEST_SHOTS)
    has_formed &= [state.intensity.anisotropy(problem.bins.radii[0]) > ROUND for state in mixture.states]
    formed = problem.team.broadcast([int(k) for k in np.argsort(-good, kind="stable") if has_formed[k]])
    misfits = misfits_of(problem, mixture) if len(formed) > 1 else Misfits(*np.zeros((3, 0, len(good))))
    least = NEEDED[min(age, len(NEEDED) - 1)]
    particles, kinds = problem.team.broadcast(misfits.needed(formed, least)), np.full(len(good), -1)
    own, theirs = misfits.evidences.argmax(1), misfits.evidences[:, particles]
    for k in formed:
        kinds[k] = (
            k
            if k in particles
            else particles[int(np.median(theirs[own == k], 0).argmax()) if k in own else 0]
        )
    return Judged(mixture, tuple(particles), problem.team.broadcast(kinds), misfits)


def shots_by_kind(problem: Problem, found: Judged, store: Store) -> Array:
    """(2, shots): the numbers of the working set, and their `kinds`. Collective."""
    shots = placed(problem, found.mixture, found.mixture.plan.minibatches, store.poll)[1]
    likeliest = chances_among(shots.evidences, found.mixture.shares).argmax(1)
    return np.array([shots.shots, np.where(shots.junk_odds < 1, found.kinds[likeliest], -1)])
