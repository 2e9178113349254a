"""Expectation and maximisation at one resolution, a minibatch at a time.

The intensity is fitted to a window of the latest minibatches, which never holds the next one. No shot is
therefore compared with an intensity that it helped to make, and none can confirm its own mistake.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import add

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of
from speden_hpc.orientation.ab_initio import model as models
from speden_hpc.orientation.ab_initio.binning import BinnedFrames, Bins
from speden_hpc.orientation.ab_initio.comparison import ShotComparison, no_tally
from speden_hpc.orientation.ab_initio.expectation import Expectation, off_grid, on_grid
from speden_hpc.orientation.ab_initio.global_search import GlobalSearch, RotationGrid
from speden_hpc.orientation.ab_initio.intensity import Cube
from speden_hpc.orientation.ab_initio.model import Model, Tally
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.orientation.ab_initio.views import balanced
from speden_hpc.orientation.ab_initio.weights import weighted
from speden_hpc.orientation.ab_initio.working_set import WorkingSet, in_parts
from speden_hpc.parallel.team import Team

VIEW_PRIOR_LIMITS = (8.0, 1.5)
"""Of the log prior of a view, on the grid and off it."""
FITTED_DRAWS = 2
"""The draws from each shot's posterior that go into the intensity at each visit."""

Observer = Callable[[Array, Expectation, ShotComparison], None]
"""Is shown the numbers of some shots, and what was found of them."""


@dataclass(frozen=True)
class Problem:
    team: Team
    bins: Bins
    working: WorkingSet
    group: Array
    """(G, 3, 3): the rotations of the point group."""
    known_background: Array
    half_sets: int


@dataclass(frozen=True)
class Plan:
    """Radii are in Shannon voxels."""

    radius: float
    grid_radius: float
    """The data within this are compared with every rotation of a grid."""
    grid_step: float
    """How far one step of that grid moves the edge of those data."""
    minibatches: int
    window: int
    """Fewer than `minibatches`."""
    key: int
    """Names the random numbers."""
    number: int = 0
    """Stage 0 starts from random speckle."""
    known_radius: float = 0.0
    """That of the stage before. Until the window is full, shots are oriented by the data within it."""
    on_grid: bool = True
    """Otherwise sharp posteriors are followed off the grid."""
    fits_background: bool = False
    half_sets: int = 1
    joint_radius: float = 0.0


@dataclass(frozen=True)
class StageState:
    model: Model
    window: tuple[Tally, ...] = ()
    steps: int = 0

    @property
    def tally(self) -> Tally:
        return reduce(add, self.window)


class Stage:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem = problem
        self.plan = plan
        self.cube = Cube(plan.radius)
        self.rings = Rings(problem.bins, plan.radius)
        self._rings_to = cache(partial(Rings, problem.bins))

    def start(self, model: Model) -> StageState:
        if self.plan.number == 0:
            rng = np.random.default_rng(self.plan.key)
            return StageState(
                models.with_random_speckle(model, self.cube, self.rings, self.problem.group, rng)
            )
        return StageState(models.on_larger_cube(model, self.cube, self.plan.half_sets))

    def step(
        self, state: StageState, draws: int = FITTED_DRAWS, observer: Observer | None = None
    ) -> StageState:
        """Orient the next minibatch, and fit the model again. Collective."""
        plan, model = self.plan, state.model
        tallies = [self._tally(state, half_set, draws, observer) for half_set in range(plan.half_sets)]
        tally = replace(reduce(add, tallies), cubes=np.concatenate([part.cubes for part in tallies]))
        tally = tally.summed(self.problem.team)
        for sums, departure in zip(tally.cubes, model.departures, strict=True):
            if len(self.problem.group) > 1:
                sums[:] = [self.cube.symmetrised(part, self.problem.group) for part in sums]
            sums[0] += sums[1] * departure.ravel()[self.cube.inside]
        if len(self.problem.group) == 1:
            limit = VIEW_PRIOR_LIMITS[not plan.on_grid]
            model = replace(model, view_prior=balanced(model.view_prior, tally.views, limit))
        state = StageState(model, (*state.window, tally)[-plan.window :], state.steps + 1)
        if len(state.window) < plan.window and plan.number > 0:
            return state
        tally = state.tally
        model = models.with_variances(model, tally, self.rings)
        model = models.with_temperature(model, tally)
        if plan.fits_background:
            model = models.with_background(model, tally, self.rings, self.problem.known_background)
        model = models.with_departures(
            self.problem.team, model, tally, self.cube, self.rings, plan.joint_radius
        )
        return replace(state, model=model)

    def _tally(self, state: StageState, half_set: int, draws: int, observer: Observer | None) -> Tally:
        plan, working = self.plan, self.problem.working
        index = state.steps % plan.minibatches
        rows = working.minibatch(index, plan.minibatches, half_set if plan.half_sets > 1 else None)
        if observer is None:
            rows = rows[working.fitted[rows]]
        tally = no_tally(self.rings, len(self.cube.inside))
        if not len(rows):
            return tally
        orient = self.orienter(state, half_set, draws)
        for part, expectation, comparison in orient(working.frames, rows):
            shares = comparison.chances(settled=not plan.on_grid) * working.fitted[part]
            tally += comparison.tally(shares, self.cube)
            if observer is not None:
                observer(working.frames.shots[part], expectation, comparison)
        return tally

    def orienter(
        self, state: StageState, half_set: int, draws: int
    ) -> Callable[[BinnedFrames, Array], Iterator[tuple[Array, Expectation, ShotComparison]]]:
        """A function that orients some rows of frames against one half set's intensity, a few at a time."""
        model = state.model
        key = key_of(self.plan.key, state.steps, half_set)
        radius = self.plan.radius
        if self.plan.number > 0 and len(state.window) < self.plan.window:
            radius = self.plan.known_radius
        rings = self._rings_to(radius)
        grid_radius = min(radius, self.plan.grid_radius)
        step = self.plan.grid_step / grid_radius
        grid = RotationGrid.random(step, self.problem.group, np.random.default_rng(key))
        whole = self.cube.whole(model.departures[half_set])
        search = GlobalSearch(whole, model.ring_mean, model.view_prior, self._rings_to(grid_radius), grid)

        def orient(frames: BinnedFrames, rows: Array) -> Iterator[tuple[Array, Expectation, ShotComparison]]:
            for part in in_parts(rows, self.rings.count):
                data = weighted(frames.take(part, self.rings.count), model, self.rings)
                known = data
                if rings.count < self.rings.count:
                    known = weighted(frames.take(part, rings.count), model, rings)
                if self.plan.on_grid:
                    expectation = on_grid(known, search, key, draws)
                else:
                    expectation = off_grid(
                        known, search, whole, rings.vectors, key, draws, draws > FITTED_DRAWS
                    )
                yield part, expectation, ShotComparison(data, model, self.rings, expectation, whole)

        return orient
