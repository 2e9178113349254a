"""Import Matplotlib quietly, whatever the user's home folder and environment hold."""

import contextlib
import importlib
import logging
import os
import sys
from types import ModuleType


def load_matplotlib(part: str = "") -> ModuleType:
    """Import Matplotlib, and its module `part` if one is named; return the package.

    Without a writable home, as on many compute nodes, Matplotlib keeps its font list in a temporary folder
    and logs advice on that. It also logs the faults of a user's matplotlibrc, which the pages do not use.
    """
    log = logging.getLogger("matplotlib")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        package = _import_with_any_backend()
        if part:
            importlib.import_module(f"matplotlib.{part}")
    finally:
        log.setLevel(level)
    return package


def _import_with_any_backend() -> ModuleType:
    """An MPLBACKEND that is not installed here, such as a notebook's, would make the import fail."""
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return importlib.import_module("matplotlib")
    backend = os.environ.pop("MPLBACKEND")
    try:
        package = importlib.import_module("matplotlib")
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        package.rcParams["backend"] = backend
    return package
