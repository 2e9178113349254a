"""The FSC between two half maps: without what their common outline adds, and by direction."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import smoothed, typical_density
from speden_hpc.observations.voxels import voxel_numbers
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.open_modes import DIRECTIONS

RANDOMISED_BELOW = 0.8
"""Phases are randomised from the first shell whose FSC is under this, as in RELION."""
LEAKING_SHELLS = 1
"""The mask carries the true phases over so many shells beyond the last that has them."""
MASK_THRESHOLD = 0.15
MASK_WIDTH = 1.0
"""As a share of the typical density, and in lattice steps: about the support with which a start ends."""
CONE_COSINE = np.cos(np.radians(30))
FEWEST_IN_CONE = 30
"""Grid points of one shell. With fewer, chance alone moves the FSC by more than 0.2."""


def without_mask_effect(spectra: Spectra, lattice: Lattice, one: Array, other: Array, seed: int) -> Array:
    """By substituting noise at high resolution (Chen et al., 2013). Collective.

    Each half map is zero outside its support, which makes even unrelated detail correlate. Maps with random
    phases at high resolution, cut out in the same way, show by how much.
    """
    fsc = spectra.correlation(one, other)
    poor = np.flatnonzero(fsc < RANDOMISED_BELOW)
    if not len(poor):
        return fsc
    first = max(int(poor[0]), 1)
    mask = _mask(spectra, lattice, spectra.density(one + other))
    points = voxel_numbers(spectra.vectors, 0.5 / lattice.periods.max(), friedel=False)
    noise = []
    for half, spectrum in enumerate((one, other)):
        phases = np.exp(2j * np.pi * uniform(key_of(seed, 5, half), points) * (spectra.shell >= first))
        noise.append(spectra.of(mask * spectra.density(spectrum * phases.astype(spectrum.dtype))))
    feigned = np.clip(spectra.correlation(*noise), 0, RANDOMISED_BELOW)
    feigned[: first + LEAKING_SHELLS] = 0
    return (fsc - feigned) / (1 - feigned)


def support_of(team: Team, lattice: Lattice, density: Density) -> Array:
    """Where a finished map has density. Collective."""
    envelope = smoothed(team, lattice, np.abs(density), MASK_WIDTH)
    return envelope > MASK_THRESHOLD * typical_density(team, envelope)


def _mask(spectra: Spectra, lattice: Lattice, density: Density) -> Density:
    inside = support_of(spectra.team, lattice, density)
    return smoothed(spectra.team, lattice, inside.astype(density.real.dtype), MASK_WIDTH)


def in_cone(vectors: Array, axis: Array) -> Array:
    """Either way along the axis."""
    return np.abs(vectors @ axis) >= CONE_COSINE * np.linalg.norm(vectors, axis=1)


def fsc_by_direction(spectra: Spectra, one: Array, other: Array, axes: Array = DIRECTIONS) -> Array:
    """(cones, shells), about `axes` (Tan et al., 2017). NaN where a cone has too little of a shell."""
    curves = []
    for axis in axes:
        inside = in_cone(spectra.vectors, axis)
        curve = spectra.correlation(one * inside, other * inside)
        curves.append(np.where(spectra.shell_sums(inside) >= FEWEST_IN_CONE, curve, np.nan))
    return np.array(curves)
