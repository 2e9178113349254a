"""The smooth part of a strained crystal's phase: a polynomial, which has no jumps however far it winds."""

import itertools

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import shifted
from speden_hpc.parallel.team import Team

DEGREE = 4
POWERS = np.array([p for p in itertools.product(range(DEGREE + 1), repeat=3) if 0 < sum(p) <= DEGREE]).T
RIDGE = 1e-5
"""Of the mean curvature. It holds the terms that a small or flat crystal leaves open."""


def carrier_of(team: Team, lattice: Lattice, density: Density) -> Density:
    """In radians, at every site. It is fitted to the steps between non-zero neighbours. Collective."""
    own, normal = lattice.slabs(team).slice, np.zeros((POWERS.shape[1], POWERS.shape[1] + 1))
    tables = [_powers(lattice, axis, 0) for axis in range(3)]
    for axis in lattice.axes:
        products = shifted(team, lattice, density, -np.eye(3, dtype=int)[axis]) * density.conj()
        x, channel, y, z = sites = np.nonzero(products)
        factors = [*tables]
        factors[axis] = _powers(lattice, axis, 1) - tables[axis]
        steps = factors[0][channel, x + own.start] * factors[1][channel, y] * factors[2][channel, z]
        normal += (steps.T * np.abs(products[sites])) @ np.c_[steps, np.angle(products[sites])]
    normal = team.sum_array(normal)
    matrix = normal[:, :-1] + (RIDGE * np.diag(normal).mean() + 1e-300) * np.eye(len(normal))
    terms = tables[0][:, own] * np.linalg.solve(matrix, normal[:, -1])
    planes = np.einsum("cxk,cyk->xcyk", terms, tables[1])
    return (planes @ tables[2].mT).astype(density.real.dtype)


def _powers(lattice: Lattice, axis: int, ahead: int) -> Array:
    """(channels, sites, terms): each term's factor along one axis, so many sites further on."""
    return ((lattice.places(axis) + ahead) * 3 / lattice.box[axis])[..., None] ** POWERS[axis]
