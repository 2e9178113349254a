"""The hand, shift and B factor that lay one set of structure factors on another."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.values import DensityKind, open_phase
from speden_hpc.parallel.team import Team

MOST_NEWTON_STEPS = 50
TIE = 1e-9
"""The inverted hand must overlap better by more than rounding, so a centrosymmetric body is left alone."""
MOST_B = 32.0
"""× resolution², either way: a factor of e⁸ between the amplitudes at the centre and at s_max."""
B_TRIALS = 17
B_ROUNDS = 7
"""Each round narrows the range eightfold, which leaves 5e-7 of it."""


@dataclass(frozen=True)
class FourierGrid:
    """This rank's part of the reflections of a cell: half of them, if Friedel's law holds."""

    team: Team
    s: Array
    """(M, 3)."""
    multiplicity: Array | float
    """2 for a reflection that stands for its Friedel mate too, else 1."""
    highest_point: Callable[[Array], Array]
    """The point t of the cell's real-space grid at which Σ values · exp(−2πi s·t) is largest.

    Its real part counts for a positive density, and its modulus for any other."""
    longest_step: float
    """How far the true peak may lie from that point along an axis."""
    kind: DensityKind = "positive"
    """Which says whether an overall sign or phase is open too."""

    def phases(self, shift: Array) -> Array:
        """What moves a density by `shift`, in the precision of `s`."""
        angles = self.s @ (2 * np.pi * shift).astype(self.s.dtype)
        return np.cos(angles) + 1j * np.sin(angles)


def hand_and_shift(grid: FourierGrid, moving: Array, fixed: Array) -> tuple[bool, Array]:
    """Whether to invert `moving`, and how far to shift it then, for the best overlap of the gradients.

    Gradients, because a particle's outline overlaps almost as well in either hand. Collective.
    """
    weighted = _of_gradients(grid, fixed)
    weighted /= grid.team.sum(np.abs(weighted * moving).sum(dtype=float)) or 1
    height, shift = _best_shift(grid, weighted * moving.conj())
    inverted_height, inverted_shift = _best_shift(grid, weighted * moving)
    return (True, inverted_shift) if inverted_height > height + TIE else (False, shift)


def shift_and_overlap(grid: FourierGrid, moving: Array, fixed: Array) -> tuple[Array, float]:
    """The same in the hand that `moving` has, with the correlation of the gradients there. Collective."""
    weighted = _of_gradients(grid, fixed)
    powers = [np.vdot(each, _of_gradients(grid, each)).real for each in (moving, fixed)]
    weighted /= math.sqrt(grid.team.sum_array(np.array(powers)).prod()) or 1
    overlap, shift = _best_shift(grid, weighted * moving.conj())
    return shift, overlap


def overall_phase(grid: FourierGrid, moving: Array, fixed: Array) -> complex:
    """The factor for `moving`, once it is in place, that its kind of density leaves open. Collective."""
    return _phase_of_sum(grid, _of_gradients(grid, fixed) * moving.conj())


def _of_gradients(grid: FourierGrid, factors: Array) -> Array:
    return factors * np.einsum("ij,ij->i", grid.s, grid.s) * grid.multiplicity


def _phase_of_sum(grid: FourierGrid, terms: Array) -> complex:
    if grid.kind == "positive":
        return 1.0
    total = terms.sum(dtype=complex)
    return open_phase(grid.kind, complex(*grid.team.sum_array(np.array([total.real, total.imag]))))


def _best_shift(grid: FourierGrid, cross: Array) -> tuple[float, Array]:
    """The largest Re Σ cross · exp(−2πi s·t), and its t: on the grid first, then by Newton's method."""
    q = 2 * np.pi * grid.s
    longest = grid.longest_step
    # A shorter step than this changes the height by no more than rounding does.
    shortest = 10 * math.sqrt(np.finfo(q.dtype).eps) * longest
    shift = grid.highest_point(cross)
    height = -math.inf
    step = np.zeros(3)
    for _ in range(MOST_NEWTON_STEPS):
        terms = cross * grid.phases(-shift - step)
        terms /= _phase_of_sum(grid, terms)
        parts = [[terms.real.sum(dtype=float)], terms.imag @ q, ((q.T * terms.real) @ q).ravel()]
        sums = grid.team.sum_array(np.concatenate(parts))
        if sums[0] >= height and np.isfinite(sums).all():
            height = float(sums[0])
            shift = shift + step
            curvatures, axes = np.linalg.eigh(sums[4:].reshape(3, 3))
            step = axes @ (sums[1:4] @ axes / np.maximum(np.abs(curvatures), TIE / longest**2))
            step *= longest / max(float(np.linalg.norm(step)), longest)
        else:
            step = step / 2
        if np.linalg.norm(step) < shortest:
            break
    return height, shift + step


def extra_b_factor(moving: Array, fixed: Array, squares: Array, weights: Array, resolution: float) -> float:
    """The B factor whose removal from `moving` makes it correlate best with `fixed`."""
    levels, level = np.unique(squares.astype(np.float32), return_inverse=True)
    cross = np.bincount(level, weights * (moving * fixed.conj()).real)
    power = np.bincount(level, weights * np.abs(moving) ** 2)

    def correlation(b_factor: float) -> float:
        gain = np.exp(b_factor / 4 * levels.astype(float))
        return float(cross @ gain / math.sqrt(power @ gain**2))

    most = MOST_B * resolution**2
    # Nearest first, so that a tie leaves the B factor alone.
    offsets = most * np.array(sorted(np.linspace(-1, 1, B_TRIALS), key=abs))
    best = 0.0
    for _ in range(B_ROUNDS):
        best = max(np.clip(best + offsets, -most, most).tolist(), key=correlation)
        offsets *= 2 / (B_TRIALS - 1)
    return best
