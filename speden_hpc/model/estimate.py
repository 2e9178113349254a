"""A density, with all that is needed to predict intensities from it and to make a map of it."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.lengths import squared_lengths
from speden_hpc.model.blur import slopes_of, without_envelope
from speden_hpc.model.fill import Fill
from speden_hpc.model.lattice import Density, Lattice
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
    fill: Fill | None = None

    @property
    def is_sharp(self) -> bool:
        """Whether the intensity is |F|² and nothing else."""
        return not self.coherence_sigma and self.fill is None

    def coherent_intensities(self, sampler: Sampler) -> Array:
        """|F|² at the sampler's vectors."""
        return (np.abs(sampler.sample(self.density)) * sampler.envelope(self.b_factor)) ** 2

    def blur_intensities(self, sampler: Sampler) -> Array:
        """What the blur adds to |F|². It is on the scale of the density, as the floor is not."""
        if self.is_sharp:
            return np.zeros(len(sampler.vectors), sampler.dtype)
        slopes = slopes_of(sampler, self.density, self.b_factor)
        blur = self.coherence_sigma**2 * slopes.coherence
        if self.fill is not None:
            blur += self.fill.size_spread**2 * slopes.size + self.fill.angle_spread**2 * slopes.angle
        return blur

    def floor_intensities(self, sampler: Sampler) -> Array:
        if self.fill is None:
            return np.zeros(len(sampler.vectors), sampler.dtype)
        return self.fill.floor_at(np.sqrt(squared_lengths(sampler.vectors)))

    def incoherent_intensities(self, sampler: Sampler) -> Array:
        """All that fills the minima of |F|²."""
        return self.blur_intensities(sampler) + self.floor_intensities(sampler)

    def intensities(self, sampler: Sampler) -> Array:
        coherent = self.coherent_intensities(sampler)
        return coherent if self.is_sharp else coherent + self.incoherent_intensities(sampler)

    def as_map(self, team: Team, lattice: Lattice) -> tuple[Lattice, Density]:
        """Blobs as wide as the data's. If the data's are narrower than the lattice's, the map is apodised."""
        widened = replace(lattice, eta=lattice.eta * max(1.0, self.b_factor / lattice.b_factor))
        return widened, without_envelope(team, lattice, self.density, self.coherence_sigma)
