"""SPEDEN: the electron density of a single particle from its diffraction shots.

The names in `__all__` are the public interface. Everything else in the package may change.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from speden_hpc.base.errors import InputError, SpedenError, StoppedError

if TYPE_CHECKING:
    from speden_hpc.api import Frames, Result, Run, solve

# Many cluster file systems have no locks, and HDF5 reads a virtual source that it cannot lock as zeros.
# It looks at this once, as it loads.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

__version__ = "1.0.0"
__all__ = ["Frames", "InputError", "Result", "Run", "SpedenError", "StoppedError", "__version__", "solve"]


def __getattr__(name: str) -> Any:
    """Load the solver only when it is asked for, so that `speden --help` does not."""
    if name in __all__:
        import_module("speden_hpc.parallel.world").prepare_for_mpi()
        return getattr(import_module("speden_hpc.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
