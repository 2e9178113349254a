"""Which flaws the shots have, and how large they are.

Each shot's pixels form two folds, in patches wider than a Shannon pixel, and each fold gives its own
estimate of the shot's unknowns. Noise in one fold says nothing of the other, so only a real flaw makes the
two estimates correlate over the shots. Their covariance is the flaw's variance.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.refinement.shots.junk import SHAPES
from speden_hpc.refinement.shots.unknowns import COUNT, LEVEL, ROTATION, SCALE, SHIFT, SIZE

SIGNIFICANT = 4.0
"""Student's t of the folds' correlation. Chance reaches it once in 1,000 runs of 12 shots, and far more
rarely with more."""
LEAST_SHARE = 0.05
"""Of `broad_spreads`. A smaller flaw changes no intensity by more than a few per cent."""
OUTLYING = 4.0
"""Robust standard deviations at which an estimate is clipped, so that no one shot makes a flaw."""


@dataclass(frozen=True)
class Flaws:
    """What is fitted, and the prior on it."""

    spreads: Array = field(default_factory=lambda: np.zeros(COUNT))
    """The standard deviation of each unknown over the shots; zero where it is not fitted."""
    scale_centre: float = 0.0
    """The mean logarithm of the scales."""
    rung: int = 1
    """Which of `junk.ERRORS` the typical shot has."""
    shares: Array | None = None
    """Of the kinds of shot, if there is junk."""
    lost: bool = False
    """Whether shots that fit badly get a fresh search for their orientation."""
    background: bool = False
    error: float | None = None
    """The prediction's relative error, in place of the rung's."""

    @property
    def shape(self) -> float:
        """Of the negative binomial with which the unknowns are fitted."""
        return SHAPES[self.rung] if self.error is None else self.error**-2

    def fits(self, group: slice) -> bool:
        return bool(self.spreads[group].any())

    @property
    def names(self) -> tuple[str, ...]:
        found = {
            "scales": self.fits(SCALE),
            "background": self.background,
            "background levels": self.fits(LEVEL),
            "orientations": self.fits(ROTATION),
            "lost orientations": self.lost,
            "junk": self.shares is not None,
            "sizes": self.fits(SIZE),
            "beam shifts": self.fits(SHIFT),
        }
        return tuple(name for name, is_fitted in found.items() if is_fitted)

    @property
    def beyond_scales(self) -> bool:
        return bool(set(self.names) - {"scales"})


def broad_spreads(radius: float) -> Array:
    """For each unknown, the change that alters the pattern wholly, `radius` Shannon pixels from the beam."""
    spreads = np.ones(COUNT)
    spreads[ROTATION] = spreads[SIZE] = 1 / radius
    return spreads


def fold_estimates(values: Array, gradient: Array, information: Array, broad: Array) -> tuple[Array, Array]:
    """Each fold's estimate of the unknowns, from one Newton step under a broad prior about zero.

    Also returns the factor by which that prior shrinks each. Both are (F, 2, 8), in units of `broad`.
    """
    information = broad[:, None] * information * broad
    inverse = np.linalg.inv(information + np.eye(COUNT))
    pull = broad * gradient + (information @ (values / broad)[:, None, :, None])[..., 0]
    return (inverse @ pull[..., None])[..., 0], np.einsum("fkij,fkji->fki", inverse, information)


def spread_of(estimates: Array, shrinkage: Array, centred: bool) -> tuple[float, bool]:
    """The spread of one group of unknowns in units of `broad`, and whether it is real and large enough.

    If `centred`, an offset that all shots share is no flaw: the map can take it up.
    """
    if centred:
        estimates = estimates - shrinkage * np.median(estimates) / max(np.median(shrinkage), 1e-9)
    limit = OUTLYING * 1.48 * np.median(np.abs(estimates))
    one, other = (estimates[:, fold].clip(-limit, limit).ravel() for fold in range(2))
    covariance, norm = one @ other, math.sqrt((one @ one) * (other @ other))
    if not covariance > 0 or len(one) < 3:
        return 0.0, False
    correlation = min(covariance / norm, 1 - 1e-9)
    student = correlation * math.sqrt((len(one) - 2) / (1 - correlation**2))
    spread = min(math.sqrt(covariance / np.sum(shrinkage[:, 0] * shrinkage[:, 1])), 2.0)
    return spread, student > SIGNIFICANT and spread > LEAST_SHARE
