"""The rotation, hand and shift that lay one particle on another.

The rotation function proposes rotations from the amplitudes. Each gets its hand and shift, and is refined
at low resolution with the phases, which tell apart the rotations that a near symmetry makes alike. The
best few are then refined at a higher resolution.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.align import hand_and_shift
from speden_hpc.comparison.common_cell import CommonCell, Particle, transform_of
from speden_hpc.comparison.fsc import shell_correlation
from speden_hpc.comparison.rotation_function import SHANNON_VOXELS, likely_rotations
from speden_hpc.observations.shells import shell_of
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.particle.map_transform import Transform

MOST_SHANNON_VOXELS = 24
"""The last refinement stops here. Its 50,000 reflections fix six numbers well enough for any finer map."""
CELL_OVER_DIAMETER = 1.25
"""Room for a shift of over half a diameter, as a part of the particle needs."""
SHELLS = 6
COARSE_STEPS = 2
FINE_STEPS = 8
"""Of Gauss–Newton. The coarse ones need only rank the candidates; the fine ones end when they converge."""
FINALISTS = 4
FINALIST_MARGIN = 0.03
"""In mean FSC: what a candidate may lack at low resolution and still be refined further."""
CONVERGED = 1e-3
"""× resolution: the refinement ends once no surface moves further."""
LEAST_NOISE = 0.05
"""Added to 1 − FSC² in a shell's weight, so that no one shell decides."""
SMOOTHING = 0.25
"""× resolution: the σ of the Gaussian that keeps aliases under 3 % with three voxels to that length."""
MOST_EXTENT_SAMPLES = 64
"""Along each axis, to find a map's particle."""


@dataclass(frozen=True)
class RigidMove:
    """What lies at r goes to `matrix @ r + shift`. The placed F(s) is F(s @ matrix) · exp(2πi s·shift)."""

    matrix: Array
    """(3, 3): a rotation, or minus one if the hand is inverted."""
    shift: Array

    @property
    def inverted(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def rotation(self) -> Array:
        return -self.matrix if self.inverted else self.matrix

    def points(self, positions: Array) -> Array:
        return positions @ self.matrix.T + self.shift

    def then(self, other: "RigidMove") -> "RigidMove":
        return RigidMove(other.matrix @ self.matrix, other.points(self.shift))

    def factors(self, transform: Transform, s: Array) -> Array:
        return transform(s @ self.matrix) * np.exp(2j * np.pi * (s @ self.shift))


def best_placement(moving: Particle, fixed: Particle, resolution: float) -> RigidMove:
    """Lay one 3D map or structure on another, by their detail up to `resolution`. It needs no ranks.

    Scale and B factor do not matter. Of the placements that a symmetry makes equal, any one may come back.
    """
    return scored_placement(moving, fixed, resolution)[0]


def scored_placement(
    moving: Particle, fixed: Particle, resolution: float, may_rotate: bool = True
) -> tuple[RigidMove, float]:
    """With the mean FSC that it gives."""
    moving_centre, moving_diameter = _extent(moving, resolution)
    fixed_centre, fixed_diameter = _extent(fixed, resolution)
    largest = max(moving_diameter, fixed_diameter)
    # The smaller particle sets the detail that the two can share, within a limit on the cost.
    diameter = max(min(moving_diameter, fixed_diameter), largest / 2)

    def level(shannon_voxels: int) -> _Level:
        length = max(resolution, diameter / shannon_voxels)
        sides = _about(moving, moving_centre, length), _about(fixed, fixed_centre, length)
        return _Level(*sides, largest, length)

    coarse = level(SHANNON_VOXELS)
    rotations, steps = np.eye(3)[None], (COARSE_STEPS, FINE_STEPS) if may_rotate else (0, 0)
    if may_rotate:
        likely = likely_rotations(coarse.moving, coarse.fixed, 1 / coarse.cell.resolution)
        rotations = np.concatenate([rotations, likely])
    matrices, shifts, scores = coarse.refined(*coarse.with_hands_and_shifts(rotations), steps[0])
    finalists = np.argsort(-scores, kind="stable")[:FINALISTS]
    finalists = finalists[scores[finalists] >= scores.max() - FINALIST_MARGIN]
    fine = level(MOST_SHANNON_VOXELS) if coarse.cell.resolution > resolution else coarse
    matrices, shifts, scores = fine.refined(matrices[finalists], shifts[finalists], steps[1])
    best = scores.argmax()
    shift = shifts[best] + fixed_centre - matrices[best] @ moving_centre
    return RigidMove(matrices[best], shift), float(scores[best])


class _Level:
    """Two centred particles at one resolution. K candidates are (K, 3, 3) matrices and (K, 3) shifts."""

    def __init__(self, moving: Transform, fixed: Transform, diameter: float, resolution: float) -> None:
        self.moving = moving
        self.fixed = fixed
        self.cell = CommonCell.of(np.full(3, CELL_OVER_DIAMETER * diameter), resolution)
        self._radius = diameter / 2
        self._s = s = self.cell.s
        self._shell = shell_of(np.linalg.norm(s, axis=1), 1 / resolution, SHELLS)
        self._members = (self._shell[:, None] == np.arange(SHELLS)) * s.any(1, keepdims=True).astype(float)
        factors, slopes = self._fixed_and_slopes()
        gains = self._gains(factors)
        self._target = factors * gains
        self._slopes = slopes * gains
        self._curvatures = np.array(
            [((self._slopes * part) @ self._slopes.conj().T).real for part in self._members.T]
        )

    def _fixed_and_slopes(self) -> tuple[Array, Array]:
        """F, and its (6, M) derivatives by rotations and by shifts that move the surface by a unit length."""
        s = self._s
        nudge = self.cell.resolution / 100
        arcs = nudge / self._radius * np.cross(s, np.eye(3)[:, None])
        values = self.fixed(np.concatenate([s[None], s + arcs, s - arcs]).reshape(-1, 3)).reshape(7, -1)
        by_rotation = (values[1:4] - values[4:]) / (2 * nudge)
        return values[0], np.vstack([by_rotation, 2j * np.pi * s.T * values[0]])

    def _shell_sums(self, values: Array) -> Array:
        return values @ self._members

    def _gains(self, factors: Array) -> Array:
        """What brings each shell to a mean intensity of 1, and F(000) to zero."""
        power = self._shell_sums(factors.real**2 + factors.imag**2)
        gains = np.divide(self._members.sum(0), power, out=np.zeros_like(power), where=power > 0)
        return np.sqrt(gains) @ self._members.T

    def _rotated(self, matrices: Array) -> Array:
        factors = self.moving((self._s @ matrices).reshape(-1, 3)).reshape(len(matrices), -1)
        return factors * self._gains(factors)

    def with_hands_and_shifts(self, rotations: Array) -> tuple[Array, Array]:
        grid = self.cell.grid()
        # The shells are level already, so undo the weight that `hand_and_shift` gives to the outer ones.
        squares = np.square(self._s).sum(1)
        target = np.divide(self._target, squares, out=np.zeros_like(self._target), where=squares > 0)
        fits = [hand_and_shift(grid, factors, target) for factors in self._rotated(rotations)]
        signs = np.array([-1.0 if inverted else 1.0 for inverted, _ in fits])
        return signs[:, None, None] * rotations, np.array([shift for _, shift in fits])

    def refined(self, matrices: Array, shifts: Array, steps: int) -> tuple[Array, Array, Array]:
        """The candidates after at most so many Gauss–Newton steps, and the mean FSC of each."""
        from scipy.spatial.transform import Rotation

        for done in range(steps + 1):
            placed = self._rotated(matrices) * np.exp(2j * np.pi * (shifts @ self._s.T))
            fsc = np.nan_to_num(shell_correlation(placed, self._target, self._shell_sums))
            offsets = self._offsets(placed, fsc)
            if done == steps or np.abs(offsets).max() < CONVERGED * self.cell.resolution:
                break
            back = Rotation.from_rotvec(-offsets[:, :3] / self._radius)
            matrices = back.as_matrix() @ matrices
            shifts = back.apply(shifts - offsets[:, 3:])
        return matrices, shifts, fsc.mean(1)

    def _offsets(self, placed: Array, fsc: Array) -> Array:
        """(K, 6): how far each candidate is rotated and shifted against the target, by least squares."""
        fsc = fsc.clip(0)
        weights = fsc / (1 - fsc**2 + LEAST_NOISE)
        residuals = weights[:, self._shell] * (placed - fsc[:, self._shell] * self._target)
        gradients = (residuals @ self._slopes.conj().T).real
        curvatures = np.tensordot(weights * fsc, self._curvatures, 1)
        offsets = np.einsum("kij,kj->ki", np.linalg.pinv(curvatures, 1e-6, hermitian=True), gradients)
        longest = self.cell.resolution / 2
        return offsets * longest / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), longest)


