"""A model in another frame than the data's: how to tell, and how to move it. Every function is collective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.common_cell import Particle
from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.observations.observations import coarsened
from speden_hpc.observations.shells import shell_of
from speden_hpc.observations.wilson import SHELLS_PER_VOXEL
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.priors.reference_models import Model, Structure, Volume, heights
from speden_hpc.reduction.dataset import Dataset

WIDEST = 12.0
"""Shannon voxels within which speckles are compared: over 3,000 of them, if the data are complete."""
OVERSAMPLING = 2
"""Voxels across a Shannon voxel: for pooling the data, and across a lattice step: for a lattice as a map."""


@dataclass(frozen=True)
class SpeckleMatch:
    correlation: float
    error: float
    """Its standard error, were the two unrelated."""


def speckle_match(data: Dataset, model: Model, resolution: float | None, matrix: Array) -> SpeckleMatch:
    """Between the working set and the model rotated by `matrix`, each relative to its own radial mean."""
    team, about = data.team, data.about
    s_max = min(about.s_max, WIDEST / about.size, 1 / resolution if resolution else math.inf)
    pools = coarsened(data.work.observations.within(s_max), 1 / (OVERSAMPLING * about.size), about.friedel)
    radii = pools.radii
    shells = math.ceil(SHELLS_PER_VOXEL * about.size * s_max)
    shell = shell_of(radii, s_max, shells)
    photons = pools.weight * data.profile.falling(radii)
    weight = photons / (1 + photons) if about.counts else np.ones(len(pools))

    def departures(intensities: Array) -> Array:
        sums, total = team.sum_array(
            np.array([np.bincount(shell, weight * x, shells) for x in (intensities, 1)])
        )
        return (
            np.divide(intensities * total[shell], sums[shell], np.ones(len(shell)), where=sums[shell] > 0) - 1
        )

    x = departures(pools.signal)
    y = departures(np.abs(model.factors(team, pools.vectors @ matrix)) ** 2)
    cross, xx, yy, count = team.sum_array(np.array([np.sum(weight * z) for z in (x * y, x * x, y * y, 1)]))
    voxels = count / OVERSAMPLING**3
    return SpeckleMatch(float(cross / (math.sqrt(xx * yy) or 1)), 1 / math.sqrt(1 + voxels))


def as_particle(team: Team, model: Model) -> Particle:
    """Whole, on every rank. Of a complex density, the modulus."""
    if isinstance(model, Structure):
        return replace(model.atoms, occupancies=heights(model.atoms.occupancies))
    density = _as_map(team, model)
    return replace(density, values=heights(density.values))


def placed(team: Team, model: Model, placement: RigidMove, half_edge: float) -> Model:
    """A volume is resampled, as far as `half_edge` from the origin."""
    if isinstance(model, Structure):
        return replace(model, atoms=replace(model.atoms, positions=placement.points(model.atoms.positions)))
    moved = _resampled(team, model, _as_map(team, model), placement, half_edge, is_weights=False)
    return replace(moved, weights=moved.weights * np.float32(moved.lattice.site_volume))


def placed_weights(team: Team, volume: Volume, placement: RigidMove, half_edge: float) -> Volume:
    """The stored values, interpolated linearly; beyond the faces, theirs."""
    voxel, origin = grid_of(volume.lattice, 1)
    stored = DensityMap(_whole(team, volume.weights[:, 0]), voxel, origin + volume.offset)
    return _resampled(team, volume, stored, placement, half_edge, is_weights=True)


def _whole(team: Team, slab: Array) -> Array:
    return np.concatenate(team.gather_all(slab))


def _as_map(team: Team, volume: Volume) -> DensityMap:
    lattice = volume.lattice
    if volume.is_map:
        values, oversampling = volume.weights[:, 0] / np.float32(lattice.site_volume), 1
    else:
        values, oversampling = regridded(team, lattice, volume.weights, OVERSAMPLING), OVERSAMPLING
    voxel, origin = grid_of(lattice, oversampling)
    return DensityMap(_whole(team, values), voxel, origin + volume.offset)


def _resampled(
    team: Team, volume: Volume, source: DensityMap, placement: RigidMove, half_edge: float, is_weights: bool
) -> Volume:
    from scipy import ndimage

    step = float(source.voxel.min())
    side = 2 * math.ceil(half_edge / step) + 1
    rows = Slabs(team, side).mine
    corner = step * (np.array([rows.start, 0, 0]) - side // 2)
    # What lies at r came from (r − shift) @ matrix.
    first = ((corner - placement.shift) @ placement.matrix - source.origin) / source.voxel
    steps = step * placement.matrix.T / source.voxel[:, None]
    order, mode = (1, "nearest") if is_weights else (5, "grid-constant")
    values = np.zeros((len(rows), side, side), source.values.dtype)
    if len(rows):
        ndimage.affine_transform(source.values, steps, first, output=values, order=order, mode=mode)
    lattice = Lattice((side,) * 3, (side,) * 3, (step,) * 3, 0.0)
    return Volume(volume.name, lattice, values[:, None], np.zeros(3), volume.unit)
