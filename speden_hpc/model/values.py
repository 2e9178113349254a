"""The values that a density may take, and what follows from them."""

from typing import Any, Literal

import numpy as np

from speden_hpc.base.arrays import Array

DensityKind = Literal["positive", "real", "complex"]


def obeys_friedel(kind: DensityKind) -> bool:
    """Whether F(−s) is the conjugate of F(s), so that half of reciprocal space says all."""
    return kind != "complex"


def value_type(kind: DensityKind, precision: Any) -> np.dtype:
    return np.dtype(precision) if obeys_friedel(kind) else np.result_type(precision, np.complex64)


def nearest_allowed(kind: DensityKind, density: Array) -> Array:
    return np.maximum(density, 0) if kind == "positive" else density


def open_phase(kind: DensityKind, total: complex) -> complex:
    """Of the overall factors that no intensity shows, the one nearest in phase to `total`."""
    if kind == "positive" or not abs(total) > 0:
        return 1.0
    if kind == "real":
        return -1.0 if total.real < 0 else 1.0
    return complex(total / abs(total))


def widest_bounds(kind: DensityKind, like: Array) -> tuple[Array, Array]:
    """The lower and the upper one, at each site of `like`."""
    lower, upper = np.empty_like(like), np.empty_like(like)
    as_reals(lower).fill(0 if kind == "positive" else -np.inf)
    as_reals(upper).fill(np.inf)
    return lower, upper


def as_reals(values: Array) -> Array:
    """A view in which each complex number is two real ones along the last axis."""
    return values.view(values.real.dtype) if values.dtype.kind == "c" else values
