"""Merged intensities of solid bodies on a grid, from the closed form of a ball's transform."""

import numpy as np

from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.runfile import load_settings
from speden_hpc.settings.data import DataSettings

SIDE, SIZE, RESOLUTION = 40, 14, 2.4
S = (np.stack(np.indices((SIDE,) * 3)[::-1], -1) - (SIDE - 1) / 2) / SIDE
RADII = np.linalg.norm(S, axis=-1)

# A body is a sum of balls, each with its centre, radius and density. Lengths are in pixels of the map.
VIRUS = (((0, 0, 0), 5.5, 1.0), ((2, 1, 0), 2.0, -0.3), ((-1, 2, 2), 1.6, 0.3), ((0, -3, 1), 1.5, 0.3))
SHELL = (((0, 0, 0), 5.5, 1.0), ((0.3, 0, 0), 3.9, -1.0), ((0, 4.3, 1.5), 1.2, 0.6))
DUMBBELL = (((-3, 0, 0), 3.2, 1.0), ((3.3, 1, 0), 2.7, 1.0))
CLUSTER = (((-3, 0, 1), 2.4, 1.0), ((2.5, 2, 0), 2.0, 1.0), ((1, -3, -2), 1.7, 1.0), ((1, 0, 4), 1.5, 1.0))


def factors(body, s):
    total = 0
    for centre, radius, density in body:
        angle = 2 * np.pi * radius * np.linalg.norm(s, axis=-1)
        ball = 3 * radius**3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3
        total = total + density * ball * np.exp(2j * np.pi * s @ centre)
    return total * np.exp(-3 * np.sum(s * s, axis=-1))


def values(body, places):
    return sum(
        density * (np.linalg.norm(places - centre, axis=-1) < radius) for centre, radius, density in body
    )


def floor(radii):
    """No sum of Gaussians."""
    return 0.004 / (0.02 + radii) ** 3.5


def intensity(body, size_spread=0.0, floors=0.0, beamstop=1.6):
    """Averaged over the sizes, and NaN within `beamstop` Shannon voxels."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    sizes = 1 + size_spread * nodes
    mean = np.average([abs(factors(body, S * size)) ** 2 for size in sizes], 0, weights)
    return np.where(beamstop / SIZE > RADII, np.nan, mean + floors * floor(RADII))


def counted(expected, photons=100.0):
    """`photons` is the count where the intensity is 1."""
    return np.random.default_rng(0).poisson(photons * np.nan_to_num(expected)) + 0 * expected


def volume_shots(volume):
    return shots_from_arrays(volume, options=DataSettings(layout="volume", centre=((SIDE - 1) / 2,) * 3))


def volume_settings(**changes):
    return load_settings([], {"size": SIZE, "resolution": RESOLUTION} | changes)


def volume_problem(team, volume, **changes):
    """The data set, the density model and the settings."""
    settings = volume_settings(**changes)
    data = reduce(team, volume_shots(volume), settings)[0]
    return data, choose_model(data, settings.model), settings


def on_lattice(team, model, body):
    places = np.stack(np.broadcast_arrays(*model.lattice.coordinates(team)), -1)
    corners = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * model.lattice.step / 3
    return np.mean([values(body, places + corner) for corner in corners], 0).astype(model.dtype)
