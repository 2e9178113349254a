"""Whether the data have a floor or a blur, and how large they are."""

from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import ties_with
from speden_hpc.refinement.refine import FIRST_REGULARISATION
from speden_hpc.runtime.store import Store

ROUNDS, ITERATIONS = 5, 15
"""The fit is longer and freer than a candidate's, since what a map leaves out passes for a floor."""
FITTED = 0.5
"""A mean of (error/σ)² at which nothing is left to explain but the limits of the lattice."""
FIRST_GAIN, LEAST_GAIN = 0.03, 0.05
"""Shares of the cost: what the first fit must take off the working set's, and the last off either set's.
A floor also helps where a map is merely unsure, but sound simulated data gained at most 2 % at first.
Measured patterns and crystals, and shots that were interpolated from a grid, gained over 7 % both times."""
LEAST_SHARE = 0.04
"""Of the intensity. Starts on a nearly centrosymmetric body mix its hands, which feigns up to 3 %."""


def proven_fill(judge: Judge, density: Density, store: Store) -> Estimate | None:
    """`density` refined with a floor and a blur, if that beats its refinement without. Collective."""
    plain = _refined(judge, judge.start(density), store)
    cost = judge.cost(plain)
    if cost < FITTED * judge.work.count / 2:
        return None
    filled = judge.fitted(plain)
    if not _gain(cost, judge.cost(filled), judge.work.count) > FIRST_GAIN:
        return None
    for _ in range(ROUNDS - 1):
        plain, filled = _refined(judge, plain, store), judge.fitted(_refined(judge, filled, store))
    without, with_fill = judge.scored(plain), judge.scored(filled)
    gains = (
        _gain(without.cost, with_fill.cost, judge.work.count),
        _gain(without.losses.sums.sum(), with_fill.losses.sums.sum(), judge.held.count),
    )
    # A small tuning set may not tell the two apart, and both sets must then gain twice as much.
    gain = min(gains) / 2 if ties_with(without, with_fill) else max(gains)
    return filled if gain > LEAST_GAIN and judge.filled_share(filled) > LEAST_SHARE else None


def _gain(before: float, after: float, observations: float) -> float:
    """As a share of the cost, or of the noise's if that is more."""
    return (before - after) / max(before, observations / 2)


def fitted_fill(judge: Judge, density: Density, store: Store) -> Estimate:
    """Where it is known that there is one. Collective."""
    filled = judge.fitted(judge.start(density))
    for _ in range(ROUNDS):
        filled = judge.fitted(_refined(judge, filled, store))
    return filled


def _refined(judge: Judge, estimate: Estimate, store: Store) -> Estimate:
    store.poll()
    return judge.refined(estimate, FIRST_REGULARISATION, ITERATIONS)
