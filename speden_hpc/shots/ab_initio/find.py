"""From shots to their orientations: attempts until one explains the speckle, then a pass over all shots."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.point_groups import PointGroup
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.reduction.inputs import may_fit_scales
from speden_hpc.reduction.stream import Stream
from speden_hpc.reduction.with_symmetry import group_of
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.shots import junk
from speden_hpc.shots.ab_initio import schedule
from speden_hpc.shots.ab_initio.prepare import FEWEST_SHOTS, SURVEYED_SHOTS, Search, binned, narrowed
from speden_hpc.shots.ab_initio.schedule import Attempt
from speden_hpc.shots.ab_initio.stage import Problem, Stage, StageState
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.fitter import Fitter
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.refit import Pass, every_shot_fitted, normalised

MOST_ATTEMPTS = (4, 8)
FEW_SHOTS = 500
"""With fewer, an attempt is cheap and more easily trapped, so the second number of attempts holds."""
CONVINCING = 0.2
FAILED = 0.4
"""Shares of the speckle left unexplained: under the first no other attempt is made. Wrong starts on
ferritin left 0.47 or more, and right ones on every sample under 0.1 unless the particles differed."""
MUCH_JUNK = 0.4
"""Odds."""
COLLAPSED = 0.3
"""An attempt whose shots cover less than this share of the views is repeated."""


@dataclass(frozen=True)
class FoundOrientations:
    """With a point group, the particle is in that group's standard frame."""

    table: ShotTable
    """Beyond a low resolution, each half was fitted to its own intensity."""
    flaws: Flaws
    accuracy_degrees: float
    """The median of the good shots' expected errors, in which each counts by its photons."""
    convergence: tuple[float, ...]
    """The mean log-likelihood gain of a held-out shot over the spherical mean, window by window."""
    explained: float
    """The share of the speckles' variance at high resolution that is explained in held-out shots."""
    joint_s: float
    """The |s| up to which the half sets were oriented against one intensity."""
    attempts: int
    failure: str
    """Why the shots are not oriented, and what to try; empty if they are."""

    @property
    def succeeded(self) -> bool:
        return not self.failure


def find_orientations(search: Search, store: Store) -> FoundOrientations:
    """Whatever rotations the shots carry. Collective."""
    stream, split, settings, source = search.stream, search.split, search.settings, search.source
    team, seed, symmetry = stream.team, settings.seed, group_of(settings, split.about)
    problem, start = search.prepared
    best, attempts = _best_attempt(problem, start, seed, store)
    has_junk = settings.shots.junk
    if has_junk is not False and _is_held_back_by_junk(best):
        singles = store.step("singles", singles_of, problem, best)
        if len(singles) >= FEWEST_SHOTS:
            log.info(
                "Junk is %.0f %% of the shots: searching again without it.",
                100 * (1 - len(singles) / len(problem.working.shots)),
            )
            fewer = narrowed(problem, problem.working.among(singles, split))
            again, more = _best_attempt(*fewer, seed, store.child("without junk"))
            attempts += more
            if _shortfall(again) < max(_shortfall(best), CONVINCING / 2):
                state = replace(again.state, junk_odds=best.state.junk_odds)
                (problem, start), best, has_junk = fewer, replace(again, state=state), True
    failure = _failure(problem, start, best, symmetry, seed, store)
    while best.plan.on_grid:
        best = schedule.next_stage(problem, best)
    found = store.step("working set", _working_shots, stream, problem, best, has_junk, store_of=store)
    best = store.recall("closing round", Attempt) or best
    failure, state = failure or _failure(problem, start, best, symmetry, seed, store), best.state
    table = every_shot_fitted(
        stream, source, Stage(problem, best.plan).fitter(state), ShotTable(), found, store
    )
    table = normalised(team, table, np.ones(len(found.done)))[0]
    if has_background := not np.array_equal(state.background, problem.known_background):
        table = replace(table, background=source.added_on_pixels(state.background))
    shown = table.gathered(stream.owners, stream.sample(SURVEYED_SHOTS, seed))
    assert shown.scales is not None and shown.errors is not None
    good = shown.is_kept | (not shown.is_kept.any())
    flaws = replace(
        Flaws.of_scales(float(np.log(shown.scales[good]).std())),
        junk=table.weights is not None,
        background=has_background,
        junk_odds=state.junk_odds,
        grid=(best.plan.grid_radius, best.plan.grid_step),
    )
    if not may_fit_scales(stream.shots, settings):
        table, flaws = replace(table, scales=None), replace(flaws, spreads=Flaws().spreads)
    return FoundOrientations(
        table=table,
        flaws=flaws,
        accuracy_degrees=float(
            np.quantile(shown.errors[good], 0.5, weights=shown.scales[good], method="inverted_cdf")
        ),
        convergence=tuple(reading.gain for reading in best.readings),
        explained=1 - best.readings[-1].unexplained,
        joint_s=best.plan.joint_radius / split.about.size,
        attempts=attempts,
        failure=failure,
    )


def first_stages(search: Search, store: Store) -> Attempt:
    """The first attempt as far as its first stage off the grid. `find_orientations` carries on from there."""
    return schedule.attempt(*search.prepared, 0, search.settings.seed, store.child("start 0"), pauses=True)


def edge_photons(shots: Shots, split: Split) -> float:
    """The first shots' mean, in the outermost Shannon shell that orienting uses."""
    source = binned(shots, split)
    counts, radii = next(source.read(np.arange(min(shots.count, SURVEYED_SHOTS)))).counts, source.bins.radii
    return float(counts[:, radii > radii[-1] - 1].sum(dtype=float)) / len(counts)


