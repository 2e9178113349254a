"""Several intensities, fitted side by side to the shots that each explains best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.shots import junk
from speden_hpc.shots.ab_initio.schedule import reading_of
from speden_hpc.shots.ab_initio.stage import Plan, Problem, Stage, StageState
from speden_hpc.shots.among_classes import Sorted, among_classes
from speden_hpc.shots.fitter import DRAWS, Fitter

EMPTY = 0.004
"""A class with a smaller share of a window never recovers."""


@dataclass(frozen=True)
class Mixture:
    plan: Plan
    states: tuple[StageState, ...]
    shares: Array
    """Of the good shots."""

    @classmethod
    def of(cls, states: Sequence[StageState], plan: Plan) -> "Mixture":
        return cls(plan, tuple(states), np.full(len(states), 1 / len(states)))

    def only(self, classes: Sequence[int]) -> "Mixture":
        shares = self.shares[list(classes)]
        return Mixture(self.plan, tuple(self.states[k] for k in classes), shares / shares.sum())

    def unexplained(self) -> Array:
        """The share of its own shots' speckle that each class leaves."""
        return np.array([reading_of(state.tally, 1).unexplained for state in self.states])


@dataclass(frozen=True)
class Placed:
    """A row for each of some shots, none of which has met an intensity that it helped to make."""

    shots: Array
    evidences: Array
    """(F, classes), as in `Sorted`."""
    gains: Array
    """Over the spherical mean of its likeliest class."""
    junk_odds: Array
    photons: Array
    """Those of the particle, without stray light."""

    @classmethod
    def of(cls, found: Sorted, fitter: Fitter) -> "Placed":
        shots, odds = found.shots, junk.junk_odds(found.shots, fitter.flaws)
        photons = shots.scales * (fitter.bins.exposure @ shots.data.mean)
        return cls(shots.data.frames.shots, found.evidences, shots.posterior.gains, odds, photons)

    @classmethod
    def joined(cls, parts: Sequence["Placed"]) -> "Placed":
        columns = [
            np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)
        ]
        return cls(*columns)[np.argsort(columns[0])]

    def __getitem__(self, rows: Array) -> "Placed":
        return Placed(*(column[rows] for column in vars(self).values()))


def next_stage(problem: Problem, mixture: Mixture, plan: Plan) -> Mixture:
    """Each class has its own radial mean from here on."""
    old, states = mixture.plan, []
    plan = replace(plan, number=old.number + 1, known_radius=old.radius)
    for state in mixture.states:
        intensity = state.intensity.with_mean(*state.tally.histograms[4:])
        states.append(Stage(problem, plan).start(replace(state, intensity=intensity)))
    return Mixture(plan, tuple(states), mixture.shares)


def fitted(
    problem: Problem,
    mixture: Mixture,
    windows: int,
    title: str | None,
    store: Store,
    drops_empty: bool = False,
) -> Mixture:
    """After so many windows of its stage. Collective."""
    mixture = store.recall("mixture", Mixture) or mixture
    stage, length = Stage(problem, mixture.plan), mixture.plan.window
    done = mixture.states[0].steps // length
    with Progress(problem.team, title, windows, done) as progress:
        for _ in range(done, windows):
            for _ in range(length):
                mixture = _step(stage, mixture)
            if drops_empty and mixture.plan.on_grid:
                mixture = mixture.only(np.flatnonzero(mixture.shares > EMPTY).tolist())
            store.keep("mixture", mixture)
            store.mark()
            progress.advance()
    return mixture


def placed(
    problem: Problem, mixture: Mixture, steps: int, poll: Callable[[], None]
) -> tuple[Mixture, Placed]:
    """Carry on for so many minibatches. Their shots come back on every rank. Collective."""
    stage, found = Stage(problem, mixture.plan), list[Placed]()
    for _ in range(steps):
        mixture = _step(stage, mixture, found)
        poll()
    return mixture, Placed.joined([part for parts in problem.team.gather_all(found) for part in parts])


def _step(stage: Stage, mixture: Mixture, found: list[Placed] | None = None) -> Mixture:
    fitters = [stage.fitter(state) for state in mixture.states]
    tallies = [stage.no_tally(state) for state in mixture.states]
    frames, radius = stage.minibatch(mixture.states[0])
    # On the grid no class is favoured for its share, or the first to form would starve the others.
    shares = np.ones(len(fitters)) if mixture.plan.on_grid else mixture.shares
    for each in among_classes(fitters, shares, frames, radius, 2 if found is None else DRAWS):
        stage.add(tallies[each.index], each.shots, fitters[each.index].flaws)
        if found is not None:
            found.append(Placed.of(each, fitters[each.index]))
    states = tuple(map(stage.updated, mixture.states, tallies))
    counts = np.array([state.tally.totals[0] + 1 for state in states])
    return Mixture(mixture.plan, states, counts / counts.sum())
