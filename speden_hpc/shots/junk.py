"""The odds that a shot shows anything but one particle.

Junk has no model of its own, beyond some broad ways to differ. It may fit far worse than the other shots,
be nearer to a radial profile of its own than to any slice of the intensity, or lie far outside the others'
range of fluence or size. How common it is, is learned from the run.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity import radial
from speden_hpc.parallel.team import Team
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.unknowns import SCALE, SIZE
from speden_hpc.shots.weights import TINY

MISFIT_SPREAD = (0.5, 0.02)
"""How much the misfit of good shots differs from one to the next: over its mean, plus over full speckle's."""
BREADTH = 2.5
"""The log of how many times as widely the misfit of junk differs."""
FAR_OUT = 5.0
"""A shot is as likely junk as not if its fluence or its size is so many deviations from the others'."""
RING_SHAPE = 2.0
"""Of the gamma distribution that junk follows about the particle's mean, in rings of half a Shannon pixel."""
CERTAIN = 15.0
"""Log-odds that prove a flaw."""
LEAST_KEPT = 0.1
"""If a smaller share of the shots fit, it is the intensity that is at fault, and none is rejected."""


def blank_odds(shots: Comparison, flaws: Flaws) -> Array:
    """Over the background's noise, a blank's signal is normal, and a particle's is gamma of shape 4."""
    noise = np.sqrt((shots.weights**2 * shots.stray).sum(1, dtype=float) + 1)
    found = shots.photons / noise
    rate = 4 * noise / (shots.data.frames.known_scales * (shots.exposures @ shots.data.mean) + TINY)
    of_particle = 4 * np.log(rate) + 3 * np.log1p(found) - rate * found - np.log(6)
    odds = flaws.junk_odds * _odds(-(found**2 + np.log(2 * np.pi)) / 2 - of_particle)
    if not flaws.fits(SCALE):
        return odds
    scales = shots.posterior.values[:, SCALE] - np.log(shots.data.frames.known_scales) - flaws.scale_centre
    return odds + _far_out(np.minimum(scales, 0) / max(flaws.spreads[SCALE], 0.5))


def outlier_odds(shots: Comparison, flaws: Flaws) -> Array:
    """These need no good intensity, since they are relative to how well the other shots fit it."""
    _, about_fit, norm, noise = shots.variances
    usual = (norm @ radial.at(shots.intensity.misfit, shots.data.bins.radii)).astype(float)
    spread = np.dot(MISFIT_SPREAD, [usual, norm.sum(1)])
    excess = np.maximum(about_fit.sum(1) - usual, 0)
    # The last term is Bernstein's: in a dim shot, two photons in one bin are no proof.
    misfit = excess**2 / (noise.sum(1) + spread**2 + 2 * excess / 3 + TINY)
    return flaws.junk_odds * _odds(misfit / 2 - BREADTH) + blank_odds(shots, flaws)


def junk_odds(shots: Comparison, flaws: Flaws) -> Array:
    """All of them."""
    posterior, round_gains = shots.posterior, np.logaddexp(_ring_gains(shots), 0) - np.log(2)
    odds = outlier_odds(shots, flaws) + flaws.junk_odds * _odds(round_gains - posterior.gains)
    return odds + _far_out(posterior.values[:, SIZE] / (flaws.spreads[SIZE] or np.inf))


def prior_odds(junk_share: float) -> float:
    """They stay under even, or dim shots, which cannot tell, would all pass for junk."""
    return float(np.clip(junk_share / max(1 - junk_share, 0.01), 0.01, 0.7))


def is_proven(team: Team, odds: Array) -> bool:
    """Whether the shots with these odds, on all ranks, show that the run has junk. Collective."""
    count, good = team.sum_array(np.array([len(odds), np.sum(odds < 1)]))
    beyond_chance = team.sum(np.log(np.maximum(odds / count, 1)).sum())
    return bool(beyond_chance > CERTAIN and good > LEAST_KEPT * count)


def chances_of(odds: Array) -> Array:
    """Of being one good particle."""
    return (1 / (1 + np.minimum(odds, 1e12))).astype(np.float32)


def _ring_gains(shots: Comparison) -> Array:
    """The log of the evidence for rings with factors of their own, over that for the spherical mean."""
    data, radii = shots.data, shots.data.bins.radii
    _, firsts, rings = np.unique((2 * (radii - radii[0])).astype(int), True, True)
    found, usual = (np.add.reduceat(each, firsts, axis=1) for each in (shots.net, shots.round))
    found = np.maximum(found, 0)
    factors = (found + RING_SHAPE) / (usual + RING_SHAPE)
    signal = shots.round / shots.weights
    change = signal * (factors[:, rings] - 1)
    gains = data.counts * np.log1p(change / (signal + shots.stray + TINY) + 1e-6) - change
    freedom = np.log1p(found / RING_SHAPE) / 2 + RING_SHAPE * (factors - 1 - np.log(factors))
    return (data.rung_tempering[data.rungs] * gains).sum(1, dtype=float) - freedom.sum(1)


def _far_out(deviations: Array) -> Array:
    return _odds((deviations**2 - FAR_OUT**2) / 2)


def _odds(logs: Array) -> Array:
    return np.exp(np.minimum(logs, 50))
