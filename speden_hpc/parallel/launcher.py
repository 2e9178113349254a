"""What the program that started this process says about the job. Nothing here loads MPI."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

RANK_AND_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
)
RANK_ONLY = ("PMIX_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE", "JSM_NAMESPACE_RANK", "FLUX_TASK_RANK")
FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""SLURM numbers the batch script and `salloc`'s shell from here up."""

MPIRUN_NAMES = ("mpirun", "mpiexec", "orterun", "prterun")


@dataclass(frozen=True)
class Launch:
    """This process is task `rank` of at least `size`, as the environment variable `evidence` shows."""

    rank: int
    size: int
    evidence: str


def launch(environment: Mapping[str, str] = os.environ) -> Launch | None:
    """How this process was launched, or None for a plain command, also one inside an allocation."""

    def number(name: str, default: int = 0) -> int:
        value = environment.get(name, "")
        return int(value) if value.isdecimal() else default

    def told(rank: str, size: str) -> Launch:
        evidence = size if number(size) else rank
        return Launch(number(rank), max(number(size), number(rank) + 1), evidence)

    # `srun --pty bash` hands its variables to every command typed there, though it started none of them.
    typed = "SLURM_PTY_PORT" in environment or number("SLURM_STEP_ID") >= FIRST_SPECIAL_STEP
    for rank, size in RANK_AND_SIZE:
        inherited = typed and size == "PMI_SIZE" and "MPI_LOCALNRANKS" not in environment
        if (rank in environment or size in environment) and not inherited:
            return told(rank, size)
    if typed:
        return None
    if "SLURM_STEP_NUM_TASKS" in environment or "SLURM_STEP_ID" in environment or number("SLURM_PROCID"):
        tasks = "SLURM_STEP_NUM_TASKS" if "SLURM_STEP_NUM_TASKS" in environment else "SLURM_NTASKS"
        step = told("SLURM_PROCID", tasks)
        return step if step.size > 1 else None
    return next((told(rank, "") for rank in RANK_ONLY if rank in environment), None)


def is_first_task() -> bool:
    """Whether this is the process that speaks, before MPI has started or where it cannot."""
    started = launch()
    return started is None or started.rank == 0


def terminal_width() -> int | None:
    """The width of the terminal that shows standard output, or None if it goes to a file or a pipe.

    `mpirun` gives each rank a terminal of its own even in a batch job, so its own output is asked.
    """
    try:
        if not sys.stdout.isatty():
            return None
        if launch() is None:
            return os.get_terminal_size(sys.stdout.fileno()).columns or 80
        parent = Path(f"/proc/{os.getppid()}")
        output = os.readlink(parent / "fd/1")
        is_mpirun = (parent / "comm").read_text().startswith(MPIRUN_NAMES)
        if not is_mpirun or not output.startswith(("/dev/pts/", "/dev/tty")):
            return None
        handle = os.open(output, os.O_WRONLY | os.O_NOCTTY)
        try:
            return os.get_terminal_size(handle).columns or 80
        finally:
            os.close(handle)
    except (OSError, ValueError):
        return None
