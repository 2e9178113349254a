"""Which unknowns the scans share.

They are one array with axes x, field, channel, y, z. Its first fields are moduli, and the rest phases.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

INDEPENDENT = 0.05
"""The least singular value of unit Bragg vectors that span another direction: about 4°."""


@dataclass(frozen=True)
class Coupling:
    mixing: Array
    """(scans, phases): a scan's phase is this combination of the fields."""
    basis: tuple[int, ...]
    """The scan whose own phase each field is."""
    is_series: bool
    """Whether each scan has a modulus of its own, which is like that of its neighbours."""
    held: int = 0
    """How many states come before the first scan's, and are known."""

    @classmethod
    def of_series(cls, scans: int, held: int = 0) -> "Coupling":
        return cls(np.eye(held + scans)[held:], tuple(range(scans)), True, held)

    @classmethod
    def of_peaks(cls, vectors: Array, is_sure: Sequence[bool]) -> "Coupling":
        """The fields are the phases of the scans with the surest searches, and then of those with the
        smallest cell. The other peaks are then whole multiples of them, so a dislocation's cut drops out."""
        count = spanned(vectors).shape[0]

        def merit(chosen: tuple[int, ...]) -> tuple[int, float]:
            own = vectors[list(chosen)]
            return -sum(is_sure[k] for k in chosen), round(float(np.log(np.linalg.det(own @ own.T))), 1)

        sets = itertools.combinations(range(len(vectors)), count)
        basis = min((each for each in sets if len(spanned(vectors[list(each)])) == count), key=merit)
        return cls(vectors @ np.linalg.pinv(vectors[list(basis)]), basis, False)

    @property
    def moduli(self) -> int:
        return self.mixing.shape[1] if self.is_series else 1

    def modulus_of(self, scan: int) -> int:
        return self.held + scan if self.is_series else 0


def spanned(vectors: Array) -> Array:
    """Orthonormal rows: the directions along which these Bragg vectors show the displacement."""
    _, values, rows = np.linalg.svd(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    return rows[: int(np.sum(values > INDEPENDENT))]
