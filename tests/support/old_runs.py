"""The data and settings of the runs whose checkpoints, in formats 1 and 2, are in tests/samples/."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc import Frames, solve
from speden_hpc.commands.compare import compare
from speden_hpc.io.files.result_cxi import read_lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap

ATOMS = np.array([[0, 0, 0], [6, 1, -2], [-3, 5, 1], [2, -4, 7], [-5, -2, -3.0]])
ELECTRONS = np.array([8, 6, 7, 5, 9.0])
SETTINGS = {"search.starts": 2, "search.iterations": 200, "refine.iterations": 8, "read.merge": False}


def frames():
    """Whole counts with no noise, so that they are the same on any machine. The fluence varies."""
    rays = np.stack([*np.indices((21, 21)) - 10.0, np.full((21, 21), 32.0)], axis=-1)
    vectors = (rays / np.linalg.norm(rays, axis=-1, keepdims=True) - [0, 0, 1]) / 2.0
    rotations = Rotation.from_quat(np.sin(np.arange(96.0) ** 2).reshape(24, 4)).as_matrix()
    s = vectors @ rotations[:, None]
    intensity = abs(np.exp(2j * np.pi * s @ ATOMS.T) @ ELECTRONS) ** 2 * np.exp(-80 * (s * s).sum(-1))
    fluence = 3 + np.cos(np.arange(24))[:, None, None]
    return Frames(np.round(fluence * intensity).astype(int), vectors=vectors, orientations=rotations)


def mean_fsc(folder, resolution):
    """Of a finished run, with the atoms that the frames show."""
    atoms = replace(Atoms.points(ATOMS, 1, 100), occupancies=ELECTRONS)
    lattice, weights = read_lattice(Team(), folder / "result.cxi")
    found = DensityMap(regridded(Team(), lattice, weights, 2), *grid_of(lattice, 2))
    return compare(found, atoms, resolution=resolution).mean_fsc


def run(folder, settings=None, **more):
    settings = SETTINGS | (settings or {})
    return solve(
        frames(), size=20, resolution=7, out=folder, settings=settings, resume=True, quiet=True, **more
    )


def many_frames(oriented):
    """Enough for whole shots to have been held out. Any orientations that come with them are 5° off."""
    rays = np.stack([*np.indices((19, 19)) - 9.0, np.full((19, 19), 24.0)], axis=-1)
    vectors = (rays / np.linalg.norm(rays, axis=-1, keepdims=True) - [0, 0, 1]) / 2.0
    rotations = Rotation.from_quat(np.sin(np.arange(320.0) ** 2).reshape(80, 4))
    s = vectors @ rotations.as_matrix()[:, None]
    intensity = abs(np.exp(2j * np.pi * s @ ATOMS.T) @ ELECTRONS) ** 2 * np.exp(-40 * (s * s).sum(-1))
    errors = Rotation.from_rotvec(0.07 * np.sin(np.arange(240.0) ** 3).reshape(80, 3))
    given = (errors * rotations).as_matrix() if oriented else None
    counts = np.round((3 + np.cos(np.arange(80))[:, None, None]) * intensity).astype(int)
    return Frames(counts, vectors=vectors, orientations=given)


def run_many(folder, oriented):
    settings = SETTINGS | {"read.merge": True}
    frames = many_frames(oriented)
    return solve(frames, size=18, resolution=5.6, out=folder, settings=settings, resume=True, quiet=True)


def _balls(s, centres_and_radii):
    total = 0
    for centre, radius in centres_and_radii:
        angle = 2 * np.pi * radius * np.linalg.norm(s, axis=-1)
        ball = radius**3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3
        total = total + ball * np.exp(2j * np.pi * s @ centre)
    return total


def _grid(side, dimensions):
    return np.stack(np.indices((side,) * dimensions), -1) / side - (side - 1) / side / 2


def run_pattern(folder):
    """A solid behind a beamstop, for which the priors compete."""
    s = _grid(48, 2)
    counts = np.round(40 * abs(_balls(s, [((0, 0), 4.0), ((2, 1), 1.8)])) ** 2)
    counts[np.linalg.norm(s, axis=-1) < 0.15] = np.nan
    settings = SETTINGS | {"data.centre": (23.5, 23.5), "read.fit_pattern_background": False}
    return solve(
        Frames(counts), size=11, resolution=2.5, out=folder, settings=settings, resume=True, quiet=True
    )


def run_round(folder):
    """A particle with 24 rotations, which once had a whole search for each prior."""
    corners = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    factors = _balls(_grid(20, 3), [((0, 0, 0), 2.2), *((1.4 * corner, 1.1) for corner in corners)])
    return _run_volume(folder, 40 * abs(factors) ** 2, {"symmetry": "O"})


def run_crystal(folder):
    s = _grid(20, 3)
    factors = _balls(s, [((0, 0, 0), 2.6)]) + 1j * _balls(s, [((1, 0.5, 0), 1.4)])
    return _run_volume(
        folder,
        40 * abs(factors) ** 2,
        {"density": "complex", "search.prior": "crystal", "output.oversampling": 1},
    )


def _run_volume(folder, intensity, settings):
    settings = SETTINGS | {"data.layout": "volume", "data.centre": (9.5,) * 3} | settings
    return solve(
        Frames(np.round(intensity)),
        size=8,
        resolution=2.6,
        out=folder,
        settings=settings,
        resume=True,
        quiet=True,
    )
