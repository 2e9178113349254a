"""A `--size` that cuts the particle, as the map shows it and as the speckles do."""

import numpy as np

from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import profiles
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.geometry_check import share_beyond_size
from speden_hpc.validation.evidence import Check

MOST_AT_WALLS = 0.01
MOST_BEYOND = 0.2
"""Half of the true size gave 0.1 to 0.3 in the training runs, but a sound round particle may give 0.1."""
ADVICE = "Give a larger --size; `speden inspect` suggests one."


def size_checks(
    team: Team, shots: Shots | None, size: float, lattice: Lattice, density: Density
) -> tuple[list[Check], list[Check]]:
    """Of the speckles, where they can tell, and of the map. Collective."""
    beyond = None if shots is None else team.on_root(lambda: share_beyond_size(shots, size))
    box = _box_check(share_at_walls(team, lattice, density))
    return [] if beyond is None else [_speckle_check(beyond)], [box]


def _speckle_check(beyond: float) -> Check:
    """A particle's autocorrelation ends at its size, whatever its phases and orientations."""
    passed = beyond <= MOST_BEYOND
    finding = (
        f"At least {100 * beyond:.0f} % of the autocorrelation lies beyond the size that was given; "
        f"{100 * MOST_BEYOND:.0f} % is allowed."
    )
    finding = finding if passed else f"The size is too small for such fine speckles. {finding}"
    return Check("The speckles suit the size", passed, finding, ADVICE, beyond)


def _box_check(at_walls: float) -> Check:
    passed = at_walls <= MOST_AT_WALLS
    finding = (
        f"{100 * at_walls:.1f} % of the squared density lies on the walls of the box; "
        f"{100 * MOST_AT_WALLS:.0f} % is allowed."
    )
    finding = finding if passed else f"The size is too small, or the search is lost. {finding}"
    return Check("The particle fits in the box", passed, finding, ADVICE, at_walls)


def share_at_walls(team: Team, lattice: Lattice, density: Density) -> float:
    """Of the squared density, in the box's outermost planes. Squaring discounts the noise."""
    lines = profiles(team, lattice, density**2)
    total = lines[0].sum()
    return float(np.sum([lines[axis][[0, -1]] for axis in lattice.axes]) / total) if total > 0 else 0.0
