"""The shots that the intensity is fitted to, held in memory, and what they show before any is oriented."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.shots import background, junk
from speden_hpc.shots.binning import SHARED, BinnedFrames, BinnedShots, Bins
from speden_hpc.shots.fitter import VALUES_AT_ONCE, Fitter
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.weights import weighted

SURVEY_PASSES = 5
LEAST_INFORMATION = 0.6
"""A dim shot has less than this share of the weighted photons of a shot that holds the usual one."""
FEWEST_KEPT, MOSTLY_KEPT = 2000, 0.6
"""Dim shots are set aside if that leaves at least so many, and under this share."""


@dataclass(frozen=True)
class WorkingSet:
    frames: BinnedFrames
    """This rank's."""
    shots: Array
    """The numbers of those on all ranks, in order."""
    places: Array
    """By row: its place among the shots of its half on all ranks, which deals them into minibatches."""

    def among(self, shots: Array, split: Split) -> "WorkingSet":
        frames = self.frames[np.flatnonzero(np.isin(self.frames.shots, shots))]
        return WorkingSet(frames, shots, _places(split, shots)[np.searchsorted(shots, frames.shots)])


def read_working_set(stream: Stream, source: BinnedShots, split: Split, wanted: int) -> WorkingSet:
    """About `wanted` shots. A rank gets those of one half, and slices only that half's cube. Collective."""
    team, shots = stream.team, stream.sample(wanted, split.about.seed)
    places = _places(split, shots)
    with team.together():
        frames = source.held(np.array_split(shots, team.size)[team.rank])
    if team.size > 1:
        deliver = Delivery(team, places[np.searchsorted(shots, frames.shots)] * team.size // len(shots))
        columns = {name: deliver(column) for name, column in vars(frames).items() if name not in SHARED}
        for name in SHARED:
            column = getattr(frames, name)
            firsts = np.concatenate(team.gather_all(column[:1]))
            differs = team.any(len(column) > 1) or (firsts != firsts[0]).any()
            columns[name] = deliver(np.broadcast_to(column, frames.counts.shape)) if differs else firsts[:1]
        frames = BinnedFrames(**columns)
    return WorkingSet(frames, shots, places[np.searchsorted(shots, frames.shots)])


def informative(team: Team, working: WorkingSet, split: Split, fitter: Fitter) -> WorkingSet:
    """Without the dim shots, if they are many. Each takes as long as a bright one, and gives the intensity
    back nearly as it was, so together they only slow the search. Collective."""
    frames, found = working.frames, []
    for rows in np.array_split(np.arange(len(frames)), 1 + frames.counts.size // VALUES_AT_ONCE):
        data = weighted(frames[rows], fitter.bins, fitter.intensity, fitter.background)
        found.append(data.scales * (data.rung_weights @ (data.bins.exposure * data.mean))[data.rungs])
    numbers, values = (
        np.concatenate(team.gather_all(each)) for each in (frames.shots, np.concatenate(found))
    )
    shots = np.sort(numbers[values > LEAST_INFORMATION * np.average(values, weights=values + 1e-30)])
    if not FEWEST_KEPT <= len(shots) < MOSTLY_KEPT * len(numbers):
        return working
    return working.among(shots, split)


def _places(split: Split, shots: Array) -> Array:
    return np.argsort(np.argsort(split.halves(shots), kind="stable"))


def first_look(
    team: Team, frames: BinnedFrames, bins: Bins, pattern: Array, fits_background: bool | None
) -> tuple[Intensity, Array]:
    """The radial mean, the contrast and the background's uneven part, which need no rotations. Collective."""
    counts, exposures = frames.in_subset(bins)
    totals = counts.sum(1, dtype=float)
    # No shot counts for more than twice the median one.
    median = max(float(np.median(np.concatenate(team.gather_all(totals)))), 1.0)
    shares = (2 * median / np.maximum(totals, 2 * median)).astype(np.float32)
    sums = shares @ (counts - exposures * frames.stray(bins, pattern)), exposures.sum(0)
    length, known = radial.length_for(bins.radii[-1]), pattern
    intensity = Intensity.round(
        *team.sum_array(np.array([radial.histogram(bins.radii, x, length) for x in sums]))
    )
    for _ in range(SURVEY_PASSES):
        histograms, of_background = np.zeros((6, length)), background.no_sums(bins)
        for _, shots in Fitter(bins, intensity, pattern, Flaws(), 1.0, 0).compared(frames, ShotTable()):
            chances = junk.chances_of(junk.outlier_odds(shots, Flaws()))
            histograms += shots.histograms(chances)
            of_background += background.sums_of(shots, chances, Flaws())
        histograms = team.sum_array(histograms)
        intensity = intensity.with_mean(*histograms[4:]).with_variances(*histograms[:3])
        correction = background.correction(
            team.sum_array(of_background), pattern, bins, intensity, has_speckle=False
        )
        if fits_background is not False and team.broadcast(correction.is_certain or pattern is not known):
            pattern = correction.pattern
    return replace(intensity, misfit=intensity.contrast), pattern
