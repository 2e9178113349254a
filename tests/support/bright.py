"""Frames with many speckles, for what is worked out from the data. None of the product's code makes them."""

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.settings.data import DataSettings

SHAPE, CENTRE, CELL = (48, 52), (23.3, 26.6), 100.0
ROWS, COLUMNS = np.indices(SHAPE)
VECTORS = np.stack([COLUMNS - CENTRE[1], ROWS - CENTRE[0], 0 * ROWS], axis=-1) / CELL
RADII = np.linalg.norm(VECTORS, axis=-1)
GAP = (ROWS >= 30) & (ROWS < 32)
BEAMSTOP = RADII < 3 / CELL


def expected(count, photons, size=25.0, b_factor=150.0, seed=0):
    """Of 40 atoms in a ball of diameter `size`, in random orientations."""
    rng = np.random.default_rng(seed)
    atoms = Rotation.random(40, rng).apply([0, 0, size / 2]) * rng.random((40, 1)) ** (1 / 3)
    frames = [
        np.abs(np.exp(2j * np.pi * VECTORS @ rotation.apply(atoms).T).sum(-1)) ** 2
        for rotation in Rotation.random(count, rng)
    ]
    frames = np.array(frames) * np.exp(-b_factor * RADII**2 / 2)
    return frames * photons / frames.sum((1, 2)).mean()


def counted(means, seed=1):
    return np.random.default_rng(seed).poisson(means).astype("i4")


def sphere(count, photons, size=25.0):
    x = np.pi * size * RADII
    frame = ((np.sin(x) - x * np.cos(x)) / x**3) ** 2
    return np.tile(frame * photons / frame.sum(), (count, 1, 1))


def opened(frames, mask=None, **settings):
    layout = "pattern" if frames.ndim == 2 else "frames"
    options = DataSettings(**{"cell": CELL, "centre": CENTRE, "layout": layout} | settings)
    return shots_from_arrays(frames, mask=mask, options=options, need_orientations=False)
