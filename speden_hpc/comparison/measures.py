"""How far a map or structure is from a reference: the paper's four measures, and the FSC."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.comparison.align import extra_blur, hand_and_shift
from speden_hpc.comparison.common_cell import CommonCell, Particle, middle
from speden_hpc.particle.atoms import Atoms

SHELLS = 8
COUNT_RADIUS = 1.5 * 0.7
"""× resolution: the paper's one and a half spacings of its lattice."""


@dataclass(frozen=True)
class Comparison:
    """A against the reference B. B(r) ≈ scale × A(r − shift), after A is inverted and sharpened."""

    rms: float
    """Eq. 11: ‖A − B‖ / √(‖A‖² + ‖B‖²)."""
    rms_eden: float
    """‖A − B‖ / (‖A‖ + ‖B‖), as EDEN has it."""
    phase_error: float
    """Degrees, weighted by B's amplitudes."""
    r_factor: float
    count_error: float | None
    """Electrons, r.m.s. over the atoms; None unless one side is a structure."""
    count_radius: float | None
    mean_fsc: float
    fsc: tuple[float, ...]
    fsc_resolutions: tuple[float, ...]
    """The outer limit of each of these equal shells of |s|."""
    fsc_resolution: float
    """Where the FSC first falls to 0.5; `resolution` if it never does."""
    resolution: float
    dimensions: int
    inverted: bool
    shift: tuple[float, ...]
    scale: float
    blur: float
    """The B factor by which A is blurrier than B."""
    fitted: bool
    """Whether scale and blur were fitted, or left at 1 and 0."""


def measure(particle: Particle, reference: Particle, resolution: float, *, fit: bool = True) -> Comparison:
    """Align `particle` on `reference` by hand and shift, never by rotation, and measure what is left."""
    cell = CommonCell.holding(particle, reference, resolution)
    a, b = cell.factors(particle), cell.factors(reference)
    if not all(np.abs(factors[1:]).max() > 1e-9 * abs(factors[0]) for factors in (a, b)):
        raise InputError(
            f"one of the two shows nothing at a resolution of {resolution:g}.\nGive a finer --resolution."
        )
    s = cell.s
    squares = np.einsum("ij,ij->i", s, s)
    weights = np.append(0.5, np.ones(len(s) - 1))  # every other reflection stands for its Friedel mate too

    def norm(factors: Array) -> float:
        return math.sqrt(weights @ np.abs(factors) ** 2)

    inverted, shift = hand_and_shift(cell, a, b)
    a = (a.conj() if inverted else a) * np.exp(2j * np.pi * (s @ shift))
    blur, scale = 0.0, 1.0
    if fit:
        blur = extra_blur(a, b, squares, weights, resolution)
        a *= np.exp(blur * squares / 4)
        scale = norm(b) / norm(a)  # which is where Eq. 11 is least
        a *= scale
    shift = shift + middle(reference) - (-1 if inverted else 1) * middle(particle)
    count_error = count_radius = None
    if isinstance(reference, Atoms):
        places = reference.positions - middle(reference)
        count_error, count_radius = _count_error(cell, reference, places, b, a)
    elif isinstance(particle, Atoms):
        places = (-1 if inverted else 1) * particle.positions + shift - middle(reference)
        count_error, count_radius = _count_error(cell, particle, places, a, b)
    shells = min(SHELLS, int(cell.reach.max()))
    fsc = _fsc(a[1:], b[1:], np.sqrt(squares[1:]) * resolution, shells)
    return Comparison(
        rms=norm(a - b) / math.hypot(norm(a), norm(b)),
        rms_eden=norm(a - b) / (norm(a) + norm(b)),
        phase_error=float(np.average(np.abs(np.angle(a * b.conj(), deg=True))[1:], weights=np.abs(b[1:]))),
        r_factor=float(np.abs(np.abs(a) - np.abs(b))[1:].sum() / np.abs(b[1:]).sum()),
        count_error=count_error,
        count_radius=count_radius,
        mean_fsc=float(fsc.mean()),
        fsc=tuple(fsc.tolist()),
        fsc_resolutions=tuple(resolution * shells / shell for shell in range(1, shells + 1)),
        fsc_resolution=resolution / _half_way(fsc),
        resolution=resolution,
        dimensions=int((cell.reach > 0).sum()),
        inverted=inverted,
        shift=tuple(np.where(cell.reach > 0, shift, 0).tolist()),
        scale=scale,
        blur=blur,
        fitted=fit,
    )


def _fsc(a: Array, b: Array, radii: Array, shells: int) -> Array:
    """`radii` run from 0 to 1. A shell in which either side has nothing scores 0."""
    shell = np.clip(np.ceil(radii * shells - 1e-6).astype(int) - 1, 0, shells - 1)
    cross, power_a, power_b = (
        np.bincount(shell, (one * other.conj()).real, shells) for one, other in ((a, b), (a, a), (b, b))
    )
    spread = np.sqrt(power_a) * np.sqrt(power_b)
    return np.divide(cross, spread, out=np.zeros(shells), where=spread > 0)


def _half_way(fsc: Array) -> float:
    """The radius at which a line from 1 at the centre, through the shells' middles, falls to 0.5."""
    values, radii = np.append(1, fsc), np.append(0, np.arange(len(fsc)) + 0.5) / len(fsc)
    below = int(np.argmax(values < 0.5))
    return float(np.interp(0.5, values[[below, below - 1]], radii[[below, below - 1]])) if below else 1.0


def _count_error(
    cell: CommonCell, atoms: Atoms, places: Array, own: Array, other: Array
) -> tuple[float, float]:
    """And its radius. An atom's count is its electrons × what `other` holds round it / what `own` does."""
    radius = max(COUNT_RADIUS * cell.resolution, atoms.ball_radius)
    held, found = (_counts(cell, factors / np.abs(own).max(), places, radius) for factors in (own, other))
    errors = atoms.electrons * np.divide(found - held, held, out=np.zeros(len(held)), where=held > 0)
    return math.sqrt(np.mean(errors**2)), radius


def _counts(cell: CommonCell, factors: Array, places: Array, radius: float) -> Array:
    """In proportion to the electrons within `radius` of each place: in a ball, or in a projection's disc."""
    from scipy import ndimage, special

    order = (cell.reach > 0).sum() / 2
    x = np.maximum(2 * np.pi * radius * np.linalg.norm(cell.s, axis=1), 1e-9)
    smoothed = cell.synthesis(factors * special.jv(order, x) / x**order)
    coordinates = (places / cell.edges % 1 * smoothed.shape).T
    return ndimage.map_coordinates(smoothed, coordinates, float, order=3, mode="grid-wrap")
