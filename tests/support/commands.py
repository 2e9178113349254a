"""Running `speden` as a user would."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from speden_hpc.cli.main import module_of, parse
from speden_hpc.parallel.team import Team

SHARED = Path(__file__).resolve().parents[3] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference data are not beside the checkout"
)

LAUNCHER_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_", "HDF5_USE_FILE_LOCKING")


def environment(**extra):
    """This process's environment, less what MPI and SPEDEN put there, so that a child starts afresh."""
    clean = {key: value for key, value in os.environ.items() if not key.startswith(LAUNCHER_VARIABLES)}
    return (
        clean
        | {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_odls_base_sigkill_timeout": "0",  # or mpirun sleeps for a second after each failed job
        }
        | extra
    )


def launcher(ranks):
    return [] if ranks == 1 else ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]


def speden(*words, ranks=1, timeout=240, cwd=None, **extra):
    command = [*launcher(ranks), sys.executable, "-m", "speden_hpc", *map(str, words)]
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=environment(**extra),
        check=False,
    )


def in_process(*words):
    """What a command prints. It saves the second that a new process takes; a failure is raised."""
    arguments = parse(list(map(str, words)))
    with redirect_stdout(io.StringIO()) as printed:
        module_of(arguments.command).run(arguments, Team())
    return printed.getvalue()