def _extent(particle: Particle, resolution: float) -> tuple[Array, float]:
    """The centre and the diameter, roughly. In a map, the particle is what stands out from the noise."""
    if isinstance(particle, Atoms):
        return particle.centre, particle.diameter + 2 * resolution
    stride = -(-max(particle.values.shape) // MOST_EXTENT_SAMPLES)
    faces = _faces(particle.values)
    excess = np.abs(particle.values[::stride, ::stride, ::stride] - np.median(faces))
    # Three standard deviations of Gaussian noise are 4.5 of its median deviations.
    noise = 4.5 * np.median(np.abs(faces - np.median(faces)))
    inside = excess >= min(max(noise, excess.std(dtype=float)), excess.max() / 2)
    places = particle.origin + stride * np.argwhere(inside) @ particle.steps
    centre = np.average(places, axis=0, weights=excess[inside] if excess.any() else None)
    radius = float(np.quantile(np.linalg.norm(places - centre, axis=1), 0.9))
    return centre, 2 * (radius + resolution)


def _faces(values: Array) -> Array:
    return np.concatenate([values.take([0, -1], axis).ravel() for axis in range(3)])


def _about(particle: Particle, centre: Array, resolution: float) -> Transform:
    """F with its origin at `centre`. A map loses its solvent level, and the voxels that it does not need."""
    if isinstance(particle, Atoms):
        return transform_of(particle.moved(-centre))
    return transform_of(_coarsened(replace(particle, origin=particle.origin - centre), resolution))


def _coarsened(density: DensityMap, resolution: float) -> DensityMap:
    from scipy import ndimage

    values = density.values - np.median(_faces(density.values))
    strides = [max(1, math.floor(resolution / (3 * edge))) for edge in density.voxel]
    if max(strides) > 1:
        for axis, stride in enumerate(strides):
            sigma = SMOOTHING * resolution / density.voxel[axis]
            values = ndimage.gaussian_filter1d(values, sigma, axis, mode="constant")
            values = values.take(range(0, values.shape[axis], stride), axis)
    return replace(density, values=values, voxel=np.multiply(density.voxel, strides))
