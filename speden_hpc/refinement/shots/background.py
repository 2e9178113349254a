"""The pattern of stray light on the detector.

Its uneven part stays still while the speckles turn, so it is the mean residual of each pixel. Its round
part is the hard one, since the reference has taken it up. Two things give it away. It does not follow the
fluence, which the depth of each shot's speckles measures. And it fills the minima of a map's intensity,
by an amount that is not in proportion to the radial mean, as that from partial coherence is.

So in each ring, counts are regressed on  (a + c) · (α · radial mean + γ · speckle) + b · level.  Here a
is the shot's scale, and c is the offset that all scales have while the background is mistaken.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.team import Team
from speden_hpc.refinement.shots.frames import PixelFrames, Pixels
from speden_hpc.refinement.shots.kernels import FAINTEST, SCORED
from speden_hpc.refinement.shots.newton import Optimum

RINGS_ACROSS = 3
"""Rings across a Shannon pixel."""
THIN_RINGS_ACROSS = 12
"""The uneven part is proved within such rings. In wider ones, a round particle's steep fringes feign one."""
REGRESSORS = 5
"""a · mean, mean, a · speckle, speckle, level. The counts follow them as a sixth column."""
CORRELATED = 4.0
"""The reference's errors are shared by neighbouring pixels, which inflates variances by about this."""
MAP_MISMATCH, MERGED_MISMATCH = 0.03, 1.0
"""How far α and γ may differ in a ring, beyond what all rings share. Merging smooths the speckles."""
PATCH_WIDTHS = (4.0, 2.0, 1.0, 0.0)
"""In Shannon pixels, of the patches in which the uneven part is looked for; 0 is the single pixel."""
KEPT_FROM, CERTAIN_FROM = 2.5, 6.0
"""Standard errors. Below the first an estimate is dropped, and from the second it proves a background."""
LEAST_SHARE = 0.15
"""Of the particle's own signal. Less is within the error of a map's minima."""
FEWEST_RINGS = 3
STEPS = 8
CREEPING = 0.4
LONGEST_LEAP = 4.0


@dataclass(frozen=True)
class Correction:
    change: Array
    """To be added to each usable pixel's background."""
    is_certain: bool
    """Whether the change shows that there is a background."""


class BackgroundSums:
    """Sums over the shots for each pixel of one detector."""

    def __init__(self, pixels: Pixels) -> None:
        self.pixels = pixels
        count = len(pixels.numbers)
        self._products = np.zeros((REGRESSORS + 1, REGRESSORS + 1, count))
        self._residuals = np.zeros((3, count))

    def add(self, frames: PixelFrames, fitted: Optimum, single: Array, blank: Array, shape: float) -> None:
        """`single` and `blank` are the shots' probabilities of being so. Scored pixels are left out."""
        unknowns, ones = fitted.unknowns, np.ones(len(frames))
        has_particle = (single >= blank)[:, None]
        mean = frames.signal(ones, frames.pixels.radial_mean) * has_particle
        speckle = frames.signal(ones, fitted.linearised.intensity) * has_particle - mean
        level = frames.gains * unknowns.levels.astype(np.float32)[:, None]
        stray = frames.stray(unknowns.levels)
        expected = unknowns.scales.astype(np.float32)[:, None] * (mean + speckle) + stray
        # A blank's noise is that of a background which may not be known yet.
        noise = (
            np.where(has_particle, expected, np.maximum(stray, frames.signal(ones, self._floor))) + FAINTEST
        )
        weight = np.maximum(single, blank).astype(np.float32)[:, None] / (
            noise + noise**2 / np.float32(shape)
        )
        weight *= frames.folds != SCORED
        # The scale comes from the other fold, or its noise would be that of the counts it is to explain.
        linearised = fitted.linearised
        steps = linearised.gradient[:, ::-1, 0] / np.maximum(linearised.information[:, ::-1, 0, 0], 1)
        by_fold = (unknowns.scales[:, None] * (1 + steps)).astype(np.float32)
        scale = np.where(frames.folds == 0, by_fold[:, :1], by_fold[:, 1:])
        columns = (scale * mean, mean, scale * speckle, speckle, level, frames.counts - stray)
        for row, one in enumerate(columns):
            weighted = weight * one
            for column, other in enumerate(columns[: row + 1]):
                self._products[row, column] += np.einsum("fp,fp->p", weighted, other)
        pull = weight * level * (frames.counts - expected)
        self._residuals += pull.sum(0), np.square(pull).sum(0), (weight * level**2).sum(0)

    @property
    def _floor(self) -> Array:
        return LEAST_SHARE * self.pixels.radial_mean

    def correction(self, team: Team, against_map: bool) -> Correction:
        """Collective."""
        products, residuals = team.sum_array(self._products), team.sum_array(self._residuals)
        pixels = self.pixels
        rings = _rings(pixels, RINGS_ACROSS)
        members = np.bincount(rings)
        signal = (pixels.radial_mean * pixels.response).astype(float)
        ring_signal = np.bincount(rings, signal) / members
        lower = np.add.reduceat(products, np.cumsum(members) - members, axis=2).transpose(2, 0, 1)
        moments = lower + np.tril(lower, -1).transpose(0, 2, 1)
        moments[:, 4] *= ring_signal[:, None]  # so that b is a share of the signal
        moments[:, :, 4] *= ring_signal[:, None]
        share, error = _round_part(moments, MAP_MISMATCH if against_map else MERGED_MISMATCH)
        is_round = ((share > LEAST_SHARE) & (share > CERTAIN_FROM * error)).sum() >= FEWEST_RINGS
        ring_radii = np.bincount(rings, pixels.radii) / members
        change = np.interp(pixels.radii, ring_radii, share * ring_signal)
        uneven = _uneven_part(pixels, rings, residuals, signal)[0]
        is_uneven = _uneven_part(pixels, _rings(pixels, THIN_RINGS_ACROSS), residuals, signal)[1]
        return Correction(change + uneven, bool(is_round or is_uneven))


