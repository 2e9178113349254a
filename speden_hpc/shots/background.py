"""The pattern of stray light on the detector.

Its uneven part stays still while the speckles turn, so it is the mean residual of each bin. Its round
part is the hard one, since the intensity has taken it up. Two things give it away. It does not follow the
fluence, which the depth of each shot's speckles measures. And it fills the minima of a map's intensity,
by an amount that is not in proportion to the radial mean, as that from partial coherence is.

So in each ring, counts are regressed on  (a + c) · (α · radial mean + γ · speckle) + b · level.  Here a
is the shot's scale, and c is the offset that all scales have while the background is mistaken.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.intensity.kernels import Counts
from speden_hpc.shots import junk
from speden_hpc.shots.binning import Bins
from speden_hpc.shots.comparison import FAINTEST, Comparison
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.weights import TINY

CORRELATED = 4.0
"""The intensity's errors are shared by many shots and neighbouring bins, which inflates variances by this."""
MAP_MISMATCH = 0.03
"""How far a map's α and γ may differ in a ring, beyond what all rings share. Merged shots' are unrelated."""
PATCH_WIDTHS = (4.0, 2.0, 1.0, 0.0)
"""Of the patches in which the uneven part is looked for; 0 is the single bin."""
KEPT_FROM, CERTAIN_FROM = 2.5, 6.0
"""Standard errors. Below the first an estimate is dropped, and from the second it proves a background."""
LEAST_SHARE = 0.15
"""Of the particle's own signal. Less is within the error of a map's minima."""


@dataclass(frozen=True)
class Correction:
    pattern: Array
    """The whole background by bin, in photons."""
    intensity: Intensity
    """Without the light that the background has taken over."""
    is_certain: bool
    """Whether the change shows that there is a background."""


def no_sums(bins: Bins) -> Array:
    """By bin: the products of a · mean, mean, a · speckle, speckle, level and the counts with each other;
    then the residuals' pull on the background and its square."""
    return np.zeros((7, 6, len(bins)))


def sums_of(shots: Comparison, chances: Array, flaws: Flaws) -> Array:
    """Blanks count too, since they show the background alone."""
    data, sums = shots.data, no_sums(shots.data.bins)
    blank = 1 - junk.chances_of(junk.blank_odds(shots, flaws))
    has_particle = (chances >= blank).astype(np.float32)
    # The scale comes from the other fold, or its noise would be that of the counts it is to explain.
    folds = np.array([~data.bins.folds, data.bins.folds], np.float32).T
    scales = (shots.net @ folds) / ((shots.exposures * shots.predicted) @ folds + TINY)
    factors = np.array(
        [np.maximum(chances, blank), has_particle, shots.scales, shots.levels[:, 0], *scales.T], np.float32
    )
    curves = np.array([data.mean, 1 / data.bins.exposure, data.bins.folds], np.float32)
    predicted = np.ascontiguousarray(shots.predicted)
    _add_products(data.for_kernel, predicted, factors, curves, sums)
    return sums


@compiled
def _add_products(
    data: Counts,
    predicted: Array,
    factors: Array,
    curves: Array,
    sums: Array,
) -> None:
    counts, exposures, patterns, rungs, tempering = data
    bins = counts.shape[1]
    columns, weighted = np.empty((6, bins)), np.empty((2, bins))
    for shot in range(len(counts)):
        share, has_particle, scale, level, first_scale, second_scale = factors[:, shot]
        pattern = patterns[shot % len(patterns)]
        for p in range(bins):
            exposure = exposures[shot, p]
            mean, whole = has_particle * exposure * curves[0, p], has_particle * exposure * predicted[shot, p]
            other_scale = first_scale if curves[2, p] else second_scale
            columns[0, p], columns[1, p] = other_scale * mean, mean
            columns[2, p], columns[3, p] = other_scale * (whole - mean), whole - mean
            columns[4, p] = level * exposure * curves[1, p]
            stray = level * exposure * pattern[p]
            columns[5, p] = counts[shot, p] - stray
            # A blank's noise is that of a background which may not be known yet.
            noise = max(scale * whole + stray, (1 - has_particle) * LEAST_SHARE * exposure * curves[0, p])
            weighted[0, p] = share * tempering[rungs[shot], p] / (noise + FAINTEST)
            weighted[1, p] = columns[5, p] - scale * whole
        for p in range(bins):
            pull = weighted[0, p] * columns[4, p] * weighted[1, p]
            sums[6, 0, p] += pull
            sums[6, 1, p] += pull * pull
        for row in range(6):
            for column in range(row + 1):
                for p in range(bins):
                    sums[row, column, p] += weighted[0, p] * columns[row, p] * columns[column, p]


