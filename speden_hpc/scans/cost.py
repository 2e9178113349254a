"""Each scan's density from the unknowns, and the misfit of all scans with its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.costs.terms import Term
from speden_hpc.model.lattice import Density
from speden_hpc.scans.coupling import Coupling
from speden_hpc.scans.smoothness import mixed


@dataclass(frozen=True)
class Views:
    """A scan sees  factor · modulus · exp(i phase)."""

    coupling: Coupling
    factors: Sequence[Density]
    """All that is the scan's own, and held while the unknowns are fitted."""

    def phasors(self, fields: Slab) -> list[Array]:
        phases = mixed(self.coupling.mixing, fields[:, self.coupling.moduli :])
        cosines, sines = np.cos(phases), np.sin(phases)
        return [factor * (cosines[:, k] + 1j * sines[:, k]) for k, factor in enumerate(self.factors)]

    def densities(self, fields: Slab) -> list[Density]:
        return [fields[:, self.coupling.modulus_of(k)] * each for k, each in enumerate(self.phasors(fields))]


@dataclass(frozen=True)
class JointMisfit:
    views: Views
    terms: Sequence[Term]
    """Of each scan's density."""
    weights: Sequence[float]

    def evaluate(self, fields: Slab, gradient: Slab) -> float:
        coupling, cost, pulls = self.views.coupling, 0.0, []
        for scan, phasor in enumerate(self.views.phasors(fields)):
            index, weight, slope = coupling.modulus_of(scan), self.weights[scan], np.zeros_like(phasor)
            cost += weight * self.terms[scan].evaluate(fields[:, index] * phasor, slope)
            along = weight * slope * phasor.conj()
            gradient[:, index] += along.real
            pulls.append(fields[:, index] * along.imag)
        gradient[:, coupling.moduli :] += mixed(coupling.mixing.T, np.stack(pulls, 1))
        return cost
