"""A known number of electrons."""

from dataclasses import dataclass

from speden_hpc.model.lattice import Density
from speden_hpc.parallel.team import Team


@dataclass(frozen=True)
class ElectronCount:
    """½ · stiffness · (Σ n − electrons)²: an observation of F(000)."""

    team: Team
    electrons: float
    stiffness: float

    def evaluate(self, density: Density, gradient: Density) -> float:
        excess = self.team.sum(density.real.sum(dtype=float)) - self.electrons
        gradient += self.stiffness * excess
        return 0.5 * self.stiffness * excess**2 * self.team.is_root
