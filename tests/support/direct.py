"""Direct sums and other slow, plain references for the model."""

import numpy as np

from speden_hpc.parallel.slabs import Slabs


def site_positions(lattice):
    """(x, channel, y, z, 3), written out from the definition in docs/method.md."""
    i, c, j, k = np.indices((lattice.box[0], lattice.channels, *lattice.box[1:]))
    steps = np.stack([i, j, k], -1) - np.array(lattice.box) // 2 + c[..., None] / 2
    return steps * lattice.spacing * (np.array(lattice.cell) > 1)


def direct_sum(lattice, density, vectors):
    return np.exp(2j * np.pi * vectors @ site_positions(lattice).reshape(-1, 3).T) @ density.ravel()


def random_density(lattice, seed=0):
    return np.random.default_rng(seed).random((lattice.box[0], lattice.channels, *lattice.box[1:]))


def random_vectors(lattice, count, reach=0.7, seed=1):
    """Out to `reach` cycles a site along each axis, which is past the Nyquist index."""
    vectors = np.random.default_rng(seed).uniform(-reach, reach, (count, 3)) / lattice.spacing
    return vectors * (np.array(lattice.cell) > 1)


def my_rows(team, whole):
    return np.ascontiguousarray(whole[Slabs(team, len(whole)).slice])


def all_rows(team, rows):
    return np.concatenate(team.gather_all(rows))


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
