"""The spatial target."""

from dataclasses import dataclass

from speden_hpc.costs.terms import local_dot
from speden_hpc.model.lattice import Density


@dataclass(frozen=True)
class DensityTarget:
    """Pull the density toward `target` wherever `stiffness`, which is A·λ·w'², is positive (Eq. 6)."""

    target: Density
    stiffness: Density

    def evaluate(self, density: Density, gradient: Density) -> float:
        excess = density - self.target
        pull = self.stiffness * excess
        gradient += pull
        return 0.5 * local_dot(pull, excess)
