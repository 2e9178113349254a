"""The misfit to structure factors with phases: the low-resolution target, and what `back` minimises."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density
from speden_hpc.model.sampler import Sampler


@dataclass(frozen=True)
class PhasedTarget:
    """½ Σ weight · |envelope · S − target|² over the sampler's vectors (Eqs. 7–8); λ is part of `weight`."""

    sampler: Sampler
    envelope: Array
    target: Array
    weight: Array

    def evaluate(self, density: Density, gradient: Density) -> float:
        excess = self.envelope * self.sampler.sample(density) - self.target
        pull = self.weight * excess
        gradient += self.sampler.spread(self.envelope * pull)
        return 0.5 * float((pull * excess.conj()).real.sum(dtype=np.float64))
