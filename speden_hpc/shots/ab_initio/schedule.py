"""One attempt: a search from random speckle at low resolution, then stages of rising resolution."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.counter_rng import key_of
from speden_hpc.intensity import radial
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.stage import Plan, Problem, Stage, StageState, Tally
from speden_hpc.shots.binning import Bins
from speden_hpc.shots.rotations.search import COARSE_STEP, FINE_STEP, SEARCH_DEPTH
from speden_hpc.shots.rotations.views import evenness

JOINT_DEPTH = 1.5
JOINT_SHARE = 0.4
"""The half sets share this much beyond the beamstop, or this share of the radius, to stay in one frame."""
GROWTH = 1.5
"""The most that the radius grows from one stage to the next."""
WIDEST_GRID = 12.0
FARTHEST_CLIMB = 2.0
"""The grid's cost grows as the fourth power of its radius. Once shots are sharp, it grows only so as to
stay within this ratio of the data's radius."""
SHARP_SHOTS = 0.8
"""The mean probability of the best grid rotation at which shots count as sharp."""
SEARCH_PHOTONS = 150.0
PASSING_PHOTONS = 60.0
FINAL_PHOTONS = 200.0
"""A window has this many photons in each Shannon voxel of its outer shell, if the shots allow."""
SEARCH_SLICES = 100.0
"""And this many slices for each Shannon voxel of radius."""
SETTLING_SHOTS = 1000
"""The fewest in a later window. With half as many, a nearly icosahedral virus settled less well."""
DIM_SHOTS = 0.25
SETTLED_RISE = 0.02
PATIENCE = 6
"""A stage ends when a window's score rises by less than the share above, or, where progress may be slow,
by half of it over this many windows."""
SIZE_SPREAD = 0.06
"""Of the prior on a particle's relative size, until the true spread is known."""
FOLDS = 8
"""The fewest minibatches. With so few the window is all but one of them."""
SHORT_WINDOW = 4
"""Where shots are plenty. A short window forgets its early errors sooner."""
SEARCH_WINDOWS = 40
FINAL_WINDOWS = 12
"""The most windows of the search, and of the last stage."""
NOTHING_LEFT = 0.08
"""A last stage also ends when a window leaves less than this share of the speckle unexplained."""
EXPLAINED = 0.35
HOPELESS = 0.75
"""Shares of the speckle that are left unexplained by a search that has succeeded, and by one that has not."""


@dataclass(frozen=True)
class Reading:
    """How well one window of held-out shots was explained."""

    gain: float
    """The mean log-likelihood gain of a shot over the spherical mean."""
    score: float
    """The same for a shot of scale 1, which varies less between windows."""
    unexplained: float
    """The share of the speckles' variance in the outer rings that the model leaves; 1 if there is none."""
    evenness: float
    """The share of all views that the shots cover, by their entropy."""
    sharpness: float


@dataclass(frozen=True)
class Attempt:
    plan: Plan
    state: StageState
    readings: tuple[Reading, ...]
    """Of all its stages so far."""
    stage_start: int = 0
    """How many of the readings come from earlier stages."""


def attempt(
    problem: Problem, state: StageState, number: int, seed: int, store: Store, pauses: bool = False
) -> Attempt:
    """Later attempts search with more shots and to a higher resolution. Collective."""
    run = store.recall("state", Attempt)
    if run is None:
        plan = _search_plan(problem, state, number, key_of(seed, number, len(problem.group)))
        run = Attempt(plan, Stage(problem, plan).start(state), ())
    while True:
        is_closing = _is_last(problem, run.plan) and not pauses
        if is_closing and run.readings[run.stage_start - 1].unexplained < NOTHING_LEFT:
            return _filled(problem, run, store)
        run = run_stage(problem, run, number, store)
        if _is_last(problem, run.plan) or (run.plan.number == 1 and run.readings[-1].unexplained > HOPELESS):
            return run
        if pauses and not run.plan.on_grid:
            return run
        run = next_stage(problem, run)


