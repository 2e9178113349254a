"""Shots of a few atoms, some of which scatter with another phase, made by a direct sum."""

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc import Frames

SIZE, RESOLUTION = 26.0, 4.0
B_FACTOR = 60.0


def atoms(degrees):
    rng = np.random.default_rng(1)
    positions = rng.uniform(-9, 9, (30, 3))
    positions = positions[np.linalg.norm(positions, axis=1) < 11]
    return positions, np.where(positions[:, 0] > 2, np.exp(1j * np.radians(degrees)), 1)


def factors(degrees, s):
    positions, electrons = atoms(degrees)
    return np.exp(2j * np.pi * s @ positions.T) @ electrons * np.exp(-B_FACTOR / 4 * (s * s).sum(-1))


def frames(degrees, shots=60, photons=100.0):
    """A flat detector with 2.2 pixels to a Shannon pixel. `photons` is the count where |F| is 1."""
    side = np.arange(-14, 15) / 14 / RESOLUTION
    vectors = np.stack([*np.meshgrid(side, side), np.zeros((29, 29))], -1)
    rng = np.random.default_rng(0)
    rotations = Rotation.from_quat(rng.normal(size=(shots, 4))).as_matrix()
    expected = photons * np.abs(factors(degrees, vectors @ rotations[:, None])) ** 2
    return Frames(rng.poisson(expected), vectors, rotations)


def correlation(values, voxel, degrees):
    """With the truth, in the best hand, place and overall phase, with each shell given the same power."""
    side = 3 * len(values)
    s = np.stack(np.meshgrid(*[np.fft.fftfreq(side, voxel)] * 3, indexing="ij"), -1)
    radii = np.linalg.norm(s, axis=-1) * RESOLUTION
    inside = radii < 1
    shell = (radii[inside] * 8).astype(int)
    found, truth = (
        each / np.sqrt(np.bincount(shell, np.abs(each) ** 2))[shell]
        for each in (np.fft.ifftn(values, (side,) * 3, (0, 1, 2))[inside], factors(degrees, s[inside]))
    )
    best = 0.0
    for hand in (found, found.conj()):
        cross = np.zeros((side,) * 3, np.complex64)
        cross[inside] = truth * hand.conj()
        shift = np.array(np.unravel_index(np.abs(np.fft.fftn(cross)).argmax(), cross.shape)) * voxel
        near = shift + (np.indices((5, 5, 5)).reshape(3, -1).T - 2) * voxel / 4
        best = max(best, np.abs(np.exp(-2j * np.pi * near @ s[inside].T) @ cross[inside]).max() / 8)
    return best