def singles_of(problem: Problem, best: Attempt, store: Store) -> Array:
    """The numbers of the shots in the working set that this attempt does not take for junk."""
    numbers, odds, *_ = _once_round(problem, best, store)
    return np.sort(np.concatenate(problem.team.gather_all(numbers[odds < 1])))


def _once_round(problem: Problem, run: Attempt, store: Store) -> tuple[Array, Array, ShotTable, Attempt]:
    """Carry the last stage on once round the working set, so that none of it meets its own contribution.

    Returns this rank's shots, with their odds of being junk and their rows of the table; and the attempt.
    """
    stage, state, count, done = Stage(problem, run.plan), run.state, len(problem.working.frames), 0
    numbers, odds = np.zeros(count, int), np.zeros(count)
    rows = ShotTable.neutral(count, ("scales", "weights", "orientations", "errors"))

    def note(fitter: Fitter, shots: Comparison) -> None:
        nonlocal done
        own = done + np.arange(len(shots.scales))
        numbers[own], odds[own] = shots.data.frames.shots, junk.junk_odds(shots, fitter.flaws)
        rows.put(own, fitter.rows_of(shots))
        done = own[-1] + 1

    for _ in range(stage.plan.minibatches):
        state = stage.step(state, note)
        store.poll()
    readings = (*run.readings, schedule.reading_of(state.tally, len(problem.group)))
    # The working set may have been cleared of its junk.
    return (
        numbers,
        odds,
        rows,
        replace(run, state=replace(state, junk_odds=run.state.junk_odds), readings=readings),
    )


def _working_shots(
    stream: Stream, problem: Problem, best: Attempt, has_junk: bool | None, store: Store
) -> Pass:
    team, (numbers, odds, rows, closed) = stream.team, _once_round(problem, best, store)
    is_unread = best.state.steps > 0 and len(best.readings) == best.stage_start
    if is_unread and closed.readings[-1].unexplained >= schedule.NOTHING_LEFT:
        outer = store.child("outer shells")
        best = schedule.run_stage(problem, outer.recall("state", Attempt) or closed, 0, outer)
        best = replace(best, state=replace(best.state, junk_odds=closed.state.junk_odds))
        numbers, odds, rows, closed = _once_round(problem, best, store)
    store.keep("closing round", closed)
    has_junk = junk.is_proven(team, odds) if has_junk is None else has_junk
    found = Pass.empty(stream, replace(Flaws.of_scales(1.0), junk=has_junk, grid=(0.0,)))
    ends = [each.stop for each in stream.owners.ranges]
    deliver = Delivery(team, np.searchsorted(ends, numbers, "right"))
    own = deliver(numbers) - stream.owners.mine.start
    found.table.put(own, rows.each(deliver))
    found.done[own] = 1
    return found


def _best_attempt(problem: Problem, start: StageState, seed: int, store: Store) -> tuple[Attempt, int]:
    """Stop at a convincing attempt, or once two fair ones are about as good as each other."""
    attempts: list[Attempt] = []
    for number in range(MOST_ATTEMPTS[len(problem.working.shots) < FEW_SHOTS]):
        attempts.append(store.step(f"start {number}", schedule.attempt, problem, start, number, seed))
        attempts.sort(key=_shortfall)
        shortfalls = [_shortfall(attempt) for attempt in attempts]
        if shortfalls[0] < CONVINCING or (number and shortfalls[1] < min(1.2 * shortfalls[0], FAILED)):
            break
    return attempts[0], len(attempts)


def _is_held_back_by_junk(attempt: Attempt) -> bool:
    """Junk is told only once the intensity is nearly right, and has bent the search until then."""
    is_unfinished = attempt.readings[-1].unexplained > schedule.NOTHING_LEFT / 2
    return is_unfinished and not attempt.plan.on_grid and attempt.state.junk_odds > MUCH_JUNK


def _shortfall(attempt: Attempt) -> float:
    """The unexplained share, with a handicap for a collapse onto few views."""
    reading = attempt.readings[-1]
    return reading.unexplained + CONVINCING * (reading.evenness < COLLAPSED)


def _failure(
    problem: Problem, start: StageState, best: Attempt, symmetry: PointGroup | None, seed: int, store: Store
) -> str:
    reading = best.readings[-1]
    finding = f"{100 * (1 - reading.unexplained):.0f} % of the speckle in held-out shots"
    if symmetry is not None and symmetry.order > 1 and reading.unexplained >= CONVINCING:
        plain = replace(problem, group=np.eye(3)[None], half_sets=1)
        rival = _best_attempt(plain, start, seed, store.child("no symmetry"))[0].readings[-1]
        left = rival.unexplained
        # A few shots of a symmetric particle can also explain each other from within one asymmetric unit.
        if left < min(reading.unexplained / 2, FAILED) and rival.evenness > 2 * COLLAPSED:
            return (
                f"The shots contradict the symmetry {symmetry.name}: with it the orientations explain "
                f"{finding}, and without it {100 * (1 - left):.0f} %. Give another group, or none."
            )
    if reading.unexplained < FAILED:
        return ""
    cause = "The shots may be too few or too dim, or of particles that differ or are round."
    if symmetry is not None and symmetry.order > 1:
        cause = f"The symmetry {symmetry.name} may be wrong. {cause}"
    if reading.evenness < COLLAPSED:
        cause = f"The shots collapsed onto {100 * reading.evenness:.0f} % of the views. {cause}"
    return (
        f"The orientations were not found: the best start explains {finding}, and {100 * (1 - FAILED):.0f} % "
        f"is needed. {cause}"
    )
