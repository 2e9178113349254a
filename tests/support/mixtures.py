"""Shots of several particles, by direct sums over a few atoms."""

import numpy as np

from speden_hpc import Frames
from tests.support import unoriented as made

CAMERA = made.detector()
OPEN = made.atoms()
MOVED = 4
CLOSED = np.r_[OPEN[:-MOVED], made.atoms(MOVED, seed=11)]
"""The same particle, with its last atoms elsewhere."""
OTHER = made.atoms(seed=5)


def mixture(particles, shares, count, photons=1e4, sizes=0.0, seed=0):
    """The counts, each shot's particle from 1, and its rotation."""
    rng, rotations = np.random.default_rng(seed), made.random_rotations(count, seed + 1)
    labels = rng.choice(len(particles), count, p=shares)
    warped = rotations * np.exp(sizes * rng.normal(size=(count, 1, 1)))
    frames = np.zeros((count, len(CAMERA.good)))
    for k, atoms in enumerate(particles):
        frames[labels == k] = made.expected_frames(atoms, CAMERA, warped[labels == k], photons)
    return rng.poisson(frames * rng.lognormal(0, 0.4, (count, 1))), labels + 1, rotations


def frames_of(counts, orientations=None):
    return Frames(counts, CAMERA.vectors, orientations, ~CAMERA.good, response=CAMERA.response)
