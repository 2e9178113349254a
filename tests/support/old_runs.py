"""The data and settings of the runs whose checkpoints, in format 1, are in tests/samples/."""

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc import Frames, solve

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


def run(folder, settings=None, **more):
    settings = SETTINGS | (settings or {})
    return solve(
        frames(), size=20, resolution=7, out=folder, settings=settings, resume=True, quiet=True, **more
    )
