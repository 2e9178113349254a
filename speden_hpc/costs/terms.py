"""What every term of the cost offers, and their sum (Eq. 9)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.model.lattice import Density
from speden_hpc.model.values import as_reals


class Term(Protocol):
    def evaluate(self, density: Density, gradient: Density) -> float:
        """Add this term's gradient; return this rank's share of its cost. All ranks call it together."""


@dataclass(frozen=True)
class Total:
    terms: tuple[Term, ...]

    def evaluate(self, density: Density, gradient: Density) -> float:
        return sum(term.evaluate(density, gradient) for term in self.terms)


class Rescaled:
    """`term` as a function of y, where the density is `scale` · y: a diagonal preconditioner."""

    def __init__(self, term: Term, scale: Density) -> None:
        self._term = term
        self._scale = scale

    def evaluate(self, y: Density, gradient: Density) -> float:
        inner = np.zeros_like(gradient)
        cost = self._term.evaluate(self._scale * y, inner)
        gradient += np.multiply(inner, self._scale, out=inner)
        return cost


def local_dot(one: Array, other: Array) -> float:
    """Over this rank's part of two arrays, in double precision. Of two complex ones, the real part."""
    return _dot(as_reals(one.reshape(-1)), as_reals(other.reshape(-1)))


@compiled
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += np.float64(one[i]) * other[i]
    return total
