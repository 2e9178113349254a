"""What is asked of a simulation, and the detector that follows from it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Detector
from speden_hpc.particle.atoms import Atoms

MOST_PIXELS = 1 << 24
FINEST_DEFAULT_RESOLUTION = 4.0
MOST_DEFAULT_ELEMENTS = 32
"""A default resolution puts at most so many of its lengths across the particle."""
GAP_OFFSET = 2
"""Shannon pixels from the beam to the gap between the detector's modules."""

RANGES = {
    "shots": (1, 100_000_000),
    "photons": (0, 1e9),
    "resolution": (1e-3, 1e8),
    "wavelength": (1e-6, 1e8),
    "oversampling": (0.1, 100),
    "wedge": (0, 179),
    "beamstop": (0, 1e4),
    "gap": (0, 1000),
    "fluence_spread": (0, 3),
    "seed": (0, 2**63),
    "background": (0, 1000),
    "angle_error": (0, 180),
    "misoriented": (0, 1),
    "junk": (0, 1),
    "size_spread": (0, 0.3),
    "centre_wander": (0, 20),
    "runs": (1, 100),
    "blanks": (0, 1),
    "centre_error": (0, 20),
    "gain": (10, 10_000),
}


@dataclass(frozen=True)
class Experiment:
    """Lengths are in Å. What is None is worked out from the particle."""

    shots: int | None = None
    photons: float = 0
    """The mean number that the particle scatters into a shot; 0 gives exact intensities."""
    resolution: float | None = None
    wavelength: float | None = None
    oversampling: float = 2.5
    """Pixels across a Shannon pixel, 1/size, in the middle of the detector."""
    orientations: Literal["random", "series", "pattern"] = "random"
    """`series` rotates about y; `pattern` is one flat pattern, seen along z."""
    wedge: float = 0
    """Degrees that a series leaves out of its 180."""
    beamstop: float = 0
    """Its radius, in Shannon pixels."""
    gap: int = 0
    """Rows of pixels lost between two modules."""
    fluence_spread: float = 0
    """The standard deviation of ln(fluence)."""
    seed: int = 0
    symmetry: str | None = None
    """A point group. The particle is assembled from copies of the given molecule."""
    background: float = 0
    """Photons of stray light in a mean shot, over the particle's."""
    angle_error: float = 0
    """Degrees: the r.m.s. angle between a shot's stated orientation and its true one."""
    misoriented: float = 0
    """The share of shots whose stated orientation is random."""
    unoriented: bool = False
    """No orientations are stated."""
    junk: float = 0
    """The share of shots that are droplets, pairs of particles or blanks."""
    size_spread: float = 0
    """The standard deviation of ln(size of the particle)."""
    centre_wander: float = 0
    """Pixels: the standard deviation of the beam's position along each axis."""
    runs: int | None = None
    """Files, each with stray light of a shape of its own."""
    blanks: float = 0
    """The share of frames that missed. `junk` is a share of the rest."""
    centre_error: float = 0
    """Pixels from the beam to where the file puts it, in a direction that is new for each run."""
    gain: float | None = None
    """Detector units for a photon. The files then have read noise, dark residue and common mode."""

    def __post_init__(self) -> None:
        for name, (least, most) in RANGES.items():
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} cannot be {value}.\nGive a number from {least:g} to {most:g}.")
        if self.gain and not self.photons:
            raise InputError("exact intensities have no gain.\nGive --photons, or leave out --gain.")
        if self.runs and (self.is_pattern or self.runs > (self.shots or 0)):
            raise InputError(f"{self.runs} runs need at least as many shots.\nGive more with --shots.")
        if self.wedge and self.orientations != "series":
            raise InputError("only a rotation series has a missing wedge.\nAdd --orientations series.")
        if self.is_pattern and self.shots not in (None, 1):
            raise InputError(f"a pattern is one shot, not {self.shots}.\nLeave out --shots.")
        if (self.is_pattern or self.unoriented) and (self.angle_error or self.misoriented):
            raise InputError(
                "no orientation is written, so none can be wrong.\nLeave out --angle-error and --misoriented."
            )

    @property
    def is_pattern(self) -> bool:
        return self.orientations == "pattern"

    @property
    def has_flawed_frames(self) -> bool:
        """Whether any frame shows more, or other, than the one particle under a centred beam."""
        return bool(self.background or self.junk or self.blanks or self.is_warped)

    @property
    def is_warped(self) -> bool:
        return bool(self.size_spread or self.centre_wander or self.centre_error)

    @property
    def frame_is_open(self) -> bool:
        """Whether a map from these shots may be rotated against the particle."""
        return not self.is_pattern and bool(self.unoriented or self.angle_error or self.symmetry)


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
        is_pattern = experiment.is_pattern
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

    @property
    def pixel(self) -> float:
        """1/Å: the step in s from one pixel to the next, in the middle of the detector."""
        return 1 / (self.experiment.oversampling * self.size)

    def runs_of(self, shots: range) -> Array:
        return np.array(shots, int) * (self.experiment.runs or 1) // self.shots

    def detector(self) -> Detector:
        picture = np.indices(self.shape).reshape(2, -1).T
        rays = np.array(self.corner) - np.column_stack([picture[:, ::-1] + 0.5, np.zeros(len(picture))])
        rays /= np.linalg.norm(rays, axis=1)[:, None]
        vectors = (rays - (0, 0, 1)) / self.wavelength
        cosine = rays[:, 2]
        if self.experiment.is_pattern:
            vectors[:, 2] = 0
        lengths = np.linalg.norm(vectors, axis=1)
        good = (lengths <= 1 / self.resolution) & (lengths >= self.experiment.beamstop / self.size)
        gap_start = self.shape[0] // 2 + math.ceil(GAP_OFFSET * self.experiment.oversampling)
        good &= (picture[:, 0] < gap_start) | (picture[:, 0] >= gap_start + self.experiment.gap)
        if not good.any():
            raise InputError(
                f"no pixel is left: the data end {self.size / self.resolution:.3g} Shannon pixels from the "
                "beam.\nGive a smaller --beamstop, a finer --resolution or more --oversampling."
            )
        solid_angle = cosine**3
        polarisation = (1 + cosine**2) / 2
        return Detector(vectors, solid_angle * polarisation, good, picture, wavelength=self.wavelength)


def _default_resolution(size: float) -> float:
    return max(FINEST_DEFAULT_RESOLUTION, float(f"{size / MOST_DEFAULT_ELEMENTS:.2g}"))
