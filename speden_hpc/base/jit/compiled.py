"""The one way a function is compiled."""

from collections.abc import Callable
from typing import Any

import numba

from speden_hpc.base.jit.cache import KernelCache

# Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning.
FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, for this processor, and keep the result between runs."""
    kernel: Any = numba.njit(fastmath=FAST_MATH, error_model="numpy", nogil=True)(function)
    kernel._cache = KernelCache(function)
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which the compiler writes out wherever it is called."""
    return numba.njit(fastmath=FAST_MATH, error_model="numpy", forceinline=True)(function)
