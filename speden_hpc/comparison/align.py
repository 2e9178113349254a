"""The hand, shift, blur and scale that lay one set of structure factors on another."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.common_cell import CommonCell

MOST_BLUR = 32.0
"""× resolution², either way: a factor of e⁸ between the amplitudes at the centre and at the limit."""


def hand_and_shift(cell: CommonCell, moving: Array, fixed: Array) -> tuple[bool, Array]:
    """Whether to invert `moving`, and how far to shift it then, for the best overlap of the gradients.

    Gradients, because a particle's envelope overlaps almost as well in either hand.
    """
    s = cell.s
    weighted = fixed * np.einsum("ij,ij->i", s, s)
    fits = []
    for hand in (moving, moving.conj()):
        cross = weighted * hand.conj()
        cross /= np.abs(cross).sum() or 1
        overlap = cell.synthesis(cross)
        peak = np.array(np.unravel_index(overlap.argmax(), overlap.shape)) / overlap.shape
        fits.append(_climb(s, cross, (peak - peak.round()) * cell.edges, cell.resolution / 4))
    inverted = fits[1][0] > fits[0][0] + 1e-9
    return inverted, fits[inverted][1]


def _climb(s: Array, cross: Array, shift: Array, longest_step: float) -> tuple[float, Array]:
    """Newton's method on Re Σ cross · exp(−2πi s·shift): the top's height and place."""
    q = 2 * np.pi * s
    height, step = -math.inf, np.zeros(3)
    for _ in range(50):
        terms = cross * np.exp(-1j * (q @ (shift + step)))
        if terms.real.sum() >= height:
            height, shift = float(terms.real.sum()), shift + step
            bends, axes = np.linalg.eigh((q.T * terms.real) @ q)
            step = axes @ (terms.imag @ q @ axes / np.maximum(np.abs(bends), 1e-9 / longest_step**2))
            step *= longest_step / max(float(np.linalg.norm(step)), longest_step)
        else:
            step = step / 2
        if np.linalg.norm(step) < 1e-6 * longest_step:
            break
    return height, shift


def extra_blur(moving: Array, fixed: Array, squares: Array, weights: Array, resolution: float) -> float:
    """The B factor whose removal from `moving` makes it correlate best with `fixed`."""
    levels, level = np.unique(squares.astype(np.float32), return_inverse=True)
    cross = np.bincount(level, weights * (moving * fixed.conj()).real)
    power = np.bincount(level, weights * np.abs(moving) ** 2)

    def correlation(blur: float) -> float:
        gain = np.exp(blur / 4 * levels.astype(float))
        return float(cross @ gain / math.sqrt(power @ gain**2))

    most = MOST_BLUR * resolution**2
    best, span = 0.0, most
    for _ in range(7):
        # Nearest first, so that a tie leaves the blur alone.
        trials = np.clip(best + span * np.array(sorted(np.linspace(-1, 1, 17), key=abs)), -most, most)
        best, span = max(trials.tolist(), key=correlation), span / 8
    return best
