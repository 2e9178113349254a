"""Made-up particles, by name: `chain:ATOMS:SEED`, and `paper`, `gold`, `virus` or `crystal` with `:SEED`."""

import re
from dataclasses import replace

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.particle.atoms import Atoms
from speden_hpc.simulate.solids import GOLD_DENSITY, crystal, virus

NAMES = "paper:SEED, chain:ATOMS:SEED, gold:SEED, virus:SEED or crystal:SEED"
MOST_CHAIN_ATOMS = 1_000_000
BOND = 1.5
VOLUME_PER_ATOM = 20.0
"""Å³ for each atom other than hydrogen, about as in a protein."""


def is_built_in(name: str) -> bool:
    return name.partition(":")[0] in ("paper", "chain", "gold", "virus", "crystal")


def built_in(name: str) -> Atoms:
    """A seed that is left out is 0."""
    if match := re.fullmatch(r"(paper|gold|virus|crystal)(?::([0-9]{1,30}))?", name):
        makers = {"paper": paper_molecule, "gold": gold_balls, "virus": virus, "crystal": crystal}
        return makers[match[1]](int(match[2] or 0))
    match = re.fullmatch(r"chain:([0-9]{1,30})(?::([0-9]{1,30}))?", name)
    if match is None:
        raise InputError(
            f"{name!r} is not a molecule.\nGive {NAMES}, with whole numbers, such as chain:1000:7."
        )
    if not 1 <= int(match[1]) <= MOST_CHAIN_ATOMS:
        raise InputError(f"{name} asks for {match[1]} atoms.\nA chain has 1 to {MOST_CHAIN_ATOMS}.")
    return random_chain(int(match[1]), int(match[2] or 0))


def paper_molecule(seed: int) -> Atoms:
    """15 point-like carbons anywhere in a cube of 16.8 Å, with the B factor of a resolution of 4 Å."""
    positions = np.random.default_rng(seed).uniform(0, 16.8, (15, 3))
    return replace(Atoms.points(positions, 6, 185.7).centred(), resolution=4.0)


def gold_balls(seed: int) -> Atoms:
    """37 balls of 50 nm in the plane z = 0, each touching an earlier one; the paper lists no positions."""
    rng = np.random.default_rng(seed)
    radius = 250.0
    places = np.zeros(1, complex)
    while len(places) < 37:
        place = rng.choice(places) + 2 * radius * np.exp(2j * np.pi * rng.random())
        if np.abs(places - place).min() > 2 * radius * (1 - 1e-9) and abs(place) < 9 * radius:
            places = np.append(places, place)
    electrons = GOLD_DENSITY * 4 / 3 * np.pi * radius**3
    positions = np.column_stack([places.real, places.imag, np.zeros(len(places))])
    return replace(Atoms.points(positions, electrons, 0, radius).centred(), resolution=300.0)


def random_chain(count: int, seed: int) -> Atoms:
    """A chain that fills an ellipsoid of three unequal axes, by stepping to where it is least crowded."""
    rng = np.random.default_rng(seed)
    half_axes = np.array([1.3, 1, 1 / 1.3]) * np.cbrt(count * VOLUME_PER_ATOM / (4 / 3 * np.pi))
    middle = np.ceil(half_axes).astype(int) + 10
    crowding = np.zeros(2 * middle + 1, np.float32)  # on a grid of 1 Å
    bump = np.exp(-np.square(np.indices((7, 7, 7)) - 3).sum(0) / 3).astype(np.float32)
    positions = np.zeros((count, 3))
    for index in range(1, count):
        x, y, z = np.rint(positions[index - 1]).astype(int) + middle - 3
        crowding[x : x + 7, y : y + 7, z : z + 7] += bump
        directions = rng.standard_normal((32, 3))
        choices = positions[index - 1] + directions * (BOND / np.linalg.norm(directions, axis=1))[:, None]
        trespass = np.maximum(np.linalg.norm(choices / half_axes, axis=1), 1)
        cells = np.rint(choices).astype(int) + middle
        positions[index] = choices[np.argmin(crowding[tuple(cells.T)] + 1e3 * trespass)]
    return Atoms.points(positions, 6.7, 20).centred()


def bent(atoms: Atoms, degrees: float) -> Atoms:
    """Another state: the outer third along the longest axis, swung about the second longest."""
    from scipy.spatial.transform import Rotation

    places = atoms.centred().positions
    _, hinge, longest = np.linalg.eigh(places.T @ places)[1].T
    # An eigenvector's sign is up to the library, so each is made to point toward the first atom.
    hinge, longest = (axis * np.copysign(1, axis @ places[0]) for axis in (hinge, longest))
    pivot = longest * np.quantile(places @ longest, 2 / 3)
    swung = pivot + Rotation.from_rotvec(np.radians(degrees) * hinge).apply(places - pivot)
    return replace(
        atoms, positions=np.where(((places - pivot) @ longest > 0)[:, None], swung, places)
    ).centred()
