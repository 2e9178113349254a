"""Which flaws the shots have, and how large they are.

Each shot's pixels form two folds, in patches wider than a Shannon pixel, and each fold gives its own
estimate of the shot's unknowns. Noise in one fold says nothing of the other, so only a real flaw makes the
two estimates correlate over the shots. Their covariance is the flaw's variance.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.newton import derivatives
from speden_hpc.shots.unknowns import COUNT, LEVEL, ROTATION, SCALE, SHIFT, SIZE, broad_spreads

SIGNIFICANT = 4.0
"""Student's t of the folds' correlation. Chance reaches it once in 1,000 runs of 12 shots, and far more
rarely with more. An estimate is also clipped at so many robust deviations, so no one shot makes a flaw."""
LEAST_SHARE = 0.05
"""Of `broad_spreads`. A smaller flaw changes no intensity by more than a few per cent."""


@dataclass(frozen=True)
class Flaws:
    """What is fitted, and the prior on it."""

    spreads: Array = field(default_factory=lambda: np.zeros(COUNT))
    """The standard deviation of each unknown over the shots; zero where it is not fitted."""
    scale_centre: float = 0.0
    """The mean logarithm of the scales."""
    junk: bool = False
    lost: bool = False
    """Whether a shot that fits badly at its given orientation gets a search for another."""
    background: bool = False
    grid: tuple[float, ...] = ()
    """Where the orientations were found, the radius and the step of the grid that found them."""
    junk_odds: float = 0.1
    """Before a shot is looked at."""

    @classmethod
    def of_scales(cls, spread: float) -> "Flaws":
        return cls(spread * np.eye(COUNT)[SCALE], -(spread**2) / 2)

    def fits(self, unknown: int | slice) -> bool:
        return bool(self.spreads[unknown].any())

    @property
    def names(self) -> tuple[str, ...]:
        found = {
            "scales": self.fits(SCALE),
            "background": self.background,
            "background levels": self.fits(LEVEL),
            "orientations": self.fits(ROTATION),
            "lost orientations": self.lost,
            "junk": self.junk,
            "sizes": self.fits(SIZE),
            "beam shifts": self.fits(SHIFT),
        }
        return tuple(name for name, is_fitted in found.items() if is_fitted)

    @property
    def moves_shots(self) -> bool:
        """Whether two fits of the shots may end in frames that are turned a little."""
        return self.fits(ROTATION) or self.lost or (bool(self.grid) and self.beyond_scales)

    @property
    def beyond_scales(self) -> bool:
        return bool(set(self.names) - {"scales"})


def fold_estimates(shots: Comparison, values: Array) -> Array:
    """(F, 2, 2, 8), in units of `broad_spreads`: each fold's estimate of the unknowns, from one Newton step
    from `values` under a broad prior about zero; and the factor by which that prior shrinks each."""
    data, posterior, found = shots.data, shots.posterior, []
    broad, rows = broad_spreads(shots.intensity.radius), np.arange(len(values))
    for fold in (data.bins.folds, ~data.bins.folds):
        own, table = (
            replace(data, rung_tempering=data.rung_tempering * fold),
            shots.intensity.table(shots.half),
        )
        _, gradient, information = derivatives(own, table, rows, posterior.rotations, posterior.values)
        information = broad[:, None] * information * broad
        inverse = np.linalg.inv(information + np.eye(COUNT))
        pull = (broad * gradient)[..., None] + information @ (values / broad)[..., None]
        found.append([(inverse @ pull)[..., 0], np.einsum("fij,fji->fi", inverse, information)])
    return np.transpose(found, (2, 1, 0, 3))


def spread_of(folds: Array, centred: bool) -> tuple[float, bool]:
    """The spread of some unknowns in units of `broad_spreads`, and whether it is real and large enough.

    If `centred`, an offset that all shots share is no flaw: the intensity can take it up.
    """
    estimates, shrinkage = folds[:, 0], folds[:, 1]
    if centred:
        estimates = estimates - shrinkage * np.median(estimates) / max(np.median(shrinkage), 1e-9)
    limit = SIGNIFICANT * 1.48 * np.median(np.abs(estimates))
    one, other = (estimates[:, fold].clip(-limit, limit).ravel() for fold in range(2))
    covariance, norm = one @ other, math.sqrt((one @ one) * (other @ other))
    if not covariance > 0 or len(one) < 3:
        return LEAST_SHARE, False
    correlation = min(covariance / norm, 1 - 1e-9)
    student = correlation * math.sqrt((len(one) - 2) / (1 - correlation**2))
    spread = min(math.sqrt(covariance / np.sum(shrinkage[:, 0] * shrinkage[:, 1])), 2.0)
    return max(spread, LEAST_SHARE), student > SIGNIFICANT and spread > LEAST_SHARE