def correction(
    sums: Array, pattern: Array, bins: Bins, intensity: Intensity, has_speckle: bool
) -> Correction:
    """Without speckle, a particle that is brighter from some sides would pass for a round part."""
    signal = (radial.at(intensity.envelope * intensity.mean, bins.radii) * bins.exposure).astype(float)
    residuals, rings = (sums[6, 0], sums[6, 1], sums[4, 4]), _rings(bins, 3)
    change = _uneven_part(bins, rings, residuals, signal)[0]
    # In wider rings, the steep fringes of a round particle feign an uneven part.
    filled = radial.at(intensity.envelope * intensity.error_scale, bins.radii) * bins.exposure
    still = _uneven_part(bins, _rings(bins, 12), residuals, filled.astype(float))[1]
    is_round = False
    if has_speckle:
        members = np.bincount(rings)
        ring_radii, ring_signal = (np.bincount(rings, each) / members for each in (bins.radii, signal))
        lower = np.add.reduceat(sums[:6], np.cumsum(members) - members, axis=2).transpose(2, 0, 1)
        moments = lower + np.tril(lower, -1).transpose(0, 2, 1)
        moments[:, 4] *= ring_signal[:, None]  # so that b is a share of the signal
        moments[:, :, 4] *= ring_signal[:, None]
        least = -np.bincount(rings, pattern[: len(bins)]) / members / ring_signal
        share, error = _round_part(moments, least, MAP_MISMATCH if intensity.is_map else 1.0)
        is_round = ((share > LEAST_SHARE) & (share > CERTAIN_FROM * error)).sum() >= 3
        change = change + np.interp(bins.radii, ring_radii, share * ring_signal)
        usual_scale = moments[:, 1, 0].sum() / (moments[:, 1, 1].sum() or 1) or 1
        left = np.clip(1 - np.maximum(share, least) / usual_scale, 0.1, 2)
        intensity = intensity.dimmed(np.interp(radial.radii_of(intensity.mean), ring_radii, left, right=1))
    pattern = np.maximum(pattern[: len(bins)] + change, 0).astype(np.float32)
    return Correction(pattern, intensity, bool(is_round or still > LEAST_SHARE))


def _rings(bins: Bins, across: int) -> Array:
    """Each bin's ring, numbered with no gaps, for so many rings across a Shannon pixel."""
    return np.unique((bins.radii * across).astype(int), return_inverse=True)[1]


def _round_part(moments: Array, least: Array, mismatch: float) -> tuple[Array, Array]:
    """Each ring's b and its standard error, by Gauss–Newton steps on α, γ and b of all rings, and c.

    Weak priors keep b and c at zero where the shots cannot tell: α and γ are near 1, and b and c near 0.
    A b that would fall under its `least`, and so make the background negative, is held there.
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
    normal, pull = moments[:, :5, :5] / CORRELATED, moments[:, :5, 5] / CORRELATED
    x = centre.copy()
    for _ in range(10):
        is_held = level[x[level] < least]
        precision[is_held, is_held], centre[is_held] = 1e8, least[is_held - level[0]]
        c = x[offset]
        coefficients = np.c_[x[alpha], c * x[alpha], x[gamma], c * x[gamma], x[level]]
        jacobian = np.zeros((count, 5, len(x)))
        jacobian[ring, 0, alpha] = jacobian[ring, 2, gamma] = jacobian[ring, 4, level] = 1
        jacobian[ring, 1, alpha] = jacobian[ring, 3, gamma] = c
        jacobian[:, 1, offset], jacobian[:, 3, offset] = x[alpha], x[gamma]
        flat = jacobian.reshape(-1, len(x))
        curvature = flat.T @ (normal @ jacobian).reshape(-1, len(x)) + precision
        slope = flat.T @ (pull - (normal @ coefficients[..., None])[..., 0]).ravel()
        x += np.linalg.solve(curvature, slope - precision @ (x - centre))
    return x[level], np.sqrt(np.diag(np.linalg.inv(curvature))[level])


def _uneven_part(
    bins: Bins, rings: Array, residuals: tuple[Array, ...], signal: Array
) -> tuple[Array, float]:
    """From wide patches down to single bins, what stands out of the noise about each ring's mean; and the
    largest share of the signal that is certain."""
    pull, variance, weight = residuals
    weight = np.maximum(weight, 1e-300)
    pull = pull - weight * (np.bincount(rings, pull) / np.bincount(rings, weight))[rings]
    found, largest = np.zeros(len(pull)), 0.0
    for width in PATCH_WIDTHS:
        patches = np.arange(len(pull))
        if width:
            patches = np.unique(np.rint(bins.vectors[:, :2] / width) @ [1, 1 << 16], return_inverse=True)[1]
        total, norm = np.bincount(patches, pull - weight * found), np.bincount(patches, weight)
        noise = np.maximum(np.bincount(patches, variance) * (CORRELATED if width else 1), norm)
        squares = total**2 / noise
        shares = np.abs(total) / np.bincount(patches, weight * signal)
        largest = max(largest, shares[squares > CERTAIN_FROM**2].max(initial=0))
        found += (total / norm * (1 - KEPT_FROM**2 / np.maximum(squares, KEPT_FROM**2)))[patches]
    found -= (np.bincount(rings, weight * found) / np.bincount(rings, weight))[rings]
    return found, float(largest)
