"""The Python interface: `solve` in one call, or a `Run` step by step. docs/python.md has examples."""

from speden_hpc.api.one_call import Frames, Result, solve
from speden_hpc.api.steps import Run

__all__ = ["Frames", "Result", "Run", "solve"]
