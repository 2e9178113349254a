"""Which MPI and FFTW this process has. Nothing here starts MPI."""

import re
import shutil
import subprocess
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path


def mpi_library() -> str:
    """The name and version of the library that mpi4py loads. Raises `ImportError` if there is none."""
    try:
        from mpi4py import MPI
    except (RuntimeError, OSError) as error:
        raise ImportError(str(error)) from error
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def fftw_precisions() -> set[str] | None:
    """Those of "single" and "double" that mpi4py-fft was built with, or None if it is not installed."""
    if find_spec("mpi4py_fft") is None:
        return None
    try:
        from mpi4py_fft import fftw
    except (RuntimeError, OSError, ValueError) as error:  # the last if it was built for another NumPy
        raise ImportError(str(error)) from error
    return {name for name, code in (("single", "F"), ("double", "D")) if fftw.fftlib.get(code) is not None}


def mpirun_on_path() -> tuple[str, bool | None] | None:
    """Where `mpirun` is, and whether it is Open MPI's: None if it does not say."""
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if path is None:
        return None
    with suppress(OSError, subprocess.SubprocessError):
        answer = subprocess.run(
            [path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=20, check=False
        )
        if re.search(rb"Open MPI|OpenRTE", answer.stdout):
            return path, True
        if re.search(rb"HYDRA|Intel\(R\) MPI", answer.stdout):
            return path, False
    return path, None


def loaded_mpi_files(maps: Path = Path("/proc/self/maps")) -> list[str]:
    """The MPI libraries in this process. More than one means that two packages were built differently."""
    with suppress(OSError):
        return sorted(set(re.findall(r" (/.*/libmpi(?:ch)?\.so[\d.]*)$", maps.read_text(), re.MULTILINE)))
    return []
