"""The overlap of two particles' amplitudes under every rotation at once: the fast rotation function.

Amplitudes depend on neither the origin nor the hand. Each side is expanded in spherical harmonics on
shells of |s|. The overlap is then Σ conj(fixed[l, m]) · moving[l, n] · d[l, m, n](β) · exp(−imα − inγ)
in the Euler angles α, β, γ about z, y, z, which is one 2D FFT for each β.
"""

import math
from functools import cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.particle.map_transform import Transform

SHANNON_VOXELS = 8
"""How far out the function looks. Beyond this, amplitudes need harmonics above `HIGHEST_DEGREE`."""
HIGHEST_DEGREE = 32
SHELLS = 2 * SHANNON_VOXELS
POLAR_ANGLES = 36
AZIMUTHS = 72
"""Steps of 5°: enough for the highest degree."""
SAME_PEAK = math.radians(8)
"""A little over the diagonal of two such steps. Nearer peaks would refine to the same rotation."""
LOWEST_PEAK = 0.6
"""Of the highest. Equivalent peaks of a symmetric particle differ by less, wherever the grid cuts them."""
MOST_PEAKS = 72
"""Enough for all 60 rotations of an icosahedron."""


def likely_rotations(moving: Transform, fixed: Transform, s_max: float) -> Array:
    """(K, 3, 3): the rotations R, best first, for which |moving(s @ R)| looks like |fixed(s)|."""
    from scipy import ndimage
    from scipy.spatial.transform import Rotation

    overlap = _overlap(_harmonics(moving, s_max), _harmonics(fixed, s_max))
    highest_near = ndimage.maximum_filter(overlap, 3, mode=("nearest", "wrap", "wrap"))
    peaks = np.argwhere((overlap == highest_near) & (overlap >= LOWEST_PEAK * overlap.max()))
    if not len(peaks):
        return np.zeros((0, 3, 3))
    beta, alpha, gamma = peaks[np.argsort(-overlap[tuple(peaks.T)], kind="stable")].T
    step = 2 * np.pi / AZIMUTHS
    angles = np.column_stack([alpha * step, _polar_grid()[0][beta], gamma * step])
    left = Rotation.from_euler("ZYZ", angles).as_quat()
    distinct: list[Array] = []
    while len(left) and len(distinct) < MOST_PEAKS:
        distinct.append(left[0])
        left = left[np.abs(left @ left[0]) < math.cos(SAME_PEAK / 2)]
    return Rotation.from_quat(distinct).as_matrix()


def _harmonics(transform: Transform, s_max: float) -> list[Array]:
    """For each even degree l from 2, the (shells, 2l + 1) coefficients of the amplitude over its r.m.s."""
    # By Friedel's law the odd degrees vanish, and one hemisphere gives the even ones.
    upper = slice(POLAR_ANGLES // 2)
    polar, weights = (values[upper, None] for values in _polar_grid())
    ring = np.sin(polar) * np.exp(2j * np.pi * np.arange(AZIMUTHS) / AZIMUTHS)
    directions = np.stack(np.broadcast_arrays(ring.real, ring.imag, np.cos(polar)), axis=-1)
    radii = np.arange(1, SHELLS + 1)[:, None, None] / SHELLS
    amplitudes = np.abs(transform((s_max * radii[..., None] * directions).reshape(-1, 3)))
    amplitudes = amplitudes.reshape(SHELLS, *ring.shape) / (amplitudes.max() or 1)
    rms = np.sqrt((weights * amplitudes**2).mean((1, 2), keepdims=True))
    # A shell holds independent values in proportion to its area, and each side brings one factor of that.
    rings = np.fft.fft(amplitudes * weights * radii / np.where(rms > 0, rms, 1))
    return [
        math.sqrt(2 * degree + 1)
        * np.einsum(
            "rtm,tm->rm", rings[..., np.arange(-degree, degree + 1)], _wigner(degree)[upper, :, degree]
        )
        for degree in range(2, HIGHEST_DEGREE + 1, 2)
    ]


def _overlap(moving: list[Array], fixed: list[Array]) -> Array:
    """With axes β, α, γ."""
    terms = np.zeros((POLAR_ANGLES, AZIMUTHS, AZIMUTHS), complex)
    for one, other in zip(moving, fixed, strict=True):
        degree = one.shape[1] // 2
        orders = np.arange(-degree, degree + 1)
        terms[:, orders[:, None], orders] += _wigner(degree) * (other.conj().T @ one)
    return np.fft.fft2(terms).real


@cache
def _polar_grid() -> tuple[Array, Array]:
    """Gauss–Legendre angles from the north pole down, and their weights."""
    cosines, weights = np.polynomial.legendre.leggauss(POLAR_ANGLES)
    return np.arccos(-cosines), weights


@cache
def _wigner(degree: int) -> Array:
    """Wigner's d(β) = exp(−iβ J_y) at the polar angles, with axes β, m, n."""
    orders = np.arange(-degree, degree)
    raising = np.diag(np.sqrt(degree * (degree + 1) - orders * (orders + 1)), -1)
    values, vectors = np.linalg.eigh((raising - raising.T) / 2j)
    phases = np.exp(-1j * _polar_grid()[0][:, None, None] * values)
    return ((vectors * phases) @ vectors.conj().T).real.astype(np.float32)
