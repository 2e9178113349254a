"""How many classes there are: shots that are left unexplained get a trial of their own, again and again.

One intensity can hold two particles in different views, and a class that is split in place keeps that
fault. So every trial starts afresh, with a class to spare for junk. Every function is collective.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of
from speden_hpc.classes import plans
from speden_hpc.classes.asked import FEWEST_SHOTS
from speden_hpc.classes.mixture import Mixture, fitted
from speden_hpc.classes.trial import NEEDED, Judged, judged, shots_by_kind, trial
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import MOST_CLASSES
from speden_hpc.shots.ab_initio.prepare import Search
from speden_hpc.shots.ab_initio.stage import Problem, StageState

TRIED_AT_ONCE = 3
MIXED = 0.08
"""A class that leaves more of the speckle unexplained may be a blend. A pure one leaves 0.01 to 0.07."""
DEEPEST = 3
"""Trials within trials."""
FEWEST_LEFT, FEWEST_TO_SPLIT = 4 * FEWEST_SHOTS, 300
"""Shots. A smaller class leaves much unexplained for lack of them."""
JOINT_WINDOWS = 3
SETTLED = 0.2
"""What a class may still leave unexplained once it has had all the shots to draw on."""


@dataclass(frozen=True)
class Chooser:
    search: Search

    def trial(self, shots: Array | None, classes: int, depth: int, store: Store) -> tuple[Problem, Judged]:
        """Among these shots, or all."""
        (problem, start), search = self.search.prepared, self.search
        if shots is not None:
            working = problem.working.among(np.intersect1d(shots, problem.working.shots), search.split)
            problem = replace(problem, working=working)
        key, searches = key_of(search.settings.seed, depth), not search.stream.shots.has_orientations
        return problem, store.step("trial", trial, problem, start, classes, key, searches)

    def particles(self, shots: Array | None, classes: int, store: Store, depth: int = 0) -> list[Mixture]:
        """Those that a trial with so many classes finds, and the trials within it."""
        if depth > DEEPEST:
            return []
        problem, found = self.trial(shots, classes, depth, store)

        def within(kind: int, fewest: int) -> list[Mixture]:
            if found.share_of(kind) * len(problem.working.shots) < fewest:
                return []
            numbers, kinds = store.step("kinds", shots_by_kind, problem, found)
            if np.sum(kinds == kind) < FEWEST_SHOTS:
                return []
            return self.particles(
                numbers[kinds == kind], TRIED_AT_ONCE, store.child(f"kind {kind}"), depth + 1
            )

        particles = []
        for k in found.particles:
            # A lone class among several has had its chance to split.
            may_split = (len(found.particles) > 1 or classes == 1) and found.mixture.unexplained()[k] > MIXED
            parts = within(k, FEWEST_TO_SPLIT) if may_split else []
            particles += parts if len(parts) > 1 else [found.mixture.only([k])]
        return particles + (within(-1, FEWEST_LEFT) if found.particles or depth == 0 else [])

    def together(self, particles: list[Mixture], wanted: int | None, store: Store) -> Mixture | None:
        """On all the shots, until that shows up no more copies or junk. None if one class is left."""
        problem, start = self.search.prepared
        states = [each.states[0] for each in particles][: MOST_CLASSES + TRIED_AT_ONCE]
        windows = JOINT_WINDOWS * (3 if len(states) < (wanted or 0) else 1)
        while len(states) < (wanted or 0):
            states = _with_one_split(problem, states, self.search.settings.seed)
        for age in itertools.count():
            if len(states) < 2:
                return None
            plan, title = (
                plans.joint_plan(problem, start, particles[0].plan, len(states)),
                "Classes, together",
            )
            mixture = Mixture.of(
                [replace(state, window=(), steps=0) for state in states],
                replace(plan, key=key_of(plan.key, age)),
            )
            mixture = store.step(f"together {age}", fitted, problem, mixture, windows, title)
            found = judged(problem, mixture, SETTLED, age)
            kept = problem.team.broadcast(_as_many(found, wanted))
            if len(kept) == len(states) and (
                wanted or problem.team.broadcast(found.misfits.needs(kept).min() >= NEEDED[-1])
            ):
                break
            states = [mixture.states[k] for k in kept]
        return mixture


def _with_one_split(problem: Problem, states: list[StageState], seed: int) -> list[StageState]:
    """The class that fits worst becomes two, which differ by a little random speckle."""
    worst = int(np.argmax([state.intensity.misfit.mean() for state in states]))
    own, rng = states[worst].intensity, np.random.default_rng([seed, len(states)])
    noise = replace(own, contrast=own.misfit).with_random_speckle(problem.group, rng).departures / 3
    pair = [
        replace(states[worst], intensity=replace(own, departures=own.departures + k)) for k in (noise, -noise)
    ]
    return [*states[:worst], *pair, *states[worst + 1 :]]


def _as_many(found: Judged, wanted: int | None) -> list[int]:
    """If the particles are too many the least needed go, and if too few the largest other classes join."""
    kept = found.misfits.needed(found.particles, -1, most=wanted or MOST_CLASSES)
    others = [int(k) for k in np.argsort(-found.mixture.shares, kind="stable") if k not in kept]
    return kept if wanted is None else [*kept, *others][:wanted]
