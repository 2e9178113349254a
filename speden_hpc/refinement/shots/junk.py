"""What kind of shot each is: one particle, or something that should be left out.

A good shot scatters about its prediction as much as the typical shot does. A pair of particles scatters
far more. A droplet, or a particle in another orientation, is nearer to its own radial profile than to the
prediction. A blank shows the background alone. Each kind has a likelihood, and their shares are fitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.refinement.shots.frames import PixelFrames
from speden_hpc.refinement.shots.kernels import SCORED, log_likelihoods

SINGLE, OVERLAID, OTHER, BLANK = range(4)
ERRORS = (0.15, 0.25, 0.4, 0.7, 1.3)
"""The relative errors of the prediction that are tried. Interference in a pair gives 0.7, and a speckle
pattern that is unrelated to the prediction 1.4. Less than 0.15 is never asked of a good shot."""
SHAPES = tuple(error**-2 for error in ERRORS)
JUNK_FROM = 3
"""Junk scatters at least so many rungs of `ERRORS` more than the typical shot. Good shots get one more."""
ROUND_SHAPES = (SHAPES[1], 2.0)
"""About a shot's own radial profile: for a droplet, and for the speckles of some other particle."""
BLANK_SHAPES = (SHAPES[0], SHAPES[1])
"""Without the first, a blank on a well-known background would pass for a faint particle."""
OTHER_SIZE_COST = 12.0
"""In log-likelihood. A shot five spreads from the mean size is then as likely to be of another particle."""
RINGS_ACROSS = 2
"""Rings of that profile across a Shannon pixel."""
FIRST_SHARES = (0.85, 0.05, 0.05, 0.05)
RAREST = 1e-4
EM_STEPS = 50


@dataclass(frozen=True)
class Likelihoods:
    """Logarithms for F shots. The last axis has their fitted pixels, then their scored ones."""

    predicted: Array
    """(F, rungs, 2): about the prediction, with each of `ERRORS`."""
    round: Array
    """(F, 2): about the shot's own radial profile, or about the prediction at another size."""
    blank: Array
    """(F, 2)."""

    def typical_rung(self) -> int:
        return int(np.median(self.predicted[..., 0].argmax(1)))

    def with_other_sizes(self, size_penalty: Array) -> "Likelihoods":
        """Another particle may also look like this one, at a size that the others' spread does not allow."""
        at_best = self.predicted[np.arange(len(size_penalty)), self.predicted[..., 0].argmax(1)]
        resized = at_best + np.c_[size_penalty - OTHER_SIZE_COST, 0 * size_penalty]
        is_likelier = (resized[:, 0] > self.round[:, 0]) & (size_penalty > OTHER_SIZE_COST)
        return replace(self, round=np.where(is_likelier[:, None], resized, self.round))

    def by_kind(self, rung: int) -> Array:
        """(F, 4): of the fitted pixels, if the typical shot is on this rung."""
        predicted = self.predicted[..., 0]
        overlaid = predicted[:, rung + JUNK_FROM :].max(1, initial=-np.inf)
        return np.c_[predicted[:, : rung + 2].max(1), overlaid, self.round[:, 0], self.blank[:, 0]]


def likelihoods_of(
    frames: PixelFrames, scales: Array, levels: Array, intensity: Array, occam: Array, scale_penalty: Array
) -> Likelihoods:
    """What fitting the unknowns has cost each kind is taken from its fitted pixels."""
    stray = frames.stray(levels)
    expected = frames.signal(scales, intensity) + stray
    predicted = np.stack(
        [log_likelihoods(frames.counts, expected, frames.folds, shape) for shape in SHAPES], 1
    )
    predicted[..., 0] -= occam[:, None]
    expected, penalty = _with_own_rings(frames, frames.signal(scales, frames.pixels.radial_mean), stray)
    round_ = _at_best(frames, expected, ROUND_SHAPES)
    round_[:, 0] -= scale_penalty + penalty
    return Likelihoods(predicted, round_, _at_best(frames, stray, BLANK_SHAPES))


def _at_best(frames: PixelFrames, expected: Array, shapes: tuple[float, float]) -> Array:
    """With whichever shape suits each shot's fitted pixels."""
    one, other = (log_likelihoods(frames.counts, expected, frames.folds, shape) for shape in shapes)
    return np.where(one[:, :1] > other[:, :1], one, other)


def _with_own_rings(frames: PixelFrames, signal: Array, stray: Array) -> tuple[Array, Array]:
    """`signal` with each ring scaled to the shot's counts, plus `stray`; and what that freedom costs.

    Each ring's factor has a Laplace prior on its logarithm, wide enough for the fringes of a sphere.
    """
    rings = (frames.pixels.radii * RINGS_ACROSS).astype(int)
    _, starts, ring = np.unique(rings, return_index=True, return_inverse=True)
    fitted = frames.folds != SCORED
    counts, due, background = (
        np.add.reduceat(values * fitted, starts, axis=1) for values in (frames.counts, signal, stray)
    )
    clean_share = due / np.maximum(due + background, 1e-30)
    seen = np.maximum(counts - background, 0) * clean_share
    factors = (seen + 1) / (due * clean_share + 1)
    penalty = np.log1p(seen) / 2 + np.abs(np.log(factors))
    return signal * factors[:, ring] + stray, penalty.sum(1)


def probabilities(by_kind: Array, shares: Array) -> Array:
    """(F, 4): of each kind for each shot."""
    odds = shares * np.exp(by_kind - by_kind.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


def fitted_shares(by_kind: Array) -> Array:
    """By expectation and maximisation."""
    shares = np.array(FIRST_SHARES)
    for _ in range(EM_STEPS):
        shares = np.maximum(probabilities(by_kind, shares).mean(0), RAREST)
    return shares / shares.sum()
