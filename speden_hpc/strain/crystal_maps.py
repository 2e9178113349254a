"""The maps that a Bragg CDI experiment is made for, and a few numbers that describe them."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.strain.gradient import phase_gradient
from speden_hpc.strain.unwrap import unwrapped

SMALLEST_PIECE = 0.02
"""Of the largest. Smaller pieces of the support are ripples of the map."""


@dataclass(frozen=True)
class Strain:
    """Along the Bragg vector, and measured from the crystal's mean lattice."""

    displacement: Array
    """Å; zero outside the support."""
    strain: Array
    """Positive where the planes are further apart than on average; zero outside the support."""
    d_spacing: Array
    """Å; its mean outside the support."""
    mean_d_spacing: float


@dataclass(frozen=True)
class CrystalMaps:
    """All on the grid of `density`, with axes x, y, z."""

    density: Array
    voxel: Array
    support: Array
    phase: Array
    """Radians: unwrapped, without its mean and its mean slope; zero outside the support."""
    slopes: Array
    """(N, 3): its gradient at `density[support]`."""
    bragg_vector: Array | None
    along_bragg: Strain | None
    """None if the Bragg vector is not known."""

    @property
    def volume(self) -> float:
        return float(self.support.sum() * self.voxel.prod())

    @property
    def radii(self) -> list[float]:
        """The support's principal r.m.s. radii, from the least."""
        moments = np.cov(np.argwhere(self.support) * self.voxel, rowvar=False, bias=True)
        return np.sqrt(np.maximum(np.linalg.eigvalsh(moments), 0)).tolist()

    @property
    def strain_rms(self) -> float | None:
        return None if self.along_bragg is None else float(self.along_bragg.strain[self.support].std())


def interior_modulus(modulus: Array) -> float:
    """The median of the modulus, weighted by its square, which the faint surroundings hardly move."""
    values = np.sort(modulus, axis=None)
    weights = np.cumsum(np.square(values, dtype=float))
    return float(values[np.searchsorted(weights, weights[-1] / 2)])


def support_of(modulus: Array, level: float) -> Array:
    """Where the modulus is at least `level` of the interior's. A dislocation's core may stay outside."""
    from scipy import ndimage

    labels = ndimage.label(modulus >= level * interior_modulus(modulus))[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes >= SMALLEST_PIECE * sizes.max())[labels]


def crystal_maps(
    density: Array, voxel: Array, bragg_vector: Array | None, level: float, smoothing: float
) -> CrystalMaps:
    """`bragg_vector` is the s, in 1/Å along the map's axes, from which the data were measured.

    The strain is a derivative, so it is taken after smoothing the map by a Gaussian of σ = `smoothing`.
    """
    from scipy import ndimage

    support = support_of(np.abs(density), level)

    def filled(values: Array, outside: float = 0.0) -> Array:
        volume = np.full(density.shape, outside, np.float32)
        volume[support] = values
        return volume

    smooth = ndimage.gaussian_filter(density, smoothing / voxel)
    gradient = phase_gradient(smooth, voxel, support, interior_modulus(np.abs(smooth)))
    slope = gradient.mean(0)
    phase = unwrapped(density, support) - np.argwhere(support) * voxel @ slope
    phase -= phase.mean()
    if bragg_vector is None:
        return CrystalMaps(density, voxel, support, filled(phase), gradient - slope, None, None)
    # A slope of the phase is a lattice that differs from the one of `bragg_vector`.
    mean_vector = bragg_vector - slope / (2 * np.pi)
    spacing = float(1 / np.linalg.norm(mean_vector))
    strain = (gradient - slope) @ mean_vector * spacing**2 / (2 * np.pi)
    along_bragg = Strain(
        displacement=filled(phase * spacing / (2 * np.pi)),
        strain=filled(strain),
        d_spacing=filled(spacing * (1 + strain), spacing),
        mean_d_spacing=spacing,
    )
    return CrystalMaps(density, voxel, support, filled(phase), gradient - slope, bragg_vector, along_bragg)
