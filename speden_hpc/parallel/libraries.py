"""Which MPI and FFTW this process has. Nothing here starts MPI."""

import re
import shutil
import subprocess
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

ANSWER_SECONDS = 20
"""The longest wait for one of MPI's own commands, which may have to load from a slow shared disk."""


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
    answer = _output_of(path, "--version")
    if re.search(r"Open MPI|OpenRTE", answer):
        return path, True
    if re.search(r"HYDRA|Intel\(R\) MPI", answer):
        return path, False
    return path, None


def needs_pmix(library: str) -> bool:
    """Whether `library` is an Open MPI that is known to lack SLURM's older interfaces, PMI-1 and PMI-2."""
    if not library.startswith("Open MPI "):
        return False
    build = _output_of("ompi_info", "--parsable")
    is_this_library = f"ompi:version:full:{library.split()[-1]}" in build.split()
    return is_this_library and not re.search(r"^mca:pmix:(s1|s2|cray):", build, re.MULTILINE)


def _output_of(*command: str) -> str:
    """What a command prints, or nothing if it cannot be run."""
    try:
        answer = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=ANSWER_SECONDS, check=False
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return answer.stdout.decode(errors="replace")


def loaded_mpi_files(maps: Path = Path("/proc/self/maps")) -> list[str]:
    """The MPI libraries in this process. More than one means that two packages were built differently."""
    with suppress(OSError):
        return sorted(set(re.findall(r" (/.*/libmpi(?:ch)?\.so[\d.]*)$", maps.read_text(), re.MULTILINE)))
    return []
