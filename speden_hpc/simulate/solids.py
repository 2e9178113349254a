"""Solid, faceted particles, made of overlapping Gaussians on a grid."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.particle.atoms import Atoms

DIAMETER = 300.0
"""Å, about, from corner to corner."""
RESOLUTION = DIAMETER / 10
SPACING = DIAMETER / 30
SIGMA = 0.45 * SPACING
"""Of each Gaussian. It leaves under 2 % of the grid's own Bragg peaks, which lie at three times s_max."""

GOLD_DENSITY = 4.66
PROTEIN_DENSITY = 0.43
"""Electrons per Å³."""
CAPSID_THICKNESS = 0.1 * DIAMETER
GENOME_DENSITY = 0.6
"""Over the capsid's, between the lumps."""
LUMPS = 9
LUMP_SIGMA = 0.07 * DIAMETER
LUMP_HEIGHT = 0.35

GOLDEN_RATIO = (1 + 5**0.5) / 2
ICOSAHEDRON_INRADIUS = 0.7947
"""Over the radius of its corners."""


def virus(seed: int) -> Atoms:
    """An icosahedral capsid round a lighter genome, whose lumps have no symmetry."""
    rng = np.random.default_rng(seed)
    normals = _signed([1, 1, 1])
    for shift in range(3):
        normals = np.vstack([normals, np.roll(_signed([0, 1 / GOLDEN_RATIO, GOLDEN_RATIO]), shift, axis=1)])
    inradius = ICOSAHEDRON_INRADIUS * DIAMETER / 2
    points, depths = _polyhedron(normals, np.full(len(normals), inradius), rng)
    centres = rng.uniform(-0.6, 0.6, (LUMPS, 3)) * inradius
    lumps = np.exp(-np.square(points[:, None] - centres).sum(2) / (2 * LUMP_SIGMA**2))
    genome = (GENOME_DENSITY + LUMP_HEIGHT * lumps @ rng.choice([-1, 1], LUMPS)).clip(0.1)
    relative = _filled(depths) + (genome - 1) * _filled(depths - CAPSID_THICKNESS)
    return _as_atoms(points, PROTEIN_DENSITY * relative)


def crystal(seed: int) -> Atoms:
    """A uniform gold crystal with the faces of a cube and of a rhombic dodecahedron, unevenly grown."""
    rng = np.random.default_rng(seed)
    families = [
        np.roll(_signed(face), shift, axis=1) for face in ([1, 0, 0], [1, 1, 0]) for shift in range(3)
    ]
    normals = np.vstack(families)
    points, depths = _polyhedron(normals, rng.uniform(0.33, 0.43, len(normals)) * DIAMETER, rng)
    return _as_atoms(points, GOLD_DENSITY * _filled(depths))


def _signed(vector: Sequence[float]) -> Array:
    """The distinct unit vectors that changes of sign make of this one."""
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))
    return np.unique(signs * vector + 0.0, axis=0) / np.linalg.norm(vector)


def _polyhedron(normals: Array, distances: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The grid points that a randomly rotated polyhedron touches, and how deep inside it each lies."""
    half = round(0.6 * DIAMETER / SPACING)
    points = SPACING * (np.indices((2 * half + 1,) * 3).reshape(3, -1).T - half)
    rotation = matrices_of(rng.standard_normal((1, 4)))[0]
    depths = (distances - points @ rotation @ normals.T).min(1)
    touched = _filled(depths) > 0
    return points[touched], depths[touched]


def _filled(depths: Array) -> Array:
    """The share of a grid point's voxel that lies inside a face, so that faces show no steps."""
    return np.clip(0.5 + depths / SPACING, 0, 1)


def _as_atoms(points: Array, densities: Array) -> Atoms:
    atoms = Atoms.points(points, SPACING**3, 8 * np.pi**2 * SIGMA**2)
    return replace(atoms, occupancies=densities, resolution=RESOLUTION).centred()
