"""How far a map or structure is from a reference: the paper's four measures, and the FSC."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.comparison.align import extra_b_factor, hand_and_shift, overall_phase
from speden_hpc.comparison.common_cell import CommonCell, Particle, middle, transform_of
from speden_hpc.comparison.fsc import crossing, shell_correlation
from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.diffraction.rotations import quaternions_of
from speden_hpc.model.values import DensityKind, obeys_friedel
from speden_hpc.particle.atoms import Atoms

SHELLS = 8
FSC_THRESHOLD = 0.5
"""The usual one between a map and a model that has no noise."""
COUNT_RADIUS = 1.5 * 0.7
"""× resolution: the paper's one and a half spacings of its lattice."""


@dataclass(frozen=True)
class Comparison:
    """A against the reference B. A is inverted, rotated, shifted, sharpened and scaled, in that order."""

    rms: float
    """Eq. 11: ‖A − B‖ / √(‖A‖² + ‖B‖²)."""
    rms_eden: float
    """‖A − B‖ / (‖A‖ + ‖B‖), as EDEN has it."""
    phase_error: float
    """Degrees, weighted by B's amplitudes."""
    r_factor: float
    count_error: float | None
    """Electrons, r.m.s. over the atoms; None unless one side is a structure, and both are positive."""
    count_radius: float | None
    mean_fsc: float
    fsc: tuple[float, ...]
    fsc_resolutions: tuple[float, ...]
    """The outer limit of each of these equal shells of |s|."""
    fsc_resolution: float
    """Where the FSC falls to 0.5; `resolution` if it never does."""
    resolution: float
    dimensions: int
    inverted: bool
    shift: tuple[float, ...]
    scale: float
    blur: float
    """The B factor that A has beyond B's."""
    fitted: bool
    """Whether the scale and the B factor were fitted, or left at 1 and 0."""
    rotated: bool
    """Whether a rotation was fitted."""
    rotation: tuple[float, ...]
    """A quaternion (w, x, y, z)."""
    rotation_angle: float
    """Degrees."""
    density: DensityKind = "positive"
    """For `real` an overall sign is fitted too, and for `complex` an overall phase."""
    overall_phase: float = 0.0
    """Degrees, added to A's."""


def measure(
    particle: Particle,
    reference: Particle,
    resolution: float,
    *,
    fit: bool = True,
    placement: RigidMove | None = None,
    kind: DensityKind = "positive",
) -> Comparison:
    """Lay `particle` on `reference` as `placement` says, or else by hand and shift, and measure the rest."""
    cell = CommonCell.holding(particle, reference, resolution).for_kind(kind)
    s = cell.s
    b = cell.factors(reference)
    if placement is None:
        a = cell.factors(particle)
    else:
        about_middle = RigidMove(placement.matrix, placement.shift - middle(reference))
        a = about_middle.factors(transform_of(particle), s)
    if not all(np.abs(factors[1:]).max() > 1e-9 * abs(factors[0]) for factors in (a, b)):
        raise InputError(
            f"one of the two shows nothing at a resolution of {resolution:g}.\nGive a finer --resolution."
        )
    squares = np.einsum("ij,ij->i", s, s)
    # Under Friedel's law, every reflection but the first stands for its mate too.
    weights = np.append(0.5 if obeys_friedel(kind) else 1.0, np.ones(len(s) - 1))

    def norm(factors: Array) -> float:
        return math.sqrt(weights @ np.abs(factors) ** 2)

    rotated = placement is not None
    if placement is None:
        inverted, shift = hand_and_shift(cell.grid(), a, b)
        a = (a.conj() if inverted else a) * np.exp(2j * np.pi * (s @ shift))
        matrix = -np.eye(3) if inverted else np.eye(3)
        placement = RigidMove(matrix, shift + middle(reference) - matrix @ middle(particle))
    phase = overall_phase(cell.grid(), a, b)
    a = a * phase
    b_factor = 0.0
    scale = 1.0
    if fit:
        b_factor = extra_b_factor(a, b, squares, weights, resolution)
        a *= np.exp(b_factor * squares / 4)
        scale = norm(b) / norm(a)  # which is where Eq. 11 is least
        a *= scale
    count_error = count_radius = None
    if kind == "positive" and isinstance(reference, Atoms):
        places = reference.positions - middle(reference)
        count_error, count_radius = _count_error(cell, reference, places, b, a)
    elif kind == "positive" and isinstance(particle, Atoms):
        places = placement.points(particle.positions) - middle(reference)
        count_error, count_radius = _count_error(cell, particle, places, a, b)
    shells = min(SHELLS, int(cell.highest.max()))
    fsc = _fsc(a[1:], b[1:], np.sqrt(squares[1:]) * resolution, shells)
    quaternion = quaternions_of(placement.rotation[None])[0]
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
        fsc_resolution=resolution / _threshold_radius(fsc),
        resolution=resolution,
        dimensions=int((cell.highest > 0).sum()),
        inverted=placement.inverted,
        shift=tuple(np.where(cell.highest > 0, placement.shift, 0).tolist()),
        scale=scale,
        blur=b_factor,
        fitted=fit,
        rotated=rotated,
        rotation=tuple((quaternion * math.copysign(1, quaternion[0])).tolist()),
        rotation_angle=2 * math.degrees(math.acos(min(abs(quaternion[0]), 1))),
        density=kind,
        overall_phase=float(np.angle(phase, deg=True)),
    )


def _fsc(a: Array, b: Array, radii: Array, shells: int) -> Array:
    """`radii` run from 0 to 1. A shell in which either side has nothing scores 0."""
    shell = np.clip(np.ceil(radii * shells - 1e-6).astype(int) - 1, 0, shells - 1)
    return np.nan_to_num(shell_correlation(a, b, lambda values: np.bincount(shell, values, shells)))


def _threshold_radius(fsc: Array) -> float:
    """Where a line from 1 at the centre, through the shells' middles, falls to the threshold; at most 1."""
    radii = np.append(0, np.arange(len(fsc)) + 0.5) / len(fsc)
    return crossing(radii, np.append(1, fsc), FSC_THRESHOLD) or 1.0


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

    order = (cell.highest > 0).sum() / 2
    x = np.maximum(2 * np.pi * radius * np.linalg.norm(cell.s, axis=1), 1e-9)
    smoothed = cell.synthesis(factors * special.jv(order, x) / x**order)
    coordinates = (places / cell.edges % 1 * smoothed.shape).T
    return ndimage.map_coordinates(smoothed, coordinates, float, order=3, mode="grid-wrap")
