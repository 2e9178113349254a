"""From shots to their orientations: attempts until one explains the speckle, then a pass over all shots."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.point_groups import PointGroup
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.from_frames import photon_value, usable_pixels
from speden_hpc.orientation.ab_initio import schedule
from speden_hpc.orientation.ab_initio.binning import BinnedShots
from speden_hpc.orientation.ab_initio.last_pass import OrientedShots, orient_all
from speden_hpc.orientation.ab_initio.model import Model
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.orientation.ab_initio.schedule import Attempt
from speden_hpc.orientation.ab_initio.stage import Problem
from speden_hpc.orientation.ab_initio.working_set import read_working_set, survey
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.store import Store

DEEPEST = 16.0
"""The most Shannon pixels beyond the beamstop that are used, which keeps the intensity small enough for
every rank to hold. Refinement against the map takes over from there."""
FEWEST_SHOTS = 16
FEWEST_BINS = 24
SURVEYED_SHOTS = 1024
MOST_VALUES = 1 << 28
"""Of the working set on all ranks together: a gigabyte."""
NOMINAL_PHOTONS = 100.0
"""Intensities that show no photons are scaled to this many in a bin at the edge, so that the model's error
and not photon noise sets their weights."""
MOST_ATTEMPTS = (4, 8)
FEW_SHOTS = 500
"""With fewer, an attempt is cheap and more easily trapped, so the second number of attempts holds."""
CONVINCING = 0.2
FAILED = 0.4
"""Shares of the speckle left unexplained: under the first no other attempt is made. Wrong starts on
ferritin left 0.47 or more, and right ones on every sample under 0.1 unless the particles differed."""
COLLAPSED = 0.3
"""An attempt whose shots cover less than this share of the views is repeated."""


@dataclass(frozen=True)
class FoundOrientations:
    """The same on every rank. With a point group, the particle is in that group's standard frame."""

    shots: OrientedShots
    background: Array
    """By pixel of the first detector, in the units of the data, at a level of 1. It includes a given one.
    It lacks any part that falls with |s| as the particle's own mean does, which only the density can tell."""
    accuracy_degrees: float
    """The median over the good shots of their expected error."""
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


def find_orientations(
    team: Team,
    shots: Shots,
    size: float,
    s_max: float,
    seed: int,
    store: Store,
    symmetry: PointGroup | None = None,
    halves: Array | None = None,
) -> FoundOrientations:
    """Orient `shots` of a particle at most `size` across, whatever rotations they carry. Collective.

    `halves` labels each shot 0 or 1. Beyond a low resolution each half set is then oriented against its own
    intensity. A shot with any other label is oriented too, but helps to fit nothing.
    """
    _keep_freed_memory()
    with team.together():
        source = _binned(shots, size, s_max)
    group = np.eye(3)[None] if symmetry is None else symmetry.matrices
    problem, model = _prepared(team, source, group, halves, store)
    best, attempts = _best_attempt(problem, model, seed, store)
    failure = _failure(problem, model, best, symmetry, seed, store)
    while best.plan.on_grid:
        best = schedule.next_stage(problem, best)
    oriented = orient_all(problem, source, halves, best.plan, best.state, store.child("shots"))
    good = oriented.good
    return FoundOrientations(
        shots=replace(oriented, scales=oriented.scales / oriented.scales[good].mean()),
        background=source.on_pixels(best.state.model.background),
        accuracy_degrees=float(np.median(oriented.errors_degrees[good])),
        convergence=tuple(reading.gain for reading in best.readings),
        explained=1 - best.readings[-1].unexplained,
        joint_s=best.plan.joint_radius / size,
        attempts=attempts,
        failure=failure,
    )


def edge_photons(shots: Shots, size: float, s_max: float) -> float:
    """The first shots' mean, in the outermost Shannon shell that orienting uses."""
    source = _binned(shots, size, s_max)
    counts = next(source.read(0, min(shots.count, SURVEYED_SHOTS))).counts
    return float(counts[:, source.bins.within(source.bins.radii[-1] - 1) :].sum(dtype=float)) / len(counts)


