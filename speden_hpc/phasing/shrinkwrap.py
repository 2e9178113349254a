"""The support of a start, and the sparsity penalty inside it (after Marchesini et al., 2003)."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import smoothed, typical_density
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.schedule import Schedule

UPDATE_EVERY = 10
FIRST_UPDATE = 20
"""Until this iteration the running mean is too young to be trusted, and the support is a ball."""
WEAK = 0.1
"""Below this share of the typical density, the penalty has its full strength. Set by trial."""
OUTSIDE = 1e30
"""A penalty that no gradient outweighs, so that positivity sets the site to zero."""


@dataclass(frozen=True)
class Shrinkwrap:
    team: Team
    lattice: Lattice
    size: float

    def ball(self, schedule: Schedule) -> Array:
        x, y, z = (along.astype(np.float32) for along in self.lattice.coordinates(self.team))
        return x * x + y * y + z * z <= max(schedule.radius * self.size / 2, self.lattice.step) ** 2

    def penalty(self, schedule: Schedule, mean: Density, iteration: int) -> Density:
        """What each iteration takes from each site: the weaker the smoothed map, the more. Collective."""
        envelope = smoothed(self.team, self.lattice, mean, schedule.width_at(iteration))
        typical = typical_density(self.team, envelope)
        if iteration < FIRST_UPDATE:
            inside = self.ball(schedule)
        else:
            inside = envelope > schedule.threshold_at(iteration) * typical
        strength = schedule.sparsity * typical * min(1.0, (iteration + UPDATE_EVERY) / FIRST_UPDATE)
        weak = WEAK * typical or 1.0
        return np.where(inside, strength * weak / (envelope + weak), OUTSIDE)
