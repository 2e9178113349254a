"""A density, with all that is needed to predict intensities from it and to make a map of it."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.partial_coherence import incoherent_intensity, without_envelope
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team


@dataclass(frozen=True)
class Estimate:
    """On the scale of its data set. Every method is collective."""

    density: Density
    b_factor: float
    """F is the lattice's transform S times exp(−b_factor · s²/4)."""
    coherence_sigma: float = 0.0
    """The width in s of the Gaussian with which partial coherence convolves the intensities."""

    def coherent_intensities(self, sampler: Sampler) -> Array:
        """|F|² at the sampler's vectors."""
        return (np.abs(sampler.sample(self.density)) * sampler.envelope(self.b_factor)) ** 2

    def incoherent_intensities(self, sampler: Sampler) -> Array:
        """What partial coherence adds to |F|². It fills the minima."""
        return incoherent_intensity(sampler, self.density, self.b_factor, self.coherence_sigma)

    def intensities(self, sampler: Sampler) -> Array:
        coherent = self.coherent_intensities(sampler)
        return coherent + self.incoherent_intensities(sampler) if self.coherence_sigma else coherent

    def as_map(self, team: Team, lattice: Lattice) -> tuple[Lattice, Density]:
        """Blobs as wide as the data's. If the data's are narrower than the lattice's, the map is apodised."""
        widened = replace(lattice, eta=lattice.eta * max(1.0, self.b_factor / lattice.b_factor))
        return widened, without_envelope(team, lattice, self.density, self.coherence_sigma)
