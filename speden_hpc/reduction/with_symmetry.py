"""The point group that the settings ask for, placed in the frame of the observations."""

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.point_groups import PointGroup, point_group
from speden_hpc.observations.merging import MERGING_OVERSAMPLING
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings


def group_of(settings: Settings, about: Provenance) -> PointGroup | None:
    """None if there is nothing to impose."""
    if settings.symmetry in (None, "C1"):
        return None
    if about.flat:
        raise InputError(
            f"{about.name} is one pattern, which gives a projection, and {settings.symmetry} is a symmetry "
            "in three dimensions.\nLeave out --symmetry."
        )
    if settings.bragg:
        raise InputError(
            f"{about.name} surrounds one Bragg peak, which a point group would move to others.\n"
            "Leave out --symmetry."
        )
    return point_group(settings.symmetry)


def placed_group(
    observations: Observations, about: Provenance, group: PointGroup, standard_frame: bool, store: Store
) -> Symmetry:
    """Orientations that were found under the group are in its `standard_frame` already. Collective."""
    from speden_hpc.symmetry.axes import find_axes, in_frame

    if standard_frame:
        return in_frame(group, np.eye(3))
    symmetry = find_axes(store.team, observations, about, group)
    log.info("The z axis of %s lies along (%.4f, %.4f, %.4f).", group.name, *symmetry.frame[:, 2])
    return symmetry


def with_mates(
    team: Team, about: Provenance, observations: Observations, symmetry: Symmetry | None
) -> Observations:
    """Collective."""
    if symmetry is None:
        return observations
    return symmetry.expanded(team, observations, 1 / (MERGING_OVERSAMPLING * about.size), about.friedel)