def next_stage(problem: Problem, run: Attempt) -> Attempt:
    state = replace(run.state, intensity=run.state.intensity.with_mean(*run.state.tally.histograms[4:]))
    state = Stage(problem, run.plan).with_background(state)
    choose = _settling_plan if run.plan.number == 0 else _growing_plan
    plan = choose(problem, state, run.plan, run.readings[-1])
    plan = replace(
        plan, key=key_of(run.plan.key, 1), number=run.plan.number + 1, known_radius=run.plan.radius
    )
    return Attempt(plan, Stage(problem, plan).start(state), run.readings, len(run.readings))


def _settling_plan(problem: Problem, state: StageState, old: Plan, reading: Reading) -> Plan:
    """Sharp shots go on with a finer grid, which tells the views of a nearly symmetric particle apart.
    Dim ones go on with more of their photons."""
    radius, step = old.radius, FINE_STEP
    if reading.sharpness < DIM_SHOTS:
        radius, step = min(radius * GROWTH, float(problem.bins.radii[-1])), COARSE_STEP
    shots = shots_needed(problem.bins, state, radius, SEARCH_PHOTONS, len(problem.group))
    minibatches, window = _minibatches(problem, max(shots, SETTLING_SHOTS // len(problem.group)))
    return Plan(
        radius, radius, step, minibatches, window, old.key, fits_background=reading.unexplained < EXPLAINED
    )


def _growing_plan(problem: Problem, state: StageState, old: Plan, reading: Reading) -> Plan:
    inner, outer = problem.bins.radii[[0, -1]]
    stages = max(1, int(np.ceil(np.log(outer / old.radius) / np.log(GROWTH))))
    radius = float(outer if stages == 1 else old.radius * (outer / old.radius) ** (1 / stages))
    grid_radius = radius
    if reading.sharpness >= SHARP_SHOTS:
        grid_radius = max(old.grid_radius, radius / FARTHEST_CLIMB)
    grid_radius = min(grid_radius, max(WIDEST_GRID, old.grid_radius))
    step = min(COARSE_STEP, old.grid_step * grid_radius / old.grid_radius)
    photons = FINAL_PHOTONS if stages == 1 else PASSING_PHOTONS
    shots = shots_needed(problem.bins, state, radius, photons, len(problem.group))
    shots = problem.half_sets * max(shots, SETTLING_SHOTS // len(problem.group))
    return Plan(
        radius,
        grid_radius,
        step,
        *_minibatches(problem, shots),
        key=old.key,
        on_grid=False,
        fits_background=True,
        half_sets=problem.half_sets,
        # Not in the first stage off the grid, where sizes would hide that there are two particles.
        size_spread=0.0 if old.on_grid else SIZE_SPREAD,
        joint_radius=float(max(inner + JOINT_DEPTH, JOINT_SHARE * outer)),
    )


def shots_needed(bins: Bins, state: StageState, radius: float, photons: float, order: int) -> int:
    """For a window at this radius, with a point group of this order."""
    shell = (bins.radii > radius - 1) & (bins.radii <= radius)
    mean = radial.at(state.intensity.envelope * state.intensity.mean, bins.radii[shell])
    signal = bins.exposure[shell].astype(float) * mean
    useful = (signal**2 / (signal + state.background[shell])).sum()
    voxels = 2 * np.pi * max(radius - 0.5, 1) ** 2
    return int(min(max(photons * voxels / max(useful, 1e-6), SEARCH_SLICES * radius) / order, 1e9)) + FOLDS


def _search_plan(problem: Problem, state: StageState, number: int, key: int) -> Plan:
    inner, outer = problem.bins.radii[[0, -1]]
    radius = float(min(outer, inner + SEARCH_DEPTH * (1, 1.3, 1, 1.6)[number % 4]))
    photons = SEARCH_PHOTONS * (1 + number / 2)
    shots = shots_needed(problem.bins, state, radius, photons, len(problem.group))
    return Plan(radius, radius, COARSE_STEP, *_minibatches(problem, shots), key=key)


def _minibatches(problem: Problem, in_window: int) -> tuple[int, int]:
    """Their number, and how many of them make a window."""
    for window in range(SHORT_WINDOW, FOLDS):
        count = len(problem.working.shots) * window // in_window
        if count >= FOLDS:
            return count, window
    return FOLDS, FOLDS - 1


def _is_last(problem: Problem, plan: Plan) -> bool:
    return not plan.on_grid and plan.radius >= problem.bins.radii[-1]


def run_stage(problem: Problem, run: Attempt, number: int, store: Store) -> Attempt:
    plan = run.plan
    stage = Stage(problem, plan)
    most = SEARCH_WINDOWS if plan.on_grid else FINAL_WINDOWS if _is_last(problem, plan) else 2
    title = ("searching", "settling")[plan.number] if plan.on_grid else f"refinement {plan.number - 1}"
    done = len(run.readings) - run.stage_start
    with Progress(problem.team, f"Orientations, start {number + 1}, {title}", most, done) as progress:
        while len(run.readings) - run.stage_start < most and not _has_settled(run):
            state = run.state
            for _ in range(plan.window):
                state = stage.step(state)
            reading = reading_of(state.tally, len(problem.group))
            run = replace(run, state=state, readings=(*run.readings, reading))
            store.keep("state", run)
            store.mark()
            progress.advance(note=f"{100 * (1 - reading.unexplained):.0f} % of the speckle explained")
    return run


def _filled(problem: Problem, run: Attempt, store: Store) -> Attempt:
    """With one window, and no reading. Shots that are explained already need only the outer shells, before
    the closing round places them by all their data."""
    stage, state = Stage(problem, run.plan), run.state
    while state.steps < run.plan.window:
        state = stage.step(state)
        store.poll()
    return replace(run, state=state)


def _has_settled(run: Attempt) -> bool:
    """Whether the score has stopped rising. A search that explains little gets longer to break through."""
    readings = run.readings[run.stage_start :]
    scores = [reading.score for reading in readings]
    if not run.plan.on_grid:
        if len(scores) < 2:
            return False
        explained = readings[-1].unexplained < NOTHING_LEFT
        steady = abs(scores[-1] - scores[-2]) <= SETTLED_RISE * abs(scores[-1])
        return explained or (steady and readings[-1].unexplained > readings[-2].unexplained - NOTHING_LEFT)
    scores = scores[1:]
    patient = run.plan.number > 0 or not readings or readings[-1].unexplained > EXPLAINED
    lag = PATIENCE if patient else 1
    if len(scores) < lag + 2:
        return False
    now = np.mean(scores[-2:])
    return bool(now - np.mean(scores[-2 - lag : -lag]) <= SETTLED_RISE / (1 + patient) * abs(now))


def reading_of(tally: Tally, order: int) -> Reading:
    shots, gain, scale, sharpness = tally.totals[:4] + 1e-30
    about_mean, about_fit, _, noise = tally.histograms[:4]
    error = np.sqrt(radial.blurred(noise, 0.5 / np.sqrt(2)))
    speckled = np.flatnonzero((radial.blurred(about_mean, 0.5) > 5 * error + 1e-30) & (noise > 0))
    unexplained = 1.0
    if len(speckled):
        outer = speckled[speckled >= speckled[[0, -1]].mean()]
        unexplained = float(np.clip(about_fit[outer].sum() / max(about_mean[outer].sum(), 1e-30), 0, 1))
    return Reading(
        gain=float(gain / shots),
        score=float(gain / scale),
        unexplained=unexplained,
        evenness=evenness(tally.views, order),
        sharpness=float(sharpness / shots),
    )
