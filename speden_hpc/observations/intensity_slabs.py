"""The merged intensity on a grid, split over the ranks: for pictures, and for a deposit."""

import math
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

FINEST, COARSEST, WANTED_RADIUS = 4, 2, 48
"""Voxels across a Shannon voxel. Between those limits, the grid reaches so many from its middle."""
AT_ONCE = 1 << 20


@dataclass(frozen=True)
class IntensitySlabs:
    """s = 0 is in the middle voxel."""

    sections: Slabs
    values: Array
    """This rank's sections, with axes z, y, x: less the background, and NaN where nothing was measured."""
    step: float

    def central_views(self) -> tuple[View, ...]:
        """Collective."""
        depth, side = self.sections.length, self.values.shape[1]
        every = np.arange(depth)
        views = [("z", ("s_x", "s_y"), self.sections.gathered(self.values, every[[depth // 2]])[0])]
        if depth > 1:
            views.append(("y", ("s_x", "s_z"), self.sections.gathered(self.values[:, side // 2], every)))
            views.append(("x", ("s_y", "s_z"), self.sections.gathered(self.values[:, :, side // 2], every)))
        return tuple(View(f"s_{k} = 0", image, self.step, axes) for k, axes, image in views)


def intensity_slabs(team: Team, observations: Observations, about: Provenance, unit: float) -> IntensitySlabs:
    """Each observation goes to its nearest voxel, and so does its Friedel mate. Collective."""
    across = np.clip(WANTED_RADIUS // (about.size * about.s_max), COARSEST, FINEST)
    step = float(1 / (across * about.size))
    middle = np.array([math.ceil(about.s_max / step)] * 3) * (1, 1, not about.flat)
    side, sections = 2 * middle[0] + 1, Slabs(team, int(2 * middle[2] + 1))
    sums, ends = np.zeros(len(sections.mine) * side**2, np.complex64), [k.stop for k in sections.ranges]
    for first in range(0, int(team.max(len(observations))), AT_ONCE):
        part = observations.each(itemgetter(slice(first, first + AT_ONCE)))
        steps = np.rint(part.vectors / step).astype(int).clip(-middle, middle)
        terms = (part.weight * (part.signal + 1j)).astype(np.complex64)
        for sign in (1, -1) if about.friedel else (1,):
            x, y, z = (middle + sign * steps).T
            deliver = Delivery(team, np.searchsorted(ends, z, "right"))
            voxels = deliver((z * side + y) * side + x) - sections.mine.start * side**2
            np.add.at(sums, voxels, deliver(terms))
    values = sums.real / np.where(sums.imag > 0, sums.imag, np.nan)
    with np.errstate(over="ignore"):  # data in units beyond single precision
        return IntensitySlabs(sections, (values * float(unit)).reshape(-1, side, side), step)
