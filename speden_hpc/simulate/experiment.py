"""What is asked of a simulation, and the detector and orientations that follow from it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Detector
from speden_hpc.particle.atoms import Atoms

MOST_PIXELS = 1 << 24
MOST_SHOTS = 100_000_000
MOST_PHOTONS = 1e9
FINEST_DEFAULT_RESOLUTION = 4.0
MOST_DEFAULT_ELEMENTS = 32
"""A default resolution puts at most so many of its lengths across the particle."""
DRAW_BLOCK = 1024

ORIENTATION_STREAM, FLUENCE_STREAM, PHOTON_STREAM = range(3)


@dataclass(frozen=True)
class Experiment:
    """Lengths are in Å. What is None is worked out from the particle."""

    shots: int | None = None
    photons: float = 0
    """The mean number in a shot; 0 gives exact intensities."""
    resolution: float | None = None
    wavelength: float | None = None
    oversampling: float = 2.5
    """Pixels across a speckle, 1/size, in the middle of the detector."""
    orientations: Literal["random", "series", "pattern"] = "random"
    """`series` turns about y; `pattern` is one flat pattern, seen along z."""
    wedge: float = 0
    """Degrees that a series leaves out of its half turn."""
    beamstop: float = 0
    """Its radius, in speckles."""
    gap: int = 0
    """Rows of pixels lost between two modules."""
    jitter: float = 0
    """The standard deviation of ln(fluence)."""
    seed: int = 0

    def __post_init__(self) -> None:
        limits = {
            "shots": (1, MOST_SHOTS), "photons": (0, MOST_PHOTONS), "resolution": (1e-3, 1e8),
            "wavelength": (1e-6, 1e8), "oversampling": (0.1, 100), "wedge": (0, 179), "beamstop": (0, 1e4),
            "gap": (0, 1000), "jitter": (0, 3), "seed": (0, 2**63),
        }  # fmt: skip
        for name, (least, most) in limits.items():
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(f"--{name} cannot be {value}.\nGive a number from {least:g} to {most:g}.")
        if self.wedge and self.orientations != "series":
            raise InputError("only a rotation series has a missing wedge.\nAdd --orientations series.")
        if self.orientations == "pattern" and self.shots not in (None, 1):
            raise InputError(f"a pattern is one shot, not {self.shots}.\nLeave out --shots.")


@dataclass(frozen=True)
class Setup:
    """An experiment with nothing left open. The detector is flat, with CXI's default axes."""

    experiment: Experiment
    size: float
    shots: int
    resolution: float
    wavelength: float
    shape: tuple[int, int]
    corner: tuple[float, float, float]
    """Of pixel [0, 0], in pixels from the particle; z is the detector's distance."""

    @classmethod
    def of(cls, atoms: Atoms, experiment: Experiment) -> "Setup":
        size = math.ceil(atoms.diameter + 2 * math.sqrt(atoms.b_factors.mean() / (8 * math.pi**2))) or 1
        resolution = experiment.resolution or atoms.resolution or _default_resolution(size)
        is_pattern = experiment.orientations == "pattern"
        wavelength = experiment.wavelength or resolution / (100 if is_pattern else 2)
        if wavelength > resolution:
            raise InputError(
                f"a wavelength of {wavelength:g} Å must scatter by over 60° to reach {resolution:g} Å.\n"
                "Give a --wavelength no longer than the --resolution."
            )
        shots = experiment.shots or (1 if is_pattern else math.ceil(math.pi * size / resolution))
        distance = experiment.oversampling * size / wavelength
        half = math.ceil(distance * math.tan(2 * math.asin(wavelength / (2 * resolution))))
        # Oblong, and with the beam off its middle, so that no mistake in a reader's axes goes unseen.
        shape = (2 * half + 1, 2 * half + 3)
        if math.prod(shape) > MOST_PIXELS:
            raise InputError(
                f"a particle of {size:g} Å at {resolution:g} Å needs {shape[0]} × {shape[1]} pixels; "
                f"the limit is {MOST_PIXELS}.\nGive a coarser --resolution or less --oversampling."
            )
        corner = (half + (0.5 if is_pattern else 0.75), half + (0.5 if is_pattern else 0.375), distance)
        return cls(experiment, size, shots, resolution, wavelength, shape, corner)

    def detector(self) -> Detector:
        picture = np.indices(self.shape).reshape(2, -1).T
        rays = np.array(self.corner) - np.column_stack([picture[:, ::-1] + 0.5, np.zeros(len(picture))])
        rays /= np.linalg.norm(rays, axis=1)[:, None]
        vectors = (rays - (0, 0, 1)) / self.wavelength
        cosine = rays[:, 2]
        if self.experiment.orientations == "pattern":
            vectors[:, 2] = 0
        lengths = np.linalg.norm(vectors, axis=1)
        good = (lengths <= 1 / self.resolution) & (lengths >= self.experiment.beamstop / self.size)
        gap_start = self.shape[0] // 2 + math.ceil(2 * self.experiment.oversampling)
        good &= (picture[:, 0] < gap_start) | (picture[:, 0] >= gap_start + self.experiment.gap)
        if not good.any():
            raise InputError(
                f"no pixel is left: the data end {self.size / self.resolution:.3g} speckles from the beam.\n"
                "Give a smaller --beamstop, a finer --resolution or more --oversampling."
            )
        solid_angle, polarisation = cosine**3, (1 + cosine**2) / 2
        return Detector(vectors, solid_angle * polarisation, good, picture, wavelength=self.wavelength)

    def quaternions(self, start: int, stop: int) -> Array:
        """(F, 4), scalar first, for shots `start` to `stop`."""
        if self.experiment.orientations == "random":
            drawn = self._normal(ORIENTATION_STREAM, start, stop, 4)
            return drawn / np.linalg.norm(drawn, axis=1)[:, None]
        wedge = self.experiment.wedge
        step = (180 - wedge) / max(self.shots - (wedge > 0), 1)
        halves = np.radians(step * (np.arange(start, stop) - (self.shots - 1) / 2)) / 2
        return np.column_stack([np.cos(halves), 0 * halves, np.sin(halves), 0 * halves])

    def fluences(self, start: int, stop: int) -> Array:
        """Log-normal, with a mean of 1."""
        jitter = self.experiment.jitter
        return np.exp(jitter * self._normal(FLUENCE_STREAM, start, stop, 1)[:, 0] - jitter**2 / 2)

    def random(self, stream: int, block: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.experiment.seed, spawn_key=(stream, block)))

    def _normal(self, stream: int, start: int, stop: int, width: int) -> Array:
        """Numbers that depend on the seed and the shot alone."""
        blocks = range(start // DRAW_BLOCK, stop // DRAW_BLOCK + 1)
        drawn = np.concatenate([self.random(stream, b).standard_normal((DRAW_BLOCK, width)) for b in blocks])
        return drawn[start % DRAW_BLOCK :][: stop - start]


def _default_resolution(size: float) -> float:
    return max(FINEST_DEFAULT_RESOLUTION, float(f"{size / MOST_DEFAULT_ELEMENTS:.2g}"))


def rotations_of(quaternions: Array) -> Array:
    """(F, 3, 3): the matrices that turn the particle."""
    scalar, vector = quaternions[:, :1, None], quaternions[:, 1:]
    cross = np.cross(np.eye(3), vector[:, None])
    return np.eye(3) + 2 * scalar * cross + 2 * cross @ cross
