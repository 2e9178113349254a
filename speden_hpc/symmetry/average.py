"""A density averaged over its group, about the centre that it has."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.values import nearest_allowed
from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.parallel.team import Team


def symmetrised(
    team: Team, model: DensityModel, density: Density, symmetry: Symmetry | None, centre: bool = True
) -> Density:
    """With `centre`, the group's axes end up through the middle of the box; else it stays. Collective."""
    if symmetry is None:
        return density
    spectra = Spectra(team, model.lattice, math.inf, 1, model.dtype, model.kind)
    original = spectra.of(density)

    def averaged(spectrum: Array) -> Array:
        moved = spectra.density(spectrum)
        total = np.zeros_like(spectrum)
        for matrix in symmetry.matrices:
            total += spectra.placed(moved, RigidMove(matrix, np.zeros(3)))
        return total / len(symmetry.matrices)

    centroid = _centroid(team, model.lattice, density)
    onto_axes = RigidMove(np.eye(3), symmetry.matrices.mean(0) @ centroid - centroid)
    # Noise displaces the centroid, so the average about it serves only to find the centre.
    mean = averaged(spectra.aligned(original, averaged(spectra.placed(density, onto_axes))))
    return nearest_allowed(model.kind, spectra.density(mean if centre else spectra.aligned(mean, original)))


def _centroid(team: Team, lattice: Lattice, density: Density) -> Array:
    """Of the squared density, which discounts the noise."""
    power = np.abs(density).astype(float) ** 2
    sums = team.sum_array(np.array([np.sum(power * along) for along in (1, *lattice.coordinates(team))]))
    return sums[1:] / (sums[0] or 1)
