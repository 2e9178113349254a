"""A rocking scan through a Bragg peak of a strained, faceted crystal."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import ewald, rotations
from speden_hpc.simulate import solids

ENLARGEMENT = 10.0
"""Of `solids.crystal`, which makes it the 300 nm that are usual in Bragg CDI."""
SIZE = 1.1 * ENLARGEMENT * solids.DIAMETER
FINEST = 2 * ENLARGEMENT * solids.SPACING
"""At a finer resolution, the grid of the crystal's points would show."""
D_SPACING = 2.355
"""Å: gold (111)."""
OUT_OF_PLANE = math.radians(10)
WAVES = 12
WAVE_NUMBER = 4 / SIZE
"""The r.m.s. along each axis of the displacement's waves, in radians per Å: about one across the crystal."""
CORE_OFFSET = 0.07 * SIZE
MARGIN = 1.1
"""The scan goes so much further than the resolution."""
MOST_VALUES = 1 << 25
MOST_PHOTONS = 1e11
"""The brightest pixel then still fits 32 bits."""


@dataclass(frozen=True)
class ScanExperiment:
    photons: float | None = None
    """In the whole scan; None for exact intensities."""
    resolution: float = ENLARGEMENT * solids.RESOLUTION
    wavelength: float = 1.38
    oversampling: float = 2.5
    frames_per_fringe: float = 2.5
    phase_rms: float = 0.8
    """Radians, of the smooth part of the displacement."""
    dislocation: bool = False
    gap: int = 0
    """Rows lost beside the peak."""
    seed: int = 0

    def __post_init__(self) -> None:
        limits = {
            "photons": (1, MOST_PHOTONS),
            "resolution": (FINEST, SIZE / 3),
            "wavelength": (0.1, D_SPACING),
            "oversampling": (1, 16),
            "frames_per_fringe": (0.5, 16),
            "phase_rms": (0, 10),
            "gap": (0, 64),
            "seed": (0, 2**63),
        }
        for name, (least, most) in limits.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(
                    f"--{name.replace('_', '-')} {value:g} cannot be used for a scan.\n"
                    f"Give a number from {least:g} to {most:g}."
                )


@dataclass(frozen=True)
class StrainedCrystal:
    """Gaussians on a grid, in the crystal's frame, which is the laboratory's at the Bragg angle."""

    positions: Array
    electrons: Array
    b_factor: float
    bragg_vector: Array
    displacement: Array
    """Of each point, along the Bragg vector, in Å."""
    strain: Array
    """The derivative of `displacement` along the Bragg vector."""

    @property
    def density(self) -> Array:
        return self.electrons * np.exp(2j * np.pi * np.linalg.norm(self.bragg_vector) * self.displacement)


@dataclass(frozen=True)
class SimulatedScan:
    crystal: StrainedCrystal
    frames: Array
    """(F, rows, columns)."""
    good: Array
    rotations: Array
    corner: tuple[float, float, float]
    """Of the first pixel, in pixels, before the arm is rotated. Rows run down y, and columns down x."""
    arm: Array
    """(3, 3)."""


def _about(axis: list[float], radians: Array | float) -> Array:
    return rotations.matrices_of(rotations.about_axis(np.array(axis), np.atleast_1d(radians)))


def strained_crystal(seed: int, bragg_vector: Array, phase_rms: float, dislocation: bool) -> StrainedCrystal:
    shape = solids.crystal(seed)
    points = ENLARGEMENT * shape.positions
    rng = np.random.default_rng([seed, 1])
    normal = bragg_vector / np.linalg.norm(bragg_vector)
    waves = rng.normal(0, WAVE_NUMBER, (WAVES, 3))
    angles = points @ waves.T + rng.uniform(0, 2 * np.pi, WAVES)
    plane = np.c_[points, np.ones(len(points))]
    ramp = np.linalg.lstsq(plane, np.cos(angles).sum(1))[0]
    phase = np.cos(angles).sum(1) - plane @ ramp
    scale = phase_rms / phase.std()
    phase *= scale
    slope = scale * (-np.sin(angles) @ waves - ramp[:3]) @ normal
    if dislocation:  # its Burgers vector moves the planes by one spacing
        across = rotations.matrices_of(rng.standard_normal((1, 4)))[0, :2]
        place = points @ across[0] - CORE_OFFSET + 1j * points @ across[1]
        phase += np.angle(place)
        slope += (complex(*across @ normal) / place).imag
    per_radian = 1 / (2 * np.pi * np.linalg.norm(bragg_vector))
    return StrainedCrystal(
        positions=points,
        electrons=shape.electrons * ENLARGEMENT**3,
        b_factor=float(shape.b_factors[0]) * ENLARGEMENT**2,
        bragg_vector=bragg_vector,
        displacement=phase * per_radian,
        strain=slope * per_radian,
    )


