"""Each shot's most probable unknowns, by Gauss–Newton steps under a Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.refinement.shots.flaws import Flaws, broad_spreads
from speden_hpc.refinement.shots.frames import PixelFrames
from speden_hpc.refinement.shots.kernels import Geometry, Linearised, linearise
from speden_hpc.refinement.shots.reference import OVERSAMPLING, Reference
from speden_hpc.refinement.shots.unknowns import COUNT, ROTATION, SCALE, SHIFT, Unknowns

MOST_STEPS = 8
ENOUGH = 0.2
"""A step that promises less log-likelihood is not taken. One standard error is worth 0.5."""
LOST_FROM = 5.0
"""Spreads of the rotation. Chance takes one orientation in 60,000 so far from the true one."""
LONGEST_STEP = 0.7
"""In units of `broad_spreads`, beyond which the linear model says nothing."""


@dataclass(frozen=True)
class Optimum:
    unknowns: Unknowns
    linearised: Linearised
    """At the optimum."""
    occam: Array
    """(F,): what integrating over the unknowns takes from the log-likelihood at the optimum."""
    scale_penalty: Array
    """(F,): the part of that which the scale's distance from its prior accounts for."""

    def __getitem__(self, rows: Array) -> "Optimum":
        linearised = Linearised(*(column[rows] for column in self.linearised))
        return Optimum(self.unknowns[rows], linearised, self.occam[rows], self.scale_penalty[rows])

    def put(self, rows: Array, other: "Optimum") -> None:
        for mine, theirs in zip(self._columns(), other._columns(), strict=True):
            mine[rows] = theirs

    def _columns(self) -> list[Array]:
        return [*vars(self.unknowns).values(), *self.linearised, self.occam, self.scale_penalty]


def optimum(frames: PixelFrames, start: Unknowns, reference: Reference, flaws: Flaws) -> Optimum:
    """An unknown with no spread in `flaws` is held at zero."""
    broad = broad_spreads(reference.radius)
    start = start.anchored(frames.rotations, LOST_FROM * flaws.spreads[ROTATION.start])
    spreads = np.tile(flaws.spreads, (len(frames), 1))
    spreads[start.relocated, ROTATION] = broad[ROTATION]
    centres = np.zeros(COUNT)
    centres[SCALE] = flaws.scale_centre
    # In units of the spreads, the prior is a unit Gaussian and an unknown that is held needs no special case.
    units = np.divide(start.values - centres, spreads, out=np.zeros_like(spreads), where=spreads > 0)
    found = linearised(frames, start.at(centres + spreads * units), reference, flaws.shape)
    damping = np.ones(len(frames))
    for _ in range(MOST_STEPS):
        slope = spreads * found.gradient.sum(1) - units
        step = np.linalg.solve(_curvature(found, spreads), slope[..., None])[..., 0] * damping[:, None]
        step /= np.maximum(np.abs(step * spreads / broad).max(1, keepdims=True) / LONGEST_STEP, 1)
        active = np.flatnonzero((step * slope).sum(1) > 2 * ENOUGH)
        if not len(active):
            break
        tried = units[active] + step[active]
        there = linearised(
            frames[active], start[active].at(centres + spreads[active] * tried), reference, flaws.shape
        )
        better = there.cost + _penalty(tried) < found.cost[active] + _penalty(units[active])
        units[active[better]] = tried[better]
        for column, new in zip(found, there, strict=True):
            column[active[better]] = new[better]
        damping[active] = np.where(better, 1.0, damping[active] / 3)
    occam = _penalty(units) + np.linalg.slogdet(_curvature(found, spreads))[1] / 2
    unknowns = Unknowns(centres + spreads * units, start.anchors.copy(), start.relocated.copy())
    return Optimum(unknowns, found, occam, _penalty(units[:, SCALE]))


def linearised(frames: PixelFrames, unknowns: Unknowns, reference: Reference, shape: float) -> Linearised:
    count, pixels = len(frames), frames.pixels
    matrices = unknowns.rotations * (OVERSAMPLING * unknowns.sizes)[:, None, None]
    found = Linearised(
        cost=np.empty(count),
        gradient=np.empty((count, 2, COUNT)),
        information=np.empty((count, 2, COUNT, COUNT)),
        intensity=np.empty_like(frames.counts),
    )
    linearise(
        (reference.splines[0], reference.splines[-1]),
        frames.halves,
        Geometry(matrices.astype(np.float32), unknowns.values[:, SHIFT].astype(np.float32)),
        pixels.vectors,
        pixels.inner,
        pixels.radial_mean,
        frames.counts,
        frames.signal(unknowns.scales, np.ones(1, np.float32)),
        frames.stray(np.ones(1)),
        unknowns.levels,
        frames.folds,
        shape,
        found,
    )
    return found


def _curvature(found: Linearised, spreads: Array) -> Array:
    return spreads[:, :, None] * found.information.sum(1) * spreads[:, None, :] + np.eye(COUNT)


def _penalty(units: Array) -> Array:
    return np.square(units).sum(1) / 2
