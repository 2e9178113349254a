"""The pass that gives every shot its rotation, whether or not it helped to fit the intensity."""

from dataclasses import dataclass, fields

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import quaternions_of
from speden_hpc.orientation.ab_initio.binning import BinnedShots
from speden_hpc.orientation.ab_initio.comparison import ShotComparison
from speden_hpc.orientation.ab_initio.expectation import HALF_TURN, Expectation
from speden_hpc.orientation.ab_initio.stage import Plan, Problem, Stage, StageState
from speden_hpc.orientation.ab_initio.working_set import read_shots, sets_of
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store

DRAWS = 4
BLOCK = 1 << 14
"""The shots between two chances of a checkpoint."""


@dataclass(frozen=True)
class OrientedShots:
    """A row for each shot. Rotations are unit quaternions, as in `diffraction.rotations`."""

    numbers: Array
    best: Array
    """(N, 4): the top of the posterior's largest peak."""
    draws: Array
    """(N, DRAWS, 4), in random order: rotations drawn from the posterior. Merging dim shots at their best
    rotations fits their noise; merging them at one of these, or at all with equal weights, does not."""
    errors_degrees: Array
    """The median angle from the draws to the best rotation, but for symmetry and the half turn."""
    scales: Array
    levels: Array
    """Of the background; about 1. Later stages fit the scales and the background afresh."""
    chances: Array
    """The probability that the shot is of one good particle."""

    @property
    def good(self) -> Array:
        """Which shots are more likely good than not; the likeliest, if none is."""
        return self.chances >= min(0.5, self.chances.max())


class _Collector:
    def __init__(self, group: Array) -> None:
        self._group = group
        self._parts: list[OrientedShots] = []

    def __call__(self, shots: Array, expectation: Expectation, comparison: ShotComparison) -> None:
        best, draws = expectation.best, expectation.draws
        order = (
            shots[:, None] + np.arange(DRAWS)
        ) % DRAWS  # the draws come sorted by their place in the grid
        draws = np.take_along_axis(draws, order[:, :, None, None], axis=1)
        twins = np.stack([best, HALF_TURN @ best], axis=1)
        offsets = np.einsum("ftji,fkjl->fktil", twins, draws).reshape(len(shots), DRAWS, 2, 9)
        traces = (offsets @ self._group.reshape(-1, 9).T).max((2, 3))
        errors = np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1)))
        part = OrientedShots(
            numbers=shots,
            best=quaternions_of(best),
            draws=quaternions_of(draws.reshape(-1, 3, 3)).reshape(-1, DRAWS, 4).astype(np.float32),
            errors_degrees=np.median(errors, axis=1).astype(np.float32),
            scales=comparison.scales.astype(float),
            levels=expectation.levels.astype(np.float32),
            chances=comparison.chances(settled=True),
        )
        self._parts.append(part)

    def gathered(self, problem: Problem) -> OrientedShots:
        return _merged([part for parts in problem.team.gather_all(self._parts) for part in parts])


def orient_all(
    problem: Problem, source: BinnedShots, halves: Array | None, plan: Plan, state: StageState, store: Store
) -> OrientedShots:
    """Carry on the last stage once round the working set, and stream the other shots past it. Collective."""
    stage = Stage(problem, plan)
    others = np.setdiff1d(np.arange(source.shots.count), problem.working.shots)
    with Progress(problem.team, "Orientations, all shots", source.shots.count) as progress:
        parts = [store.step("working set", _working_shots, stage, state)]
        progress.advance(len(problem.working.shots))
        for first in range(0, len(others), BLOCK):
            block = others[first : first + BLOCK]
            parts.append(store.step(f"from {first}", _other_shots, stage, state, source, halves, block))
            progress.advance(len(block))
    return _merged(parts)


def _working_shots(stage: Stage, state: StageState, store: Store) -> OrientedShots:
    collector = _Collector(stage.problem.group)
    for _ in range(stage.plan.minibatches):
        state = stage.step(state, DRAWS, collector)
        store.poll()
    return collector.gathered(stage.problem)


def _other_shots(
    stage: Stage, state: StageState, source: BinnedShots, halves: Array | None, block: Array, store: Store
) -> OrientedShots:
    team = stage.problem.team
    collector = _Collector(stage.problem.group)
    orienters = [stage.orienter(state, half_set, DRAWS) for half_set in range(stage.plan.half_sets)]
    with team.together():
        for frames in read_shots(source, np.array_split(block, team.size)[team.rank]):
            half_sets = sets_of(frames.shots, halves)[0]
            for half_set, orient in enumerate(orienters):
                for rows, expectation, comparison in orient(frames, np.flatnonzero(half_sets == half_set)):
                    collector(frames.shots[rows], expectation, comparison)
    return collector.gathered(stage.problem)


def _merged(parts: list[OrientedShots]) -> OrientedShots:
    order = np.argsort(np.concatenate([part.numbers for part in parts]))
    names = [field.name for field in fields(OrientedShots)]
    return OrientedShots(*(np.concatenate([getattr(part, name) for part in parts])[order] for name in names))