def intensities_at(crystal: StrainedCrystal, vectors: Array) -> Array:
    """|F|² at (..., 3) scattering vectors near the Bragg vector, where 1 is the peak without strain."""
    import finufft

    offsets = vectors.reshape(-1, 3) - crystal.bragg_vector
    x, y, z = np.ascontiguousarray(2 * np.pi * crystal.positions.T)
    s, t, u = np.ascontiguousarray(offsets.T)
    weights = crystal.density / crystal.electrons.sum()
    sums = finufft.nufft3d3(x, y, z, weights, s, t, u, isign=1, eps=1e-7, nthreads=1)
    fading = np.exp(-crystal.b_factor * np.square(offsets).sum(1) / 2)
    return (np.abs(sums) ** 2 * fading).reshape(vectors.shape[:-1])


def simulate_scan(
    crystal_seed: int, experiment: ScanExperiment, mounting: Array | None = None
) -> SimulatedScan:
    """The crystal rocks about y, and the detector stands on two circles, about y and then about −x.

    `mounting` is a rotation that brings another of its peaks there.
    """
    mounting = np.eye(3) if mounting is None else mounting
    wavelength = experiment.wavelength
    two_theta = 2 * math.asin(wavelength / (2 * D_SPACING))
    up = min(OUT_OF_PLANE, two_theta / 2)
    arm = (_about([0, 1, 0], math.acos(math.cos(two_theta) / math.cos(up))) @ _about([-1, 0, 0], up))[0]
    bragg_vector = ewald.scattering_vectors(arm @ ewald.BEAM, wavelength)
    crystal = strained_crystal(
        crystal_seed, bragg_vector @ mounting, experiment.phase_rms, experiment.dislocation
    )

    fringes = MARGIN * SIZE / experiment.resolution
    half = math.ceil(fringes * experiment.oversampling)
    last = math.ceil(fringes * experiment.frames_per_fringe)
    if (2 * last + 1) * (2 * half + 1) ** 2 > MOST_VALUES:
        raise InputError(
            f"a scan of {2 * last + 1} frames of {2 * half + 1}² pixels is too large to simulate.\n"
            "Give a smaller --oversampling or --frames-per-fringe, or a coarser --resolution."
        )
    step = 1 / (experiment.frames_per_fringe * SIZE * math.hypot(*bragg_vector[::2]))
    turns = _about([0, 1, 0], step * np.arange(-last, last + 1)) @ mounting
    corner = (half + 0.5, half + 0.5, experiment.oversampling * SIZE / wavelength)
    shape = (2 * half + 1,) * 2
    bases = np.array([[[0, -1, 0], [-1, 0, 0]]]) @ arm.T
    positions = ewald.pixel_positions((arm @ corner)[None], bases, *np.indices(shape).reshape(2, -1))
    vectors = ewald.scattering_vectors(positions[0], wavelength)
    response = ewald.solid_angles(positions, bases)[0]
    response *= ewald.polarisation_factors(vectors * wavelength + ewald.BEAM, "unpolarised")

    frames = (intensities_at(crystal, vectors @ turns) * (response / response.max())).reshape(-1, *shape)
    if experiment.photons is not None:
        frames = np.random.default_rng(experiment.seed).poisson(frames * (experiment.photons / frames.sum()))
    good = np.ones(shape, bool)
    first_lost = half + math.ceil(2 * experiment.oversampling)
    good[first_lost : first_lost + experiment.gap] = False
    return SimulatedScan(crystal, frames * good, good, turns, corner, arm)
