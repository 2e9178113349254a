"""What a user knows as a file: a structure, a map or a lattice, behind one interface."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.mrc import is_map, open_map
from speden_hpc.io.files.pdb import is_structure, read_structure
from speden_hpc.io.files.result_cxi import WEIGHTS, is_result, read_lattice
from speden_hpc.io.files.truth import is_truth, read_truth
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import apply_along_axes, profiles
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.files.hdf5_access import unlocked
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.structure_factors import structure_factors

B_PER_SQUARED_RESOLUTION = 0.6 * (2 * math.pi * 0.7) ** 2
"""The paper's pairing of a B factor with a resolution: 185.7 Å² at 4 Å."""
SOLID = 0.1
"""Of a map's highest value: what is lower does not count toward its extent."""
OUTLYING = 0.01
"""Of the squared density, at either end of an axis: nor does this."""


@dataclass(frozen=True)
class Structure:
    """Every rank holds all the atoms."""

    name: str
    atoms: Atoms

    def ends(self, team: Team) -> Array:
        """(2, 3): the corners of the box that holds the particle."""
        positions, radius = self.atoms.positions, self.atoms.ball_radius
        return np.array([positions.min(0) - radius, positions.max(0) + radius])

    def moved(self, shift: Array) -> "Structure":
        return replace(self, atoms=self.atoms.moved(shift))

    def factors(self, team: Team, vectors: Array) -> Array:
        """F at this rank's vectors."""
        with team.together():
            return structure_factors(self.atoms, vectors) if len(vectors) else np.zeros(0, complex)


