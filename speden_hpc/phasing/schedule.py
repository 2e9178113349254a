"""How one start proceeds. No one schedule suits every particle, so each start draws its own.

The numbers were set by trial on simulated molecules and solids, and on the measured gold rod. Widths are in
lattice steps Δr, densities in units of the typical one, and times in shares of the start's iterations.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.settings.run import SearchPrior

BLOCK = 100
"""Iterations between two points at which a start can be saved. The multipliers begin each block at zero."""
STIFFEST = 200.0
STIFFEST_FOR_UNKNOWN_NOISE = (STIFFEST, 30.0, STIFFEST, 10.0)
"""Taken in turn by the starts, where no count says how far an observation may be trusted."""
STIFFEST_OVER_FLOOR = 20.0
"""What is left when a fitted floor is taken off has that floor's errors, however many photons there are."""

RANGES: dict[SearchPrior, tuple[tuple[float, float], ...]] = {
    #            radius        B factor  threshold     width       sparsity
    "atoms":    ((0.85, 0.15), (20, 25), (0.2, 0.08),  (1.5, 0.7), (0.4, 0.2)),
    "solid":    ((0.7, 0.1),   (15, 15), (0.17, 0.06), (1.7, 0.5), (0.0, 0.0)),
    "shaped":   ((1.0, 0.0),   (15, 15), (0.27, 0.06), (1.2, 0.3), (0.0, 0.0)),
    "annealed": ((1.0, 0.0),   (0, 0),   (0.15, 0.05), (2.0, 0.5), (0.1, 0.05)),
}  # fmt: skip
"""The least value of each drawn number, and the width of its range.

The support of atoms shrinks from the whole size. That of a solid grows from a small ball until the body
fits, so that it is the smallest that does: a larger one could hold the body's negative.
"""
SMALLER_SUPPORTS = (0.0, 0.15, 0.3)
"""Taken off the radius of solid starts in turn, so that each batch tries all of them."""
NEGATIVE_EVERY = len(SMALLER_SUPPORTS) + 1
"""The start after those begins in the whole size, and goes on from the negative of what it finds."""
FLATNESS = 0.02
"""For solids: weak enough to leave what is measured, so that it only fills the open modes."""

OUTLINE_FORMED, B_FACTOR_LEFT = 0.35, 0.25
"""By this time, only this share of the extra B factor is left."""
DETAIL_FORMED = 0.65
"""By this time the data are as measured, and the support is as tight as it gets."""
LATE_THRESHOLD = 0.6
"""The share of the threshold that holds from then on, which lets weak density back in."""
COOLING_FROM, COOLING = 0.7, 0.5
"""Toward the end the observations are softened by this factor, so that the start comes to rest."""
AVERAGING_RATE, LAST_AVERAGING_RATE = 0.1, 0.03
"""The weight of an iterate in the running mean. In the last block, that mean is the result."""


@dataclass(frozen=True)
class Schedule:
    key: int
    iterations: int
    radius: float
    """Of the first support, as a share of the particle's greatest."""
    b_factor: float
    """In Δr²: the extra B factor that the data have at first, so that the outline forms before the detail."""
    threshold: float
    """Of the shrinkwrap."""
    width: float
    """Of the shrinkwrap's smoothing at first; it ends at one step."""
    sparsity: float
    """The strength of the penalty that pushes weak density toward zero."""
    stiffest: float
    flatness: float = 0.0
    """The strength of the pull toward one density throughout the support."""
    negates: bool = False
    """Whether the density is replaced by its negative after the first block."""
    begins_in_ball: bool = True
    """Otherwise the first density has a shape already, round which the support is wrapped at once."""

    @classmethod
    def of(
        cls, seed: int, start: int, iterations: int, noise_is_known: bool, prior: SearchPrior = "atoms"
    ) -> "Schedule":
        key = key_of(seed, 3, start)
        draws = uniform(key, np.arange(5)).tolist()
        radius, b_factor, threshold, width, sparsity = (
            least + span * draw for (least, span), draw in zip(RANGES[prior], draws, strict=True)
        )
        choices = (STIFFEST,) if noise_is_known else STIFFEST_FOR_UNKNOWN_NOISE
        stiffest = choices[start % len(choices)]
        schedule = cls(key, iterations, radius, b_factor, threshold, width, sparsity, stiffest)
        if prior == "shaped":
            return replace(schedule, flatness=FLATNESS, begins_in_ball=False)
        if prior != "solid":
            return replace(schedule, begins_in_ball=prior == "atoms")
        schedule, turn = replace(schedule, flatness=FLATNESS), start % NEGATIVE_EVERY
        if turn < len(SMALLER_SUPPORTS):
            return replace(schedule, radius=radius - SMALLER_SUPPORTS[turn])
        return replace(schedule, radius=1.0, negates=True) if iterations > 2 * BLOCK else schedule

    @property
    def last_block(self) -> int:
        """The iteration at which the last whole one begins."""
        return max(self.iterations - BLOCK, 0) // BLOCK * BLOCK

    def b_factor_at(self, iteration: int) -> float:
        times = (0, OUTLINE_FORMED, DETAIL_FORMED)
        values = (self.b_factor, B_FACTOR_LEFT * self.b_factor, 0)
        return float(np.interp(iteration / self.iterations, times, values))

    def width_at(self, iteration: int) -> float:
        return self.width + (1 - self.width) * self._tightness(iteration)

    def threshold_at(self, iteration: int) -> float:
        return self.threshold * (1 if self._tightness(iteration) < 1 else LATE_THRESHOLD)

    def cooling_at(self, iteration: int) -> float:
        return COOLING if iteration / self.iterations > COOLING_FROM else 1

    def averaging_rate(self, block_start: int) -> float:
        is_last_of_several = block_start >= max(BLOCK, self.iterations - BLOCK)
        return LAST_AVERAGING_RATE if is_last_of_several else AVERAGING_RATE

    def _tightness(self, iteration: int) -> float:
        return min(1.0, iteration / self.iterations / DETAIL_FORMED)
