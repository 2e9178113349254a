"""Numbers that EDEN computed, in our layout."""

import numpy as np

from speden_hpc.model.lattice import Lattice
from tests.support.commands import SHARED

ORACLE = SHARED / "data" / "eden-oracle"
CELL = (22.0, 29.0, 33.0)


def oracle_lattice(name):
    box, eta, channels = {"simple": ((10, 12, 14), 0.8, 1), "bcc": ((8, 10, 12), 0.6, 2)}[name]
    return Lattice(box, box, tuple(edge / n for edge, n in zip(CELL, box, strict=True)), eta, channels)


def oracle_weights(name):
    """EDEN has its origin at the first site, and we at the middle one."""
    stored = np.load(ORACLE / f"{name}.npy").astype(float)
    return np.ascontiguousarray(np.fft.fftshift(stored, (1, 2, 3)).swapaxes(0, 1))
