"""`back`: the weights whose structure factors are nearest to given ones."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.costs.phase_extension import PhasedTarget
from speden_hpc.model.lattice import Density
from speden_hpc.model.sampler import Sampler
from speden_hpc.model.values import DensityKind, widest_bounds
from speden_hpc.optimise.bounded_cg import BoundedCG, Stops

STOPS = Stops(iterations=100, flatness=1e-3)


def fit_lattice(
    sampler: Sampler,
    factors: Array,
    weight: Array,
    b_factor: float,
    stops: Stops = STOPS,
    kind: DensityKind = "positive",
) -> Density:
    """Least squares from an empty box, for blobs with `b_factor`. Collective."""
    team, real, empty = sampler.team, sampler.dtype, sampler.zeros()
    unit = team.max(np.abs(factors).max(initial=0)) or 1.0
    target = (factors / unit).astype(np.result_type(real, np.complex64))
    cost = PhasedTarget(sampler, sampler.envelope(b_factor).astype(real), target, weight.astype(real))
    return BoundedCG(team, cost.evaluate, *widest_bounds(kind, empty), stops).minimise(empty).x * unit
