"""Compiling with Numba.

A kernel is a plain function under `compiled.compiled`. At its first call it is loaded from `cache`, or else
compiled for this processor and stored there. `simd` gives kernels short vectors.
"""
