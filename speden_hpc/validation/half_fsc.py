"""The FSC between two half maps: without what their common outline adds, and by direction."""

import itertools

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import smoothed, typical_density
from speden_hpc.observations.voxels import voxel_numbers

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


def _mask(spectra: Spectra, lattice: Lattice, density: Density) -> Density:
    envelope = smoothed(spectra.team, lattice, np.abs(density), MASK_WIDTH)
    inside = envelope > MASK_THRESHOLD * typical_density(spectra.team, envelope)
    return smoothed(spectra.team, lattice, inside.astype(envelope.dtype), MASK_WIDTH)


def cone_axes() -> Array:
    """(13, 3): the axes of a cube through its faces, edges and corners."""
    axes = np.array([axis for axis in itertools.product((-1, 0, 1), repeat=3) if axis > (0, 0, 0)])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def in_cone(vectors: Array, axis: Array) -> Array:
    """Either way along the axis."""
    return np.abs(vectors @ axis) >= CONE_COSINE * np.linalg.norm(vectors, axis=1)


def fsc_by_direction(spectra: Spectra, one: Array, other: Array) -> Array:
    """(cones, shells), about `cone_axes` (Tan et al., 2017). NaN where a cone has too little of a shell."""
    curves = []
    for axis in cone_axes():
        inside = in_cone(spectra.vectors, axis)
        curve = spectra.correlation(one * inside, other * inside)
        curves.append(np.where(spectra.shell_sums(inside) >= FEWEST_IN_CONE, curve, np.nan))
    return np.array(curves)
