"""All that is fitted for some frames: their unknowns, their kind, and a new orientation if they are lost."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.refinement.shots import junk, lost
from speden_hpc.refinement.shots.flaws import Flaws
from speden_hpc.refinement.shots.frames import PixelFrames
from speden_hpc.refinement.shots.newton import Optimum, optimum
from speden_hpc.refinement.shots.reference import Reference
from speden_hpc.refinement.shots.unknowns import GEOMETRY, SIZE, Unknowns

RELOCATION_COST = 12.0
"""In log-likelihood: about the logarithm of the number of distinct orientations that a search tries."""
SEARCHED_AT_ONCE = 256


@dataclass(frozen=True)
class FittedFrames:
    optimum: Optimum
    likelihoods: junk.Likelihoods

    def put(self, rows: Array, other: "FittedFrames", chosen: Array) -> None:
        """Replace `rows` by the `chosen` rows of `other`."""
        self.optimum.put(rows, other.optimum[chosen])
        for name, column in vars(self.likelihoods).items():
            column[rows] = getattr(other.likelihoods, name)[chosen]


def fit_frames(frames: PixelFrames, start: Unknowns, reference: Reference, flaws: Flaws) -> FittedFrames:
    """Locally, from `start`."""
    found = optimum(frames, start, reference, flaws)
    unknowns, intensity = found.unknowns, found.linearised.intensity
    occam = found.occam + RELOCATION_COST * unknowns.relocated
    likelihoods = junk.likelihoods_of(
        frames, unknowns.scales, unknowns.levels, intensity, occam, found.scale_penalty
    )
    spread = flaws.spreads[SIZE.start] or np.inf
    size_penalty = (unknowns.values[:, SIZE.start] / spread) ** 2 / 2
    return FittedFrames(found, likelihoods.with_other_sizes(size_penalty))


def fit_from_present(
    frames: PixelFrames, start: Unknowns, reference: Reference, flaws: Flaws
) -> FittedFrames:
    """A relocated shot returns to its given orientation unless it still fits clearly better where it is.

    The first references are poor, and may prefer a view that only looks alike, as on a faceted crystal.
    """
    fitted = fit_frames(frames, start, reference, flaws)
    rows = np.flatnonzero(start.relocated)
    if len(rows):
        given = _afresh(start.values[rows], frames.rotations[rows], relocated=False)
        found = fit_frames(frames[rows], given, reference, flaws)
        after, before = (each.likelihoods.by_kind(flaws.rung)[:, junk.SINGLE] for each in (found, fitted))
        returns = after > before[rows]
        fitted.put(rows[returns], found, returns)
    return fitted


def _afresh(values: Array, anchors: Array, relocated: bool) -> Unknowns:
    """What was fitted of the geometry at another orientation means nothing."""
    values = values.copy()
    values[:, GEOMETRY] = 0
    return Unknowns(values, anchors, np.full(len(anchors), relocated))


def suspects(fitted: FittedFrames, rung: int) -> Array:
    """The rows that show a particle, but do not fit as a single one."""
    kinds = fitted.likelihoods.by_kind(rung).argmax(1)
    return np.flatnonzero((kinds == junk.OVERLAID) | (kinds == junk.OTHER))


def relocate(
    frames: PixelFrames, fitted: FittedFrames, rows: Array, reference: Reference, flaws: Flaws
) -> None:
    """Search afresh for these rows. A new orientation is kept only if the shot is a good one there."""
    for first in range(0, len(rows), SEARCHED_AT_ONCE):
        some = rows[first : first + SEARCHED_AT_ONCE]
        now = fitted.optimum.unknowns[some]
        anchors = lost.candidates(frames[some], now.scales, now.levels, reference).reshape(-1, 3, 3)
        repeated = np.repeat(np.arange(len(some)), lost.CANDIDATES)
        start = _afresh(now.values[repeated], anchors, relocated=True)
        tried = optimum(frames[some[repeated]], start, reference, flaws)
        best = (tried.linearised.cost + tried.occam).reshape(len(some), -1).argmin(1)
        best += lost.CANDIDATES * np.arange(len(some))
        found = fit_frames(frames[some], tried.unknowns[best], reference, flaws)
        after = found.likelihoods.by_kind(flaws.rung)
        before = fitted.likelihoods.by_kind(flaws.rung)[some]
        good = (after.argmax(1) == junk.SINGLE) & (after[:, junk.SINGLE] > before.max(1))
        fitted.put(some[good], found, good)
