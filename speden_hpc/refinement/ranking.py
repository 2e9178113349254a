"""The one rule between candidates: held-out likelihood, and among those that tie, the smallest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.model.estimate import Estimate
from speden_hpc.optimise.improve import Losses, shortfall

TIE = 2.0
"""Standard errors. The best of a dozen equal candidates leads most of the others by more than one."""
MOST_COST = 2.0
"""Times the other's, on the working set. A pattern's few tuning patches may not tell even a speck from the
body. Freedom explains at most half of the cost: intensities hold twice the numbers that a density has."""


@dataclass(frozen=True)
class Candidate:
    estimate: Estimate
    losses: Losses
    cost: float
    """Of the working set."""
    radius: float
    """Of gyration, which settles a tie. A body's negative and its hollow shell both have a larger one."""


def best_predictor(candidates: Sequence[Candidate]) -> Candidate:
    least = min(candidates, key=lambda each: np.nan_to_num(each.losses.sums.sum(), nan=np.inf))
    return min(
        candidates, key=lambda each: np.nan_to_num(shortfall(each.losses, least.losses).value, nan=np.inf)
    )


def ties_with(candidate: Candidate, other: Candidate) -> bool:
    """Whether the data leave it in the running."""
    short = shortfall(candidate.losses, other.losses)
    return short.value <= TIE * short.error and candidate.cost <= MOST_COST * other.cost


def challenges(candidate: Candidate, winner: Candidate) -> bool:
    """Whether it ties, and is not worse on every count: larger, and a worse fit to both sets."""
    predicts_better = shortfall(candidate.losses, winner.losses).value < 0
    has_merit = predicts_better or candidate.cost < winner.cost or candidate.radius < winner.radius
    return has_merit and ties_with(candidate, winner)


def ranked(candidates: Sequence[Candidate]) -> list[int]:
    """Those that tie with the best predictor, smallest first; then the others, by their shortfall.

    Candidates that failed are left out.
    """
    best = best_predictor(candidates)
    shortfalls = [shortfall(candidate.losses, best.losses).value for candidate in candidates]
    sound = [index for index, value in enumerate(shortfalls) if math.isfinite(value)]
    ties = [index for index in sound if ties_with(candidates[index], best)]
    others = [index for index in sound if index not in ties]
    return sorted(ties, key=lambda index: candidates[index].radius) + sorted(
        others, key=shortfalls.__getitem__
    )
