"""A particle built from copies of one subunit under a point group."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.point_groups import point_group
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.particle.atoms import Atoms

CONTACT = 3.0
"""Å: the least distance between atoms of two copies, about that of a hydrogen bond."""
DIRECTIONS = 500
RADIAL_STEPS = 50
"""A subunit slides outward in so many steps to its own diameter."""
MOST_ATOMS = 20_000_000


def assembled(subunit: Atoms, group: str, rng: np.random.Generator) -> tuple[Atoms, Array]:
    """The particle, with its axes in a random orientation, and the (G, 3, 3) rotations that leave it so."""
    axes = matrices_of(rng.standard_normal((1, 4)))[0]
    operators = axes @ point_group(group).matrices @ axes.T
    if len(operators) * len(subunit) > MOST_ATOMS:
        raise InputError(
            f"{len(operators)} copies of {len(subunit)} atoms are more than {MOST_ATOMS}.\n"
            "Give a smaller subunit or a smaller group."
        )
    others = operators[1:]
    placed = subunit.centred()
    if len(others):
        placed = _clear_of_copies(placed, others, _roomiest_direction(others, rng))
    copies = placed.subset(np.tile(np.arange(len(placed)), len(operators)))
    return replace(copies, positions=np.vstack(placed.positions @ operators)).centred(), operators


def _roomiest_direction(others: Array, rng: np.random.Generator) -> Array:
    """The direction that lies furthest from its own copies."""
    directions = rng.standard_normal((DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    cosines = np.einsum("di,gij,dj->dg", directions, others, directions)
    return directions[cosines.max(1).argmin()]


def _clear_of_copies(subunit: Atoms, others: Array, direction: Array) -> Atoms:
    """Slide the subunit outward until it no longer overlaps any copy of itself."""
    from scipy.spatial import KDTree

    sigma = np.sqrt(subunit.b_factors.mean() / (8 * np.pi**2))
    contact = max(CONTACT, 2 * (subunit.ball_radius + sigma))
    span = subunit.diameter + contact
    tree = KDTree(subunit.positions)

    def touches(centre: Array, operator: Array) -> bool:
        if np.linalg.norm(centre @ operator - centre) > span:
            return False
        copy = (subunit.positions + centre) @ operator - centre
        return bool(np.isfinite(tree.query(copy, distance_upper_bound=contact)[0]).any())

    centre = np.zeros(3)
    while any(touches(centre, operator) for operator in others):
        centre += direction * span / RADIAL_STEPS
    return subunit.moved(centre)
