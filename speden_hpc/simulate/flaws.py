"""What reaches the detector besides one particle's pattern: stray light, droplets and pairs.

The numbers here are chosen to look like an experiment; none is fitted to one.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.map_transform import Transform
from speden_hpc.particle.structure_factors import ball_transform

GAS_SHARE = 0.35
GLOW_SHARE = 0.45
FLARE_SHARE = 0.2
"""The shares of the stray photons. The lengths below are in units of the detector's s_max."""
GLOW_RADIUS = 0.12
GLOW_OFFSET = 0.04
FLARE_WIDTH = 0.04
FLARE_LENGTH = 0.35

DROPLET_RADII = (0.7, 1.5)
"""Over the radius of a ball with the particle's radius of gyration."""
PAIR_DISTANCE = 2.0
"""Between the centres of a pair, in the same unit: the two balls touch."""


def stray_light(vectors: Array, response: Array, rng: np.random.Generator) -> Array:
    """A pattern that sums to 1: even scatter from gas, an aperture's lopsided glow, and two slits' flares."""
    plane = vectors[:, :2] / (np.linalg.norm(vectors, axis=1).max() or 1)
    angle = rng.uniform(0, 2 * np.pi)
    along = plane @ (np.cos(angle), np.sin(angle))
    across = plane @ (-np.sin(angle), np.cos(angle))
    glow = (1 + ((along - GLOW_OFFSET) ** 2 + across**2) / GLOW_RADIUS**2) ** -2
    flares = _flare(along, across) + rng.uniform(0.3, 0.7) * _flare(across, along)
    parts = ((GAS_SHARE, response), (GLOW_SHARE, glow), (FLARE_SHARE, flares))
    return np.sum([share * part / part.sum() for share, part in parts], axis=0)


def drawn_stray_light(vectors: Array, response: Array, rng: np.random.Generator) -> Array:
    """(2, P), which together sum to 1: a steady part, and a blob that flickers.

    The steady part is gas, and a few lobes and rays. Their number, places, widths and shares are all drawn.
    """
    x, y = vectors[:, :2].T / (np.linalg.norm(vectors, axis=1).max() or 1)
    parts = [response * np.exp(-rng.uniform(0, 3) * (x * x + y * y))]
    for _ in range(rng.integers(2, 6)):
        turned = (x + 1j * y) * np.exp(2j * np.pi * rng.random()) - rng.uniform(0, 0.3) - 0.1j * rng.normal()
        length, width = np.exp(rng.uniform(np.log([0.08, 0.03]), np.log([0.6, 0.2])))
        parts.append((1 + (turned.real / length) ** 2 + (turned.imag / width) ** 2) ** -rng.uniform(1.2, 3))
    shared = [
        share * part / part.sum() for share, part in zip(rng.dirichlet([3] * len(parts)), parts, strict=True)
    ]
    return np.array([np.sum(shared[:-1], axis=0), shared[-1]])


def _flare(along: Array, across: Array) -> Array:
    return np.exp(-np.abs(along) / FLARE_LENGTH) / (1 + (across / FLARE_WIDTH) ** 2)


def equivalent_radius(atoms: Atoms) -> float:
    """Of the uniform ball that has the particle's radius of gyration."""
    squares = np.square(atoms.positions - atoms.centre).sum(1) + 3 * atoms.b_factors / (8 * np.pi**2)
    return float(np.sqrt(5 / 3 * np.average(squares, weights=atoms.electrons) + atoms.ball_radius**2))


def droplet(s: Array, radius: float, electrons: float, rng: np.random.Generator) -> Array:
    """F of a ball as dense as the particle, which has this equivalent `radius` and so many `electrons`."""
    relative = np.exp(rng.uniform(*np.log(DROPLET_RADII)))
    return electrons * relative**3 * ball_transform(relative * radius, np.square(s).sum(1))


def partner(s: Array, radius: float, transform: Transform, rng: np.random.Generator) -> Array:
    """F of a second particle that touches the first, on a random side and in an orientation of its own."""
    rotation = matrices_of(rng.standard_normal((1, 4)))[0]
    side = rng.standard_normal(3)
    offset = PAIR_DISTANCE * radius * side / np.linalg.norm(side)
    return transform(s @ rotation) * np.exp(2j * np.pi * (s @ offset))
