"""The Fourier transform of a map at any s, by interpolation in an oversampled table.

A simulation asks for the same transform block after block. FINUFFT, which serves everywhere else, repeats
its FFT for each block and is several times slower at that. The photons that a seed gives also depend on
the last digits of these values.
"""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import LANES, load, splat, sum_pairs
from speden_hpc.particle.density_map import DensityMap

OVERSAMPLING = 2
WIDTH = 6
"""Of the Kaiser–Bessel kernel, in table steps: with twofold oversampling it is good to about 1e-5."""
BETA = math.pi * math.sqrt((WIDTH * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
KERNEL_STEPS = 1024
"""Of the tabulated kernel, between two table points."""


class TransformTable:
    """Σ values · exp(+2πi s·r) over a map's voxels, for |s| up to `s_max`."""

    def __init__(self, density: DensityMap, s_max: float) -> None:
        shape = np.array(density.values.shape)
        periods = OVERSAMPLING * np.maximum(shape, WIDTH)
        self.s_max = s_max
        self._middle = density.origin + shape // 2 @ density.steps
        self._to_table = np.ascontiguousarray(density.steps.T * periods)
        self._margins = np.ceil(s_max * np.linalg.norm(self._to_table, axis=0)).astype(int) + WIDTH // 2 + 1
        # Friedel's law supplies the half with negative x.
        self._zero = np.array([WIDTH // 2, *self._margins[1:]], float)
        table = density.values
        for axis in range(3):
            indices = np.arange(-int(self._zero[axis]), self._margins[axis] + 1)
            table = _transformed(table, axis, int(periods[axis]), indices)
        self._table = np.ascontiguousarray(table).view(np.float32)
        distances = np.linspace(0, 1, KERNEL_STEPS + 1)[:, None] + (WIDTH // 2 - 1) - np.arange(WIDTH)
        kernel = np.i0(BETA * np.sqrt(1 - (2 * distances / WIDTH) ** 2)) / np.i0(BETA)
        self._kernel = kernel.astype(np.float32)

    def __call__(self, s: Array) -> Array:
        s = np.ascontiguousarray(s, float)
        if not np.einsum("ij,ij->i", s, s).max(initial=0) <= (self.s_max * (1 + 1e-6)) ** 2:
            raise ValueError(f"a scattering vector is not within the table's s_max of {self.s_max:g}")
        factors = _interpolated(self._table, self._zero, self._to_table, self._kernel, s)
        if self._middle.any():
            factors *= np.exp(2j * np.pi * (s @ self._middle))
        return factors


def _transformed(values: Array, axis: int, period: int, indices: Array) -> Array:
    """Divide out the kernel's roll-off along one axis, transform it, and keep `indices`."""
    lines = np.moveaxis(values, axis, -1)
    places = np.arange(lines.shape[-1]) - lines.shape[-1] // 2
    root = np.sqrt(BETA**2 - (np.pi * WIDTH * places / period) ** 2)
    roll_off = WIDTH * np.sinh(root) / root / np.i0(BETA)
    kept = np.empty((*lines.shape[:2], len(indices)), np.complex64)
    padded = np.zeros((lines.shape[1], period), complex)
    for plane, out in zip(lines, kept, strict=True):
        padded[:, places] = plane / roll_off
        out[:] = np.fft.ifft(padded, norm="forward")[:, indices % period]
    return np.moveaxis(kept, -1, axis)


@inlined
def _weigh(place: float, kernel: Array, weights: Array, axis: int) -> int:
    """Fill one axis's weights; return the first table index that they apply to."""
    cell = int(place)
    fine = (place - cell) * KERNEL_STEPS
    row = min(int(fine), KERNEL_STEPS - 1)
    blend = np.float32(fine - row)
    for j in range(WIDTH):
        weights[axis, j] = kernel[row, j] + blend * (kernel[row + 1, j] - kernel[row, j])
    return cell - (WIDTH // 2 - 1)


@compiled
def _interpolated(table: Array, zero: Array, to_table: Array, kernel: Array, s: Array) -> Array:
    factors = np.empty(len(s), np.complex128)
    weights = np.empty((3, WIDTH), np.float32)
    place = np.empty(3)
    along_z = np.zeros(2 * LANES, np.float32)
    row_step = table.shape[2]
    plane_step = table.shape[1] * row_step
    for m in range(len(s)):
        for axis in range(3):
            place[axis] = (
                s[m, 0] * to_table[0, axis] + s[m, 1] * to_table[1, axis] + s[m, 2] * to_table[2, axis]
            )
        sign = -1.0 if place[0] < 0 else 1.0
        first = _weigh(zero[0] + sign * place[0], kernel, weights, 0) * plane_step
        first += _weigh(zero[1] + sign * place[1], kernel, weights, 1) * row_step
        first += _weigh(zero[2] + sign * place[2], kernel, weights, 2) * 2
        for k in range(WIDTH):
            lane = 2 * k if k < 4 else 2 * k + 4
            along_z[lane] = along_z[lane + 1] = weights[2, k]
        # Six complex numbers are two vectors that overlap; `along_z` is zero where the second repeats.
        low = high = splat(along_z, LANES)  # type: ignore[call-arg, var-annotated]
        for i in range(WIDTH):
            row_low = row_high = splat(along_z, LANES)
            for j in range(WIDTH):
                start = first + i * plane_step + j * row_step
                weight = splat(weights, WIDTH + j)
                row_low = row_low + weight * load(table, start)
                row_high = row_high + weight * load(table, start + 4)
            low, high = low + splat(weights, i) * row_low, high + splat(weights, i) * row_high
        real, imaginary = sum_pairs(low * load(along_z, 0) + high * load(along_z, LANES))
        factors[m] = complex(real, sign * imaginary)
    return factors
