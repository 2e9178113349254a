"""Photons as an integrating detector reads them out. The numbers look like a pnCCD's, and are not fitted."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.simulate.experiment import Setup
from speden_hpc.simulate.streams import Stream, generator

READ_NOISE = 0.12
DARK_RESIDUE = 0.05
COMMON_MODE = 0.08
"""These are standard deviations, in photons. The common mode is shared by half of a row."""
GAIN_SPREAD = 0.02
FULL_WELL = 2000
"""Photons."""


def read_out(photons: Array, setup: Setup, block: int) -> Array:
    """(F, P) whole detector units."""
    seed, pixels, (rows, columns) = setup.experiment.seed, photons.shape[1], setup.shape
    gains, dark = generator(seed, Stream.DETECTOR).standard_normal((2, pixels))
    rng = generator(seed, Stream.READ_NOISE, block)
    halves = np.arange(pixels) // columns * 2 + (2 * (np.arange(pixels) % columns) >= columns)
    values = photons * (1 + GAIN_SPREAD * gains) + DARK_RESIDUE * dark
    values += COMMON_MODE * rng.standard_normal((len(photons), 2 * rows))[:, halves]
    values += READ_NOISE * rng.standard_normal(photons.shape, np.float32)
    return np.rint(np.minimum(values, FULL_WELL) * (setup.experiment.gain or 1))