def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones and maps no new pages for them."""
    np.empty(30 << 20, np.uint8)


def _binned(shots: Shots, size: float, s_max: float) -> BinnedShots:
    if shots.count < FEWEST_SHOTS:
        raise InputError(
            f"{shots.name} has {shots.count} shots, and finding their orientations takes at least "
            f"{FEWEST_SHOTS}.\nGive more shots, or their orientations with --orientations."
        )
    radii = np.linalg.norm(shots.detector.vectors[usable_pixels(shots.detector, s_max)], axis=1)
    if len(radii) >= FEWEST_BINS and np.ptp(radii) * size >= 1:
        s_max = min(s_max, radii.min() + DEEPEST / size)
        photon = photon_value(shots)
        source = BinnedShots(shots, size, s_max, photon or 1.0)
        if shots.quantity != "counts" and photon is None:
            counts = next(source.read(0, shots.count)).counts
            edge = float(np.abs(counts[:, counts.shape[1] // 2 :]).mean(dtype=float))
            source = BinnedShots(shots, size, s_max, edge / NOMINAL_PHOTONS or 1.0)
        if len(source.bins.radii) >= FEWEST_BINS:
            return source
    raise InputError(
        f"{shots.name} has too few good pixels to this resolution to show speckle from a particle {size:g} "
        "across, so its orientations cannot be found.\nCheck --size, --resolution and the mask."
    )


def _prepared(
    team: Team, source: BinnedShots, group: Array, halves: Array | None, store: Store
) -> tuple[Problem, Model]:
    """Survey a few shots, then read as many as the last stage can use."""
    bins = source.bins
    known = source.known_background()
    half_sets = 1 if halves is None else 2
    working = read_working_set(team, source, SURVEYED_SHOTS, halves)
    model = survey(team, working, Rings(bins, np.inf), known)
    store.poll()
    window = schedule.shots_needed(bins, model, bins.radii[-1], schedule.FINAL_PHOTONS, len(group))
    window = half_sets * max(window, schedule.SETTLING_SHOTS)
    wanted = store.remember("working shots", lambda: min(window * 3 // 2, MOST_VALUES // len(bins.radii)))
    if len(working.shots) < min(wanted, source.shots.count):
        working = read_working_set(team, source, wanted, halves)
    return Problem(team, bins, working, group, known, half_sets), model


def _best_attempt(problem: Problem, model: Model, seed: int, store: Store) -> tuple[Attempt, int]:
    """Stop at a convincing attempt, or once two fair ones are about as good as each other."""
    attempts: list[Attempt] = []
    for number in range(MOST_ATTEMPTS[len(problem.working.shots) < FEW_SHOTS]):
        attempts.append(store.step(f"start {number}", schedule.attempt, problem, model, number, seed))
        attempts.sort(key=_shortfall)
        shortfalls = [_shortfall(attempt) for attempt in attempts]
        if shortfalls[0] < CONVINCING or (number and shortfalls[1] < min(1.2 * shortfalls[0], FAILED)):
            break
    return attempts[0], len(attempts)


def _shortfall(attempt: Attempt) -> float:
    """The unexplained share, with a handicap for a collapse onto few views."""
    reading = attempt.readings[-1]
    return reading.unexplained + CONVINCING * (reading.evenness < COLLAPSED)


def _failure(
    problem: Problem, model: Model, best: Attempt, symmetry: PointGroup | None, seed: int, store: Store
) -> str:
    reading = best.readings[-1]
    finding = f"{100 * (1 - reading.unexplained):.0f} % of the speckle in held-out shots"
    if symmetry is not None and symmetry.order > 1 and reading.unexplained >= CONVINCING:
        plain = replace(problem, group=np.eye(3)[None], half_sets=1)
        rival = _best_attempt(plain, model, seed, store.child("no symmetry"))[0].readings[-1]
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
        f"is needed. {cause} Check --size, or give more shots."
    )
