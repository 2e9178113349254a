"""The intensity of shots that are merged already, and that of a map. Both functions are collective."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import even_directions
from speden_hpc.intensity import radial
from speden_hpc.intensity.cube import DEEPEST, cube_within
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.observations import BRIGHT, WORK
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import Dataset

RAYS = 100
"""The directions along which a map's spherical mean is taken. The cube makes up for its error."""


def merged_intensity(data: Dataset, photon: float) -> Intensity:
    """Each half of the shots gets the other's departure, so that none sees itself.

    `photon` is what one reads as in the data.
    """
    team, size, observations = data.team, data.about.size, data.work.observations
    radii, length = observations.radii * size, radial.length_for(size * data.about.s_max)
    exposure = observations.weight / np.float32(data.amplitude_unit**2 * data.weight_per_exposure)
    exposure, in_photons = exposure.astype(float), exposure.astype(float) * data.amplitude_unit**2 / photon
    counts, net = in_photons * observations.intensity, in_photons * observations.signal

    def histograms(*columns: Array) -> Array:
        return team.sum_array(np.array([radial.histogram(radii, column, length) for column in columns]))

    found = replace(Intensity.round(*histograms(net, exposure)), radius=intensity_radius(data))
    envelope = exposure * radial.at(found.envelope, radii)
    usual = envelope * radial.at(found.mean, radii)
    # A voxel with more photons counts for no more, or it would speak for its empty neighbours.
    weight = usual / (usual + counts - net + usual**2 / BRIGHT)
    equal = (weight / (1 + weight * usual)) ** 2
    scale = envelope * radial.at(found.error_scale, radii)
    excess, norm = histograms(equal * ((net - usual) ** 2 - counts), equal * scale**2)
    found = found.with_variances(excess, excess, norm)
    values, cubes = (weight * (net - usual + 1j * envelope)).astype(np.complex64), []
    for half in reversed(WORK):
        own = (observations.subset == half) & (radii <= found.radius)
        sums = found.cube.inserted(observations.vectors[own] * size, np.eye(3)[None], values[None, own])
        cubes.append([sums.real, sums.imag])
    found = found.with_departures(team, team.sum_array(np.array(cubes)).astype(np.float32))
    return replace(found, departures=_sharpened(found.departures, 2))


def map_intensity(data: Dataset, model: DensityModel, estimate: Estimate, photon: float) -> Intensity:
    size, radius = data.about.size, intensity_radius(data)
    cube, radii = cube_within(radius), radial.STEP * np.arange(radial.length_for(size * data.about.s_max))
    along = radii[radii <= size * data.about.s_max + 1][::2]
    rays = (along[:, None, None] * even_directions(RAYS)).reshape(-1, 3)
    signs = (1,) if data.about.friedel else (1, -1)
    vectors = np.concatenate([rays, *(sign * cube.inside_vectors for sign in signs)]) / size
    values = intensities_at(data.team, model, estimate, vectors.astype(model.dtype))
    values = np.nan_to_num(values) * (data.amplitude_unit**2 / photon)
    mean = np.interp(radii, along, values[: len(rays)].reshape(-1, RAYS).mean(1))
    mean = np.maximum(mean, 1e-12 * (mean.max() or 1))
    envelope, ones = np.exp(radial.averaged(np.log(mean), 0.6)), np.ones(len(radii))
    inside = cube.radii.ravel()[cube.inside]
    halves = (values[len(rays) :].reshape(len(signs), -1) - radial.at(mean, inside)) / radial.at(
        envelope, inside
    )
    whole = cube.whole(*halves.astype(np.float32))[None]
    return Intensity(envelope, mean / envelope, ones, ones, radius, _sharpened(whole, 1), is_map=True)


def intensities_at(team: Team, model: DensityModel, estimate: Estimate, vectors: Array) -> Array:
    """At vectors that all ranks have. Each takes a range of |s_y|."""
    order = np.argsort(np.abs(vectors[:, 1])) if team.size > 1 else np.arange(len(vectors))
    mine, values = order[Slabs(team, len(vectors)).slice], np.zeros(len(vectors))
    values[mine] = estimate.intensities(model.sampler(team, vectors[mine]))
    return team.sum_array(values)


def intensity_radius(data: Dataset) -> float:
    return min(data.about.size * data.profile.radii[0] + DEEPEST, data.about.size * data.about.s_max + 0.3)


def _sharpened(cubes: Array, interpolations: int) -> Array:
    """On average, a linear interpolation adds a twelfth of the second difference along each axis."""
    sharp = cubes * np.float32(1 + interpolations / 2)
    for axis in (1, 2, 3):
        sharp -= np.float32(interpolations / 12) * (np.roll(cubes, 1, axis) + np.roll(cubes, -1, axis))
    return sharp * (cubes != 0)
