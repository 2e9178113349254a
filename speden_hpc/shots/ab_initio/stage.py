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
from speden_hpc.shots.binning import Bins
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.fitter import DRAWS, Fitter, Searching
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.rotations.views import ZONES, balanced, zone_shares
from speden_hpc.shots.unknowns import COUNT, LEVEL

VIEW_PRIOR_LIMITS = (8.0, 1.5)
"""Of the log prior of a view, on the grid and off it."""
LEVEL_SPREAD = 0.2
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
        plan, group = self.plan, self.problem.group
        if observer is None and state.steps % plan.window == 0:
            state = self.with_background(state)
        intensity, tally = state.intensity, self._tally(state, observer)
        cube = intensity.cube
        for sums, departure in zip(tally.cubes, intensity.departures, strict=True):
            if len(group) > 1:
                sums[:] = [cube.symmetrised(part, group) for part in sums]
            sums[0] += sums[1] * departure[cube.side // 2 :].ravel()[cube.inside]
        if len(group) == 1:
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
            plan.grid_radius, plan.grid_step, self.problem.group, state.view_prior, climbs=not plan.on_grid
        )
        flaws, key = (
            Flaws(LEVEL_SPREAD * np.eye(COUNT)[LEVEL], junk_odds=state.junk_odds),
            key_of(plan.key, state.steps),
        )
        return Fitter(
            self.bins, state.intensity, state.background, flaws, 1.0, key, searching, state.temperature
        )

    def _tally(self, state: StageState, observer: Callable[[Fitter, Comparison], None] | None) -> Tally:
        plan, working, intensity = self.plan, self.problem.working, state.intensity
        cubes = np.zeros((plan.half_sets, 2, len(intensity.cube.inside)), np.float32)
        of_background = background.no_sums(self.bins) if plan.fits_background else np.zeros(0)
        histograms, views, totals = np.zeros((6, len(intensity.mean))), np.zeros(ZONES), np.zeros(6)
        frames = working.frames[working.places % plan.minibatches == state.steps % plan.minibatches]
        radius = plan.known_radius if plan.number > 0 and len(state.window) < plan.window else plan.radius
        fitter = self.fitter(state)
        for shots in fitter.drawn(frames, radius, DRAWS if observer else 2):
            posterior = shots.posterior
            shares = junk.chances_of(
                (junk.outlier_odds if plan.on_grid else junk.junk_odds)(shots, fitter.flaws)
            )
            cubes[shots.half] += shots.inserted(shares)
            histograms += shots.histograms(shares)
            if plan.fits_background:
                of_background += background.sums_of(shots, shares, fitter.flaws)
            views += shares @ zone_shares(posterior.draws[:, 0, 2])
            totals[4:] += [len(shares), int(np.sum(shares < 0.5))]
            totals[:4] += (
                shares @ np.c_[np.ones(len(shares)), posterior.gains, shots.scales, posterior.sharpness]
            )
            if observer is not None:
                observer(fitter, shots)
        sums = map(self.problem.team.sum_array, (cubes, histograms, of_background, views, totals))
        return Tally(next(sums).astype(np.float32), *sums)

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
