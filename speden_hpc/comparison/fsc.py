"""The Fourier shell correlation, and where a curve of it falls through a threshold."""

from collections.abc import Callable

import numpy as np

from speden_hpc.base.arrays import Array


def shell_correlation(one: Array, other: Array, shell_sums: Callable[[Array], Array]) -> Array:
    """Re Σ one · other* / √(Σ |one|² Σ |other|²) in each shell; NaN where either side has no power."""
    cross = shell_sums((one * other.conj()).real)
    norm = np.sqrt(shell_sums((one * one.conj()).real)) * np.sqrt(shell_sums((other * other.conj()).real))
    return np.divide(cross, norm, out=np.full(cross.shape, np.nan), where=norm > 0)


def crossing(s: Array, curve: Array, level: float) -> float | None:
    """The |s| at which `curve` first falls below `level` for two shells running, or in the last."""
    known = np.isfinite(curve)
    s = s[known]
    curve = curve[known]
    below = curve < level
    falls = np.flatnonzero(below & np.r_[below[1:], True][: len(below)])
    if not len(falls):
        return None
    pair = [falls[0], max(falls[0] - 1, 0)]
    return float(np.interp(level, curve[pair], s[pair]))
