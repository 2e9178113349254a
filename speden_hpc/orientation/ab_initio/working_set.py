"""The shots that the intensity is fitted to, held in memory, and what they show before any is oriented."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.orientation.ab_initio.binning import BinnedFrames, BinnedShots, joined
from speden_hpc.orientation.ab_initio.comparison import ShotComparison, no_tally
from speden_hpc.orientation.ab_initio.model import Model, with_background, with_mean, with_variances
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.orientation.ab_initio.views import ZONES
from speden_hpc.orientation.ab_initio.weights import weighted
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.team import Team

RUNS = 64
"""A part of the shots is read in this many runs from all over the data, on any number of ranks."""
VALUES_AT_ONCE = 1 << 18
SURVEY_PASSES = 5
ENVELOPE_WIDTH = 0.6
"""In Shannon pixels: the envelope passes over the fringes of a round particle."""


@dataclass(frozen=True)
class WorkingSet:
    frames: BinnedFrames
    """This rank's."""
    shots: Array
    """The numbers of those on all ranks, in order."""
    half_sets: Array
    """By row of `frames`: the half set whose intensity a shot is compared with."""
    fitted: Array
    """By row: whether it also helps to fit that intensity."""
    places: Array
    """By row: its place among the shots of its kind on all ranks, which deals them into minibatches."""

    def minibatch(self, index: int, count: int, half_set: int | None) -> Array:
        """The rows of minibatch `index` of `count`; with a `half_set`, only its own."""
        chosen = self.places % count == index
        return np.flatnonzero(chosen if half_set is None else chosen & (self.half_sets == half_set))


def read_working_set(team: Team, source: BinnedShots, wanted: int, halves: Array | None) -> WorkingSet:
    """About `wanted` shots, which are the same on any number of ranks. Collective."""
    count = source.shots.count
    shots = np.arange(count)
    if wanted < count:
        firsts = np.arange(RUNS) * count // RUNS
        shots = np.unique(np.minimum(firsts[:, None] + np.arange(-(-wanted // RUNS)), count - 1))
    with team.together():
        mine = np.array_split(shots, team.size)[team.rank]
        frames = joined(list(read_shots(source, mine)), len(source.bins.radii))
    half_sets, fitted = sets_of(shots, halves)
    if halves is not None and team.size > 1:
        # A rank then has shots of one half set, and need not slice the other's intensity.
        owners = np.empty(len(shots), int)
        owners[np.argsort(half_sets, kind="stable")] = np.arange(len(shots)) * team.size // len(shots)
        frames = _delivered(team, frames, owners[np.searchsorted(shots, mine)])
    rows = np.searchsorted(shots, frames.shots)
    places = np.empty(len(shots), int)
    places[np.lexsort((half_sets, fitted))] = np.arange(len(shots))
    return WorkingSet(frames, shots, half_sets[rows], fitted[rows], places[rows])


def _delivered(team: Team, frames: BinnedFrames, owners: Array) -> BinnedFrames:
    """Exposures that all the shots share do not travel. Collective."""
    deliver = Delivery(team, owners)
    shots, counts = deliver(frames.shots), deliver(frames.counts)
    firsts = np.concatenate(team.gather_all(frames.exposures[:1]))
    if team.any(len(frames) > 1 and frames.exposures.strides[0] != 0) or (firsts != firsts[0]).any():
        return BinnedFrames(shots, counts, deliver(frames.exposures))
    return BinnedFrames(shots, counts, np.broadcast_to(firsts[0], counts.shape))


def sets_of(shots: Array, halves: Array | None) -> tuple[Array, Array]:
    """The half set of each shot, and whether it is fitted: a label other than 0 or 1 holds it out."""
    if halves is None:
        return np.zeros(len(shots), int), np.ones(len(shots), bool)
    labels = halves[shots].astype(int)
    fitted = (labels == 0) | (labels == 1)
    return np.where(fitted, labels, shots % 2), fitted


def read_shots(source: BinnedShots, shots: Array) -> Iterator[BinnedFrames]:
    """`shots` are in order, and are read a run at a time."""
    for run in np.split(shots, np.flatnonzero(np.diff(shots) > 1) + 1):
        if len(run):
            yield from source.read(int(run[0]), int(run[-1]) + 1)


def in_parts(rows: Array, bins: int) -> list[Array]:
    """Few enough at a time for the arrays of one step to stay small."""
    return np.array_split(rows, -(-len(rows) * bins // VALUES_AT_ONCE)) if len(rows) else []


def survey(team: Team, working: WorkingSet, rings: Rings, known_background: Array) -> Model:
    """The radial mean, the contrast and the background, which need no orientations. Collective."""
    frames = working.frames
    rows = np.flatnonzero(working.fitted)
    model = _first_model(team, frames.take(rows, rings.count), rings, known_background)
    for _ in range(SURVEY_PASSES):
        tally = no_tally(rings, 0)
        for part in in_parts(rows, rings.count):
            comparison = ShotComparison(weighted(frames.take(part, rings.count), model, rings), model, rings)
            tally += comparison.tally(comparison.chances(settled=False))
        tally = tally.summed(team)
        model = with_variances(with_mean(model, tally, rings), tally, rings)
        model = with_background(model, tally, rings, known_background)
    return replace(model, misfit=model.contrast)


def _first_model(team: Team, frames: BinnedFrames, rings: Rings, background: Array) -> Model:
    """From the mean frame, in which no shot counts for more than twice the median one."""
    totals = frames.counts.sum(1, dtype=float)
    median = max(float(np.median(np.concatenate(team.gather_all(totals)))), 1.0)
    shares = (2 * median / np.maximum(totals, 2 * median)).astype(np.float32)
    sums = [shares @ frames.counts, frames.exposures.sum(0), np.full(rings.count, shares.sum())]
    counts, exposures, shots = team.sum_array(np.array(sums))
    photons = np.maximum(rings.sums(counts - shots * background), 0.1 * np.abs(rings.sums(counts))) + 1
    exposures = rings.sums(exposures)
    measured = exposures > 0
    logs = np.log(photons[measured] / exposures[measured])
    logs = np.interp(rings.radii, rings.radii[measured], logs)
    # A straight line through the neighbours of each ring, which unlike their mean is right at both ends.
    kernel = np.sqrt(rings.kernel(ENVELOPE_WIDTH))
    lines = [np.polyfit(rings.radii - r, logs, 1, w=row) for r, row in zip(rings.radii, kernel, strict=True)]
    envelope = np.array(lines)[:, 1]
    mean = np.exp(logs - envelope)
    return Model(
        envelope=np.exp(rings.on_bins(envelope)),
        mean=rings.on_bins(mean),
        ring_mean=mean,
        contrast=np.ones(len(mean)),
        misfit=np.ones(len(mean)),
        background=background.astype(np.float32),
        view_prior=np.zeros(ZONES),
        departures=np.zeros(0, np.float32),
    )
