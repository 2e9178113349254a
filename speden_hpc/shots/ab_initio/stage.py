"""Expectation and maximisation at one resolution, a minibatch at a time.

The intensity is fitted to a window of the latest minibatches, which never holds the next one. No shot is
therefore compared with an intensity that it helped to make, and none can confirm its own mistake.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.parallel.team import Team
from speden_hpc.shots import background, junk
from speden_hpc.shots.ab_initio.working_set import WorkingSet
from speden_hpc.shots.binning import BinnedFrames, Bins
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.fitter import DRAWS, Fitter, Searching
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.rotations.views import ZONES, balanced, zone_shares
from speden_hpc.shots.unknowns import COUNT, LEVEL, ROTATION, SIZE

VIEW_PRIOR_LIMITS = (8.0, 1.5)
"""Of the log prior of a view, on the grid and off it."""
LEVEL_SPREAD = 0.2
TURN_SPREAD = 0.3
"""Shannon pixels at the edge, by which a given orientation may be off."""
WORKING_SHARPNESS = (0.1, 0.3)
"""The mean probability of a shot's best grid rotation. Searches that stayed under 0.01 found nothing."""
COOLING, COLDEST = 0.9, 0.15


@dataclass(frozen=True)
class Problem:
    team: Team
    bins: Bins
    working: WorkingSet
    group: Array
    """(G, 3, 3): the rotations of the point group."""
    known_background: Array
    fits_background: bool | None
    """As the setting has it."""
    half_sets: int = 2


@dataclass(frozen=True)
class Plan:
    radius: float
    grid_radius: float
    grid_step: float
    """As in `Searching`."""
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
    fits_background: bool = False
    half_sets: int = 1
    joint_radius: float = 0.0
    """Each half's intensity is fitted to its own shots, and within this to those of both."""
    searches: bool = True
    """Otherwise each shot stays near the rotation that its frame has."""
    size_spread: float = 0.0
    """Of the prior on a particle's size."""
    sizes: tuple[float, ...] = (1.0,)
    """As in `Searching`."""


