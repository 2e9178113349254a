"""Whether the data have a floor or a blur, and how large they are."""

from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import ties_with
from speden_hpc.refinement.refine import FIRST_REGULARISATION
from speden_hpc.runtime.store import Store

ROUNDS, ITERATIONS = 5, 15
"""The fit is longer and freer than a candidate's, since what a map leaves out passes for a floor."""
LEAST_GAIN = 0.1
"""Of the working set's cost, or of its noise if that is more. A floor also helps to predict the free set
where a map is merely unsure, but on sound simulated shots it then gained under 7 %."""


def proven_fill(judge: Judge, density: Density, store: Store) -> Estimate | None:
    """`density` refined with a floor and a blur, if that beats its refinement without. Collective."""
    plain = _refined(judge, judge.start(density), store)
    filled = judge.fitted(plain)
    for rounds in range(1, ROUNDS + 1):
        cost = judge.cost(plain)
        if not cost - judge.cost(filled) > LEAST_GAIN * max(cost, judge.work.count / 2):
            return None
        if rounds < ROUNDS:
            plain, filled = _refined(judge, plain, store), judge.fitted(_refined(judge, filled, store))
    return None if ties_with(judge.scored(plain), judge.scored(filled)) else filled


def fitted_fill(judge: Judge, density: Density, store: Store) -> Estimate:
    """The same, where it is known that there is one. Collective."""
    filled = judge.fitted(judge.start(density))
    for _ in range(ROUNDS):
        filled = judge.fitted(_refined(judge, filled, store))
    return filled


def _refined(judge: Judge, estimate: Estimate, store: Store) -> Estimate:
    store.poll()
    return judge.refined(estimate, FIRST_REGULARISATION, ITERATIONS)