@dataclass(frozen=True)
class Volume:
    """A lattice in slabs, with its middle at `offset`. A map is a lattice of points, with η = 0."""

    name: str
    lattice: Lattice
    weights: Density
    offset: Array
    unit: str | None = None
    """`angstrom` or `pixel`, if the file says."""

    @property
    def is_map(self) -> bool:
        return self.lattice.eta == 0

    def ends(self, team: Team) -> Array:
        relative = heights(self.weights)
        relative = relative / team.max(relative.max(initial=0))
        lines = profiles(team, self.lattice, np.where(relative > SOLID, relative, 0) ** 2)
        rows = [np.searchsorted(np.cumsum(line) / line.sum(), [OUTLYING, 1 - OUTLYING]) for line in lines]
        return (np.array(rows).T - np.array(self.lattice.box) // 2) * self.lattice.spacing + self.offset

    def moved(self, shift: Array) -> "Volume":
        return replace(self, offset=self.offset + shift)

    def cropped(self, team: Team, half_edges: Array) -> "Volume":
        """Without what lies further from the origin along any axis."""
        x, y, z = (
            np.abs(along + offset) <= half
            for along, offset, half in zip(
                self.lattice.coordinates(team), self.offset, half_edges, strict=True
            )
        )
        return replace(self, weights=self.weights * (x & y & z))

    def factors(self, team: Team, vectors: Array) -> Array:
        """Exact on the box's own grid, and to 1e-3 off it. A map has none beyond its Nyquist limit."""
        lattice = replace(self.lattice, cell=self.lattice.box)
        held = (np.abs(vectors * lattice.spacing)[:, lattice.axes] <= (0.5 if self.is_map else 2)).all(1)
        s = vectors[held].astype(float)
        sampler = sampler_for(team, lattice, s, self.weights.dtype)
        factors = np.zeros(len(vectors), complex)
        factors[held] = sampler.sample(self.weights) * sampler.envelope(lattice.b_factor)
        factors[held] *= np.exp(2j * np.pi * (s @ self.offset))
        return factors

    def at_sites(self, team: Team, lattice: Lattice) -> Density:
        """The stored values, interpolated linearly to another lattice's sites; beyond the faces, theirs."""
        own, channels = self.lattice, []
        for channel in range(lattice.channels):
            source, matrices = min(channel, own.channels - 1), []
            for axis, length in enumerate(own.box):
                wanted = lattice.places(axis)[channel] * lattice.spacing[axis] - self.offset[axis]
                rows = np.clip(wanted / own.spacing[axis] - own.places(axis)[source, 0], 0, length - 1)
                matrices.append(np.maximum(1 - np.abs(rows[:, None] - np.arange(length)), 0))
            channels.append(apply_along_axes(team, self.weights[:, source], matrices))
        return np.stack(channels, 1)


Model = Structure | Volume


def heights(weights: Density) -> Density:
    return np.abs(weights) if np.iscomplexobj(weights) else weights


def sampler_for(team: Team, lattice: Lattice, vectors: Array, dtype: np.dtype) -> Sampler:
    """In the box itself if all vectors lie on its grid, else in a cell twice as long. Collective."""
    periodic = replace(lattice, cell=lattice.box)
    indices = vectors * periodic.periods
    if not team.any(np.abs(indices - np.rint(indices)).max(initial=0) > 1e-6):
        return Sampler(team, periodic, vectors, dtype, "on_grid")
    return Sampler(team, lattice.in_cell(2), vectors, dtype)


def read_model(team: Team, name: str | Path, may_be_complex: bool = False) -> Model:
    """Known by its content. Collective."""
    name = str(name)
    with team.together():
        model = _read(team, name)
    values = model.weights if isinstance(model, Volume) else model.atoms.occupancies
    if np.iscomplexobj(values) and not may_be_complex:
        raise InputError(
            f"{name} holds a complex density, which only a solve with --density complex can take.\n"
            "Give that, or a real model."
        )
    if isinstance(model, Volume):
        if bad := int(team.sum(int((~np.isfinite(model.weights)).sum()))):
            raise InputError(f"{name} has {bad} values that are NaN or infinite.\nSet them to zero.")
        if not team.max(heights(model.weights).max(initial=0)) > 0:
            raise InputError(f"{name} has no value above zero.\nGive a file that shows a particle.")
    return model


def read_lattice_file(team: Team, name: str | Path) -> Volume:
    """Collective."""
    if not team.on_root(lambda: not is_map(name) and is_result(name)):  # the first says why it is unreadable
        raise InputError(
            f"{name} is not a lattice, or is damaged.\n"
            "Give a result.cxi, or make one with speden forth and speden back."
        )
    model = read_model(team, name)
    assert isinstance(model, Volume)
    return model


def _read(team: Team, name: str) -> Model:
    if is_map(name):
        return _read_map(team, name)
    if is_result(name):
        lattice, weights = read_lattice(team, name)
        numbers = np.array([*lattice.spacing, lattice.eta], float)
        is_sound = (
            len(numbers) == 4 and ((numbers > 0) & (numbers < 1e12)).all() and weights.dtype.kind in "fc"
        )
        if not is_sound or lattice.channels not in (1, 2) or min(lattice.box[:2]) < 2 or not lattice.box[2]:
            raise InputError(f"{name} describes an impossible lattice.\nCopy or write it again.")
        with unlocked(Path(name), "r") as file:
            unit = "pixel" if np.all(file[WEIGHTS].attrs.get("unit") == b"pixel") else "angstrom"
            centre = np.asarray(file[WEIGHTS].attrs.get("centre", np.zeros(3)))
        if centre.shape != (3,) or centre.dtype.kind != "f" or not np.isfinite(centre).all():
            raise InputError(f"{name} has an impossible centre.\nCopy or write it again.")
        return Volume(name, replace(lattice, cell=lattice.box), weights, centre, unit)
    if is_truth(name):
        return Structure(name, read_truth(name))
    if is_structure(name):
        return Structure(name, read_structure(name))
    raise InputError(
        f"{name} is neither a map nor a structure, or is damaged.\n"
        "Give an MRC or CCP4 map, a PDB or mmCIF file, a result.cxi or a truth.npz."
    )


def _read_map(team: Team, name: str) -> Volume:
    file = open_map(name)
    if min(file.shape[:2]) < 2:
        raise InputError(
            f"{name} has {' × '.join(map(str, file.shape))} voxels.\nStore a projection as one z section."
        )
    x, y, z = file.voxel.tolist()
    lattice = Lattice(file.shape, file.shape, (x, y, z), 0.0)
    values = file.read((Slabs(team, file.shape[0]).slice, slice(None), slice(None))).values
    offset = (file.origin + np.array(file.shape) // 2 * file.voxel) * (np.array(file.shape) > 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return Volume(name, lattice, values[:, None] * np.float32(lattice.site_volume), offset)