@dataclass(frozen=True)
class Tally:
    """Weighted sums over a minibatch, in which each shot counts by its chance of being a good one."""

    cubes: Array
    """(half sets, 2, voxels): the departure times its weight, and the weight."""
    histograms: Array
    background: Array
    views: Array
    """The shots in each zone of views."""
    totals: Array
    """The sums of 1, of the gain, of the scale, and of the sharpness. Then, unweighted,
    the numbers of shots and of junk."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(add, vars(self).values(), vars(other).values()))

    def summed(self, team: Team) -> "Tally":
        sums = map(team.sum_array, vars(self).values())
        return Tally(next(sums).astype(np.float32), *sums)


@dataclass(frozen=True)
class StageState:
    intensity: Intensity
    background: Array
    """By bin, in photons."""
    view_prior: Array
    """By zone of views: the log of its prior probability."""
    temperature: float = 1.0
    junk_odds: float = Flaws.junk_odds
    window: tuple[Tally, ...] = ()
    steps: int = 0

    @property
    def tally(self) -> Tally:
        return reduce(add, self.window)


class Stage:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem = problem
        self.plan = plan
        self.bins = problem.bins.within(plan.radius)

    def start(self, state: StageState) -> StageState:
        intensity = state.intensity.widened(self.plan.radius, self.plan.half_sets)
        if self.plan.number == 0:
            intensity = intensity.with_random_speckle(
                self.problem.group, np.random.default_rng(self.plan.key)
            )
        return replace(state, intensity=intensity, window=(), steps=0)

    def step(
        self, state: StageState, observer: Callable[[Fitter, Comparison], None] | None = None
    ) -> StageState:
        """Orient the next minibatch, and fit the intensity again. Collective."""
        if observer is None and state.steps % self.plan.window == 0:
            state = self.with_background(state)
        fitter, tally = self.fitter(state), self.no_tally(state)
        for shots in fitter.drawn(*self.minibatch(state), DRAWS if observer else 2):
            self.add(tally, shots, fitter.flaws)
            if observer is not None:
                observer(fitter, shots)
        return self.updated(state, tally)

    def minibatch(self, state: StageState) -> tuple[BinnedFrames, float]:
        """This rank's part of the next, and the radius within which it is placed."""
        plan, working = self.plan, self.problem.working
        frames = working.frames[working.places % plan.minibatches == state.steps % plan.minibatches]
        return frames, plan.known_radius if plan.number and len(state.window) < plan.window else plan.radius

    def updated(self, state: StageState, tally: Tally) -> StageState:
        """With this rank's `tally` of a minibatch. Collective."""
        plan, group, intensity = self.plan, self.problem.group, state.intensity
        tally, cube = tally.summed(self.problem.team), intensity.cube
        for sums, departure in zip(tally.cubes, intensity.departures, strict=True):
            if len(group) > 1:
                sums[:] = [cube.symmetrised(part, group) for part in sums]
            sums[0] += sums[1] * departure[cube.side // 2 :].ravel()[cube.inside]
        if len(group) == 1 and plan.searches:
            limit = VIEW_PRIOR_LIMITS[not plan.on_grid]
            state = replace(state, view_prior=balanced(state.view_prior, tally.views, limit))
        state = replace(state, window=(*state.window, tally)[-plan.window :], steps=state.steps + 1)
        if len(state.window) < plan.window and plan.number > 0:
            return state
        tally = state.tally
        cubes = np.where(
            cube.radii.ravel()[cube.inside] <= plan.joint_radius, tally.cubes.sum(0), tally.cubes
        )
        intensity = intensity.with_variances(*tally.histograms[:4]).with_departures(self.problem.team, cubes)
        # Cool while the posteriors are too broad for speckle to grow from them, and warm again after.
        warming = np.searchsorted(WORKING_SHARPNESS, tally.totals[3] / (tally.totals[0] + 1e-30)) - 1
        temperature = float(np.clip(state.temperature / COOLING**warming, COLDEST, 1))
        odds = junk.prior_odds(tally.totals[5] / max(tally.totals[4], 1))
        return replace(state, intensity=intensity, temperature=temperature, junk_odds=odds)

    def fitter(self, state: StageState) -> Fitter:
        plan = self.plan
        searching = Searching(
            plan.grid_radius,
            plan.grid_step,
            self.problem.group,
            state.view_prior,
            climbs=not plan.on_grid,
            sizes=plan.sizes,
        )
        spreads = np.zeros(COUNT)
        spreads[LEVEL], spreads[SIZE] = LEVEL_SPREAD, plan.size_spread
        if not plan.searches:  # or the errors of given orientations would pass for classes
            spreads[ROTATION] = TURN_SPREAD / plan.radius * (not plan.on_grid)
        return Fitter(
            self.bins,
            state.intensity,
            state.background,
            Flaws(spreads, junk_odds=state.junk_odds),
            1.0,
            key_of(plan.key, state.steps),
            searching if plan.searches else None,
            state.temperature,
        )

    def no_tally(self, state: StageState) -> Tally:
        plan, intensity = self.plan, state.intensity
        return Tally(
            np.zeros((plan.half_sets, 2, len(intensity.cube.inside)), np.float32),
            np.zeros((6, len(intensity.mean))),
            background.no_sums(self.bins) if plan.fits_background else np.zeros(0),
            np.zeros(ZONES),
            np.zeros(6),
        )

    def add(self, tally: Tally, shots: Comparison, flaws: Flaws) -> None:
        odds = (junk.outlier_odds if self.plan.on_grid else junk.junk_odds)(shots, flaws)
        posterior, shares = shots.posterior, junk.chances_of(odds)
        tally.cubes[shots.half] += shots.inserted(shares)
        tally.histograms[:] += shots.histograms(shares)
        if self.plan.fits_background:
            tally.background[:] += background.sums_of(shots, shares, flaws)
        tally.views[:] += shares @ zone_shares(posterior.draws[:, 0, 2])
        tally.totals[4:] += [len(shares), int(np.sum(shares < 0.5))]
        tally.totals[:4] += (
            shares @ np.c_[np.ones(len(shares)), posterior.gains, shots.scales, posterior.sharpness]
        )

    def with_background(self, state: StageState) -> StageState:
        """From a window that was all compared with the present one, and with an intensity out to its edge."""
        problem, count = self.problem, len(self.bins)
        if not self.plan.fits_background or state.steps < 2 * self.plan.window:
            return state
        correction = background.correction(
            state.tally.background, state.background, self.bins, state.intensity, has_speckle=True
        )
        is_known = correction.is_certain or not np.array_equal(state.background, problem.known_background)
        if not problem.team.broadcast(
            is_known if problem.fits_background is None else problem.fits_background
        ):
            return state
        pattern = np.r_[correction.pattern, state.background[count:]]
        return replace(state, intensity=correction.intensity, background=pattern)
