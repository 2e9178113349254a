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
BODY_WIDTH = 3.0
INTERIOR = 0.9
"""A site is in the interior if the support, smoothed by so many lattice steps, exceeds this there."""
BLOB_WIDTH = 0.17
HOLLOW_RADIUS = 0.65
"""Shares of the size and of its radius: a body's negative is a hollow well within a smooth blob."""


@dataclass(frozen=True)
class Shrinkwrap:
    team: Team
    lattice: Lattice
    size: float

    def ball(self, radius: float) -> Array:
        """`radius` is a share of the particle's greatest."""
        x, y, z = (along.astype(np.float32) for along in self.lattice.coordinates(self.team))
        return x * x + y * y + z * z <= max(radius * self.size / 2, self.lattice.step) ** 2

    def penalty(self, schedule: Schedule, mean: Density, iteration: int) -> Density:
        """What each iteration takes from each site: the weaker the smoothed map, the more. Collective."""
        envelope = smoothed(self.team, self.lattice, mean, schedule.width_at(iteration))
        typical = typical_density(self.team, envelope)
        if iteration < FIRST_UPDATE and schedule.begins_in_ball:
            inside = self.ball(schedule.radius)
        else:
            inside = envelope > schedule.threshold_at(iteration) * typical
        strength = schedule.sparsity * typical * min(1.0, (iteration + UPDATE_EVERY) / FIRST_UPDATE)
        penalty = sparsity_penalty(envelope, typical, strength, inside)
        if schedule.flatness:
            # Only hollows are filled: a body's rim and a projection's dome are no reason to empty it.
            body = smoothed(self.team, self.lattice, inside.astype(envelope.dtype), BODY_WIDTH)
            penalty -= schedule.flatness * np.maximum(typical - envelope, 0) * (body > INTERIOR)
        return penalty

    def negative(self, density: Density) -> Density:
        """The hollows of `density` as a body. Outside the beamstop, both scatter alike (Babinet)."""
        blob = smoothed(self.team, self.lattice, density, BLOB_WIDTH * self.size / self.lattice.step)
        return np.maximum(blob - density, 0) * self.ball(HOLLOW_RADIUS)


def sparsity_penalty(envelope: Density, typical: float, strength: float, inside: Array | bool) -> Density:
    weak = WEAK * typical or 1.0
    return np.where(inside, strength * weak / (envelope + weak), OUTSIDE)
