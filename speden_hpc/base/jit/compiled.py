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
    if hasattr(kernel, "_cache"):  # a private name, which a later Numba may not have
        kernel._cache = KernelCache(function, kernel._cache)
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which the compiler writes out wherever it is called."""
    return numba.njit(fastmath=FAST_MATH, error_model="numpy", forceinline=True)(function)


def cache_fault() -> str | None:
    """Why this Numba cannot keep kernels between runs, or None. A small kernel is stored and loaded."""
    for _ in range(2):
        kernel = compiled(_trial_kernel)
        kernel(1)
        cache = getattr(kernel, "_cache", None)
        if not isinstance(cache, KernelCache):
            return "its dispatcher has no _cache"
        if cache.fault is not None:
            return f"{type(cache.fault).__name__}: {cache.fault}"
    return None


def _trial_kernel(value: int) -> int:
    return value + 1
