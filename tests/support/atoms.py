"""Plain sums over atoms, in reciprocal and in real space, to check the fast ones against."""

import numpy as np

from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap

PEPTIDE = """\
REMARK 350 BIOMOLECULE: 1
REMARK 350 APPLY THE FOLLOWING TO CHAINS: A
REMARK 350   BIOMT1   1  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   1  0.000000  1.000000  0.000000        0.00000
REMARK 350   BIOMT3   1  0.000000  0.000000  1.000000        0.00000
REMARK 350   BIOMT1   2  0.000000 -1.000000  0.000000       10.00000
REMARK 350   BIOMT2   2  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT3   2  0.000000  0.000000  1.000000        0.00000
ATOM      1  N   CYS A   1       1.000   2.000   3.000  1.00 10.00           N
ATOM      2  CA  CYS A   1       2.400   2.300   3.500  1.00 12.00           C
ATOM      3  SG  CYS A   1       3.100   4.900   2.000  0.50 30.00           S
HETATM    4 FE    FE B   2      -4.000   0.500   6.000  1.00 15.00          FE
HETATM    5  O   HOH B   3       9.000   9.000   9.000  1.00 40.00           O
END
"""


def mixed_atoms(count, seed=0):
    """Two kinds, each atom with its own B factor and occupancy, away from the origin."""
    rng = np.random.default_rng(seed)
    return Atoms(
        rng.uniform(-1, 1, (count, 3)) * (11, 8, 6) + (3, -2, 1),
        rng.integers(0, 2, count),
        np.array([[4.0, 2.0], [9.0, 7.0]]),
        np.array([[15.0, 0.0], [2.0, 40.0]]),
        rng.uniform(5, 40, count),
        rng.uniform(0.5, 1, count),
    )


def direct_factors(atoms, s):
    squares = (s * s).sum(-1)[..., None]
    forms = (atoms.heights * np.exp(-atoms.widths * squares[..., None] / 4)).sum(-1)[..., atoms.kinds]
    waves = np.exp(2j * np.pi * s @ atoms.positions.T - atoms.b_factors * squares / 4)
    return (forms * atoms.occupancies * waves).sum(-1)


def painted(atoms, shape, voxel, angles=(90.0, 90.0, 90.0)):
    """The density of blurred point atoms in a box about the origin; a projection if it is one thick."""
    frame = DensityMap(np.zeros(shape), np.broadcast_to(voxel, 3).astype(float), np.zeros(3), angles)
    origin = -(np.array(shape) - 1) / 2 @ frame.steps
    places = origin + np.moveaxis(np.indices(shape), 0, -1) @ frame.steps
    dimensions = 2 if shape[2] == 1 else 3
    values = np.zeros(shape)
    for position, electrons, b in zip(atoms.positions, atoms.electrons, atoms.b_factors, strict=True):
        squares = np.square(places - position)[..., :dimensions].sum(-1)
        values += electrons * (4 * np.pi / b) ** (dimensions / 2) * np.exp(-4 * np.pi**2 * squares / b)
    return DensityMap(values, frame.voxel, origin, angles)
