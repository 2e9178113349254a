"""Whether the data have a floor or a blur, and how large they are."""

from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import Candidate, ties_with
from speden_hpc.refinement.refine import FIRST_REGULARISATION
from speden_hpc.runtime.store import Store

ROUNDS, ITERATIONS = 5, 15
"""The fit is longer and freer than a candidate's, since what a map leaves out passes for a floor."""
FITTED = 1 / 3
"""A mean of (error/σ)² at which nothing is left to explain but the limits of the lattice."""
LEAST_GAIN = 0.05
"""A share of the cost. A floor also helps where a map is merely unsure, so on sound shots too it beats its
standard error. Measured patterns and crystals, and shots interpolated from a grid, gained over 7 %."""
LEAST_SHARE = 0.04
"""Of the intensity. Starts on a nearly centrosymmetric body mix its hands, which feigns up to 3 %."""


def proven_fill(judge: Judge, density: Density, store: Store) -> Estimate | None:
    """`density` refined with a floor and a blur, if that beats its refinement without. Collective."""
    plain = _refined(judge, judge.start(density), store)
    if judge.cost(plain) < FITTED * judge.work.count / 2:
        return None
    filled, least = judge.fitted(plain), LEAST_GAIN
    for made in range(ROUNDS - 1):
        if made < 2:  # a small gain that shrinks as both maps converge was only a head start
            gain = max(_gains(judge, judge.scored(plain), judge.scored(filled)))
            if not gain > least:
                return None
            least = min(gain, 3 * LEAST_GAIN)
        plain, filled = _refined(judge, plain, store), judge.fitted(_refined(judge, filled, store))
    without, with_fill = judge.scored(plain), judge.scored(filled)
    gains = _gains(judge, without, with_fill)
    # A small tuning set may not tell the two apart, and both sets must then gain twice as much.
    gain = min(gains) / 2 if ties_with(without, with_fill) else max(gains)
    return filled if gain > LEAST_GAIN and judge.filled_share(filled) > LEAST_SHARE else None


def _gains(judge: Judge, without: Candidate, with_fill: Candidate) -> list[float]:
    """On the working and the tuning set, as a share of the cost, or of the noise's if that is more."""
    costs = (
        (without.cost, with_fill.cost, judge.work.count),
        (without.losses.sums.sum(), with_fill.losses.sums.sum(), judge.held.count),
    )
    return [(before - after) / max(before, count / 2) for before, after, count in costs]


def fitted_fill(judge: Judge, density: Density, store: Store) -> Estimate:
    """Where it is known that there is one. Collective."""
    filled = judge.fitted(judge.start(density))
    for _ in range(ROUNDS):
        filled = judge.fitted(_refined(judge, filled, store))
    return filled


def _refined(judge: Judge, estimate: Estimate, store: Store) -> Estimate:
    store.poll()
    return judge.refined(estimate, FIRST_REGULARISATION, ITERATIONS)