def _rings(pixels: Pixels, across: int) -> Array:
    """Each pixel's ring, numbered with no gaps, for so many rings across a Shannon pixel."""
    return np.unique((pixels.radii * across).astype(int), return_inverse=True)[1]


def extrapolated(earlier: Array | None, last: Array | None, proposed: Array | None) -> Array | None:
    """The next pattern. The map and the round part take turns, and creep where each can do the other's work.

    If the proposed change is much like the last one, it is lengthened toward the sum of their series.
    """
    if earlier is None or last is None or proposed is None:
        return proposed
    weight = np.divide(1, np.abs(last), out=np.zeros(len(last)), where=last != 0)
    before, change = last - earlier, proposed - last
    ratio = (weight * before) @ change / ((weight * before) @ before or 1)
    if ratio < CREEPING:
        return proposed
    return np.maximum(last + change / max(1 - ratio, 1 / LONGEST_LEAP), np.minimum(proposed, 0))


def _round_part(moments: Array, mismatch: float) -> tuple[Array, Array]:
    """Each ring's b and its standard error, by Gauss–Newton steps on α, γ and b of all rings, and c.

    Weak priors keep b and c at zero where the shots cannot tell: α and γ are near 1, and b and c near 0.
    """
    count = len(moments)
    ring = np.arange(count)
    alpha, gamma, level, offset = ring, count + ring, 2 * count + ring, 3 * count
    centre = np.r_[np.ones(2 * count), np.zeros(count + 1)]
    precision = np.eye(len(centre)) / 4
    difference = np.zeros((count, len(centre)))
    difference[ring, alpha], difference[ring, gamma] = 1, -1
    shared = np.linalg.inv(mismatch**2 * np.eye(count) + 0.3**2)
    precision += difference.T @ shared @ difference
    normal, pull = moments[:, :REGRESSORS, :REGRESSORS] / CORRELATED, moments[:, :REGRESSORS, -1] / CORRELATED
    x = centre.copy()
    for _ in range(STEPS):
        c = x[offset]
        coefficients = np.c_[x[alpha], c * x[alpha], x[gamma], c * x[gamma], x[level]]
        jacobian = np.zeros((count, REGRESSORS, len(x)))
        jacobian[ring, 0, alpha] = jacobian[ring, 2, gamma] = jacobian[ring, 4, level] = 1
        jacobian[ring, 1, alpha] = jacobian[ring, 3, gamma] = c
        jacobian[:, 1, offset], jacobian[:, 3, offset] = x[alpha], x[gamma]
        flat = jacobian.reshape(-1, len(x))
        curvature = flat.T @ (normal @ jacobian).reshape(-1, len(x)) + precision
        slope = flat.T @ (pull - (normal @ coefficients[..., None])[..., 0]).ravel() - precision @ (
            x - centre
        )
        x += np.linalg.solve(curvature, slope)
    return x[level], np.sqrt(np.diag(np.linalg.inv(curvature))[level])


def _uneven_part(pixels: Pixels, rings: Array, residuals: Array, signal: Array) -> tuple[Array, bool]:
    """From wide patches down to single pixels, what stands out of the noise about each ring's mean."""
    pull, variance, weight = residuals
    weight = np.maximum(weight, 1e-300)
    pull = pull - weight * (np.bincount(rings, pull) / np.bincount(rings, weight))[rings]
    found, is_certain = np.zeros(len(pull)), False
    for width in PATCH_WIDTHS:
        patches = np.arange(len(pull))
        if width:
            patches = np.unique(np.rint(pixels.vectors[:2].T / width) @ [1, 1 << 16], return_inverse=True)[1]
        total, norm = np.bincount(patches, pull - weight * found), np.bincount(patches, weight)
        noise = np.maximum(np.bincount(patches, variance) * (CORRELATED if width else 1), norm)
        squares = total**2 / noise
        large = np.abs(total) > LEAST_SHARE * np.bincount(patches, weight * signal)
        is_certain |= bool((large & (squares > CERTAIN_FROM**2)).any())
        found += (total / norm * (1 - KEPT_FROM**2 / np.maximum(squares, KEPT_FROM**2)))[patches]
    found -= (np.bincount(rings, weight * found) / np.bincount(rings, weight))[rings]
    return found, is_certain
