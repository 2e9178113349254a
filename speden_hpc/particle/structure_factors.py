"""Two ways to the structure factors of atoms: a direct sum, and the transform of their density on a grid."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.particle.map_transform import Transform, map_transform

MapTransformer = Callable[[DensityMap], Transform]

VOXELS_PER_RESOLUTION = 3
LEAST_B = 15.4
"""× resolution²: atoms with this B alias by under 1e-5 on that grid."""
TAIL = 5.7
"""Standard deviations at which a Gaussian is cut off, at 1e-7 of its height."""
MOST_VOXELS = 1 << 27

# What the grid costs, in terms of the direct sum. They only choose between two ways to the same values.
COST_PER_SAMPLE = 30
COST_PER_GAUSSIAN = 1500
COST_PER_VOXEL = 60

SUM_BLOCK = 512
"""Vectors at a time in the direct sum, so that they stay in the first-level cache."""


def structure_factors(atoms: Atoms, s: Array) -> Array:
    """F(s) = Σ f(s) · exp(+2πi s·r) in electrons, for s of shape (..., 3) in 1/Å with no 2π."""
    if np.iscomplexobj(atoms.occupancies):
        real, imaginary = (
            structure_factors(replace(atoms, occupancies=part.copy()), s)
            for part in (atoms.occupancies.real, atoms.occupancies.imag)
        )
        return real + 1j * imaginary
    flat = np.ascontiguousarray(s, float).reshape(-1, 3)
    s_max = float(np.sqrt(np.einsum("ij,ij->i", flat, flat).max(initial=0)))
    return fastest_transform(atoms, s_max, len(flat))(flat).reshape(np.shape(s)[:-1])


def fastest_transform(
    atoms: Atoms, s_max: float, samples: float, transformer: MapTransformer = map_transform
) -> Transform:
    """F for vectors up to `s_max` long, in the way that is fastest for so many `samples` in all."""
    if s_max > 0 and len(atoms) > COST_PER_SAMPLE:
        voxels = math.prod(_grid(atoms, s_max)[2].tolist())
        setup = COST_PER_GAUSSIAN * len(atoms) * atoms.heights.shape[1] + COST_PER_VOXEL * voxels
        if voxels <= MOST_VOXELS and setup < samples * (len(atoms) - COST_PER_SAMPLE):
            return gridded(atoms, s_max, transformer)
    return partial(summed, atoms)


def summed(atoms: Atoms, s: Array) -> Array:
    """The sum over atoms at each of (M, 3) vectors, good to 1e-8 of F(0)."""
    s = np.ascontiguousarray(s, float)
    squares = np.einsum("ij,ij->i", s, s)
    factors = np.zeros(len(s), complex)
    for kind, (heights, widths) in enumerate(zip(atoms.heights, atoms.widths, strict=True)):
        part = atoms.subset(atoms.kinds == kind)
        form = sum(
            height * np.exp(-width * squares / 4) for height, width in zip(heights, widths, strict=True)
        )
        factors += form * _waves(part.positions, part.b_factors, part.occupancies, np.ascontiguousarray(s.T))
    return factors * ball_transform(atoms.ball_radius, squares)


def gridded(atoms: Atoms, s_max: float, transformer: MapTransformer = map_transform) -> Transform:
    """Add enough B to sample the atoms on a grid, transform that, and take the B out again."""
    added_b, voxel, shape, middle = _grid(atoms, s_max)
    values = np.zeros(shape)
    for heights, widths in zip(atoms.heights.T, atoms.widths.T, strict=True):
        sigmas = np.sqrt((atoms.b_factors + widths[atoms.kinds] + added_b) / (8 * np.pi**2)) / voxel
        places = (atoms.positions - middle) / voxel + shape // 2
        _paint(values, places, sigmas, heights[atoms.kinds] * atoms.occupancies)
    spectrum = transformer(DensityMap(values, np.full(3, voxel), middle - shape // 2 * voxel))

    def transform(s: Array) -> Array:
        squares = np.einsum("ij,ij->i", s, s)
        return spectrum(s) * (np.exp(added_b * squares / 4) * ball_transform(atoms.ball_radius, squares))

    return transform


def _grid(atoms: Atoms, s_max: float) -> tuple[float, float, Array, Array]:
    """The added B, the voxel, and the shape and middle of a grid that holds every Gaussian."""
    added_b = max(LEAST_B / s_max**2 - atoms.b_factors.min() - atoms.widths.min(), 0)
    voxel = 1 / (VOXELS_PER_RESOLUTION * s_max)
    margin = TAIL * math.sqrt((atoms.b_factors.max() + atoms.widths.max() + added_b) / (8 * np.pi**2))
    low, high = atoms.positions.min(0), atoms.positions.max(0)
    halves = np.ceil(((high - low) / 2 + margin) / voxel).astype(int) + 1
    return added_b, voxel, 4 * (halves // 2 + 1), (low + high) / 2


def ball_transform(radius: float, squares: Array) -> Array:
    """Of a uniform ball of unit weight, at these values of s²."""
    if radius == 0:
        return np.ones(())
    x = np.maximum(2 * np.pi * radius * np.sqrt(squares), 1e-3)  # below this the difference cancels
    return 3 * (np.sin(x) - x * np.cos(x)) / x**3


@inlined
def _cos_sin(cycles: float) -> tuple[float, float]:
    """cos and sin of 2π × `cycles`, by series, which vectorise where library calls do not."""
    x = (cycles - np.floor(cycles + 0.5)) * (np.pi / 2)
    y = x * x
    cos = 1 - y / 2 * (1 - y / 12 * (1 - y / 30 * (1 - y / 56 * (1 - y / 90))))
    sin = x * (1 - y / 6 * (1 - y / 20 * (1 - y / 42 * (1 - y / 72 * (1 - y / 110)))))
    cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return cos * cos - sin * sin, 2 * cos * sin


@inlined
def _decay(exponent: float) -> float:
    """exp(−exponent), likewise."""
    x = min(exponent, 64.0) / 128
    value = 1 - x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6)))))
    for _ in range(7):
        value *= value
    return value


@compiled
def _waves(positions: Array, b_factors: Array, occupancies: Array, s: Array) -> Array:
    real, imaginary = np.zeros(s.shape[1]), np.zeros(s.shape[1])
    for first in range(0, s.shape[1], SUM_BLOCK):
        stop = first + SUM_BLOCK
        sx, sy, sz = s[0][first:stop], s[1][first:stop], s[2][first:stop]
        cosines, sines = real[first:stop], imaginary[first:stop]
        for atom in range(len(positions)):
            x, y, z = positions[atom]
            quarter_b = b_factors[atom] / 4
            occupancy = occupancies[atom]
            for m in range(len(sx)):
                weight = occupancy * _decay(quarter_b * (sx[m] * sx[m] + sy[m] * sy[m] + sz[m] * sz[m]))
                cos, sin = _cos_sin(sx[m] * x + sy[m] * y + sz[m] * z)
                cosines[m] += weight * cos
                sines[m] += weight * sin
    return real + 1j * imaginary


@inlined
def _profile(place: float, sigma: float, out: Array) -> tuple[int, int]:
    first, stop = math.ceil(place - TAIL * sigma), math.floor(place + TAIL * sigma) + 1
    for i in range(first, stop):
        out[i] = math.exp(-0.5 * ((i - place) / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
    return first, stop


@compiled
def _paint(values: Array, places: Array, sigmas: Array, electrons: Array) -> None:
    along_x = np.empty(values.shape[0])
    along_y = np.empty(values.shape[1])
    along_z = np.empty(values.shape[2])
    for atom in range(len(places)):
        x0, x1 = _profile(places[atom, 0], sigmas[atom], along_x)
        y0, y1 = _profile(places[atom, 1], sigmas[atom], along_y)
        z0, z1 = _profile(places[atom, 2], sigmas[atom], along_z)
        for i in range(x0, x1):
            for j in range(y0, y1):
                weight = electrons[atom] * along_x[i] * along_y[j]
                for k in range(np.uint64(z0), np.uint64(z1)):
                    values[i, j, k] += weight * along_z[k]
