"""Single patterns of solid bodies, from the closed form of a ball's transform."""

import numpy as np

from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.runfile import load_settings
from speden_hpc.settings.data import DataSettings

SIDE, SIZE = 128, 16
BALLS = ((0.0, 0.0, 5.5), (3.0, 1.5, 2.5))
"""x, y and radius, in pixels of the map. The small one lies within the large one."""
OFFSETS = np.array([[30.0, 42.0], [36.0, 25.0]])
GAIN, READ_NOISE = 12.0, 5.0

Y, X = (np.indices((SIDE, SIDE)) - (SIDE - 1) / 2) / SIDE
S = np.hypot(X, Y)


def intensity(photons=1e6, beamstop=1.7):
    """NaN within `beamstop` Shannon pixels of the beam."""
    factors = 0
    for x, y, radius in BALLS:
        angle = 2 * np.pi * S * radius
        ball = radius**3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3
        factors = factors + ball * np.exp(2j * np.pi * (X * x + Y * y))
    values = np.where(beamstop / SIZE > S, np.nan, np.abs(factors) ** 2 * np.exp(-8 * S**2))
    return values * photons / np.nansum(values)


def counted(expected, seed=0):
    return np.random.default_rng(seed).poisson(np.nan_to_num(expected)) + 0 * expected


def on_ccd(expected, seed=0):
    noise = READ_NOISE * np.random.default_rng(seed + 1).normal(size=S.shape)
    return GAIN * counted(expected, seed) + np.kron(OFFSETS, np.ones((SIDE // 2,) * 2)) + noise


def projection(x, y):
    return sum(np.sqrt(np.maximum(r**2 - (x - x0) ** 2 - (y - y0) ** 2, 0)) for x0, y0, r in BALLS)


def radii(image, step):
    """The principal r.m.s. radii of what lies above 15 % of the peak."""
    weights = np.where(image > 0.15 * image.max(), image, 0).ravel()
    return np.sqrt(
        np.linalg.eigvalsh(np.cov(np.indices(image.shape).reshape(2, -1) * step, aweights=weights))
    )


TRUE_RADII = radii(projection(*(np.indices((80, 80)) / 4 - 10)), 0.25)


def pattern_shots(pattern, **options):
    return shots_from_arrays(pattern, options=DataSettings(centre=((SIDE - 1) / 2,) * 2, **options))


def pattern_problem(team, pattern, **changes):
    """The data set, the density model and the settings."""
    settings = load_settings([], {"size": SIZE, "resolution": 2.5} | changes)
    data = reduce(team, pattern_shots(pattern), settings)[0]
    return data, choose_model(data, settings.model), settings
