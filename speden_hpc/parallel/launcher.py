"""What the program that started this process says about the job. Nothing here loads MPI."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from speden_hpc.parallel import slurm

RANK_AND_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
)
RANK_ONLY = ("PMIX_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE", "JSM_NAMESPACE_RANK", "FLUX_TASK_RANK")
OTHER_PMI_LAUNCHERS = ("MPI_LOCALNRANKS", "FLUX_TASK_RANK")
"""MPICH's mpirun and Flux set `PMI_RANK`, as `srun` may. These variables show that it is theirs."""

MPIRUN_NAMES = ("mpirun", "mpiexec", "orterun", "prterun")
DEFAULT_COLUMNS = 80


@dataclass(frozen=True)
class Launch:
    """This process is task `rank` of at least `size`, as the environment variable `evidence` shows."""

    rank: int
    size: int
    evidence: str

    @property
    def by_srun(self) -> bool:
        return self.evidence.startswith("SLURM_")


def launch(environment: Mapping[str, str] = os.environ, processes: Path = slurm.PROCESSES) -> Launch | None:
    """How this process was launched, or None for a plain command, also one inside an allocation."""

    def told(rank_name: str, size_name: str = "") -> Launch:
        rank = slurm.number(environment, rank_name)
        size = slurm.number(environment, size_name)
        return Launch(rank, max(size, rank + 1), size_name if size else rank_name)

    # An mpirun inside an allocation has the last word: its ranks have the variables of SLURM too.
    for rank, size in RANK_AND_SIZE:
        if rank in environment or size in environment:
            return told(rank, size)
    in_step = slurm.has_step_variables(environment)
    has_pmi = "PMI_RANK" in environment or "PMI_SIZE" in environment
    if has_pmi and (not in_step or any(name in environment for name in OTHER_PMI_LAUNCHERS)):
        return told("PMI_RANK", "PMI_SIZE")
    if in_step:
        tasks = "SLURM_STEP_NUM_TASKS" if "SLURM_STEP_NUM_TASKS" in environment else "SLURM_NTASKS"
        step = told("SLURM_PROCID", tasks)
        return step if step.size > 1 and slurm.is_task(environment, processes) else None
    return next((told(rank) for rank in RANK_ONLY if rank in environment), None)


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
            return os.get_terminal_size(sys.stdout.fileno()).columns or DEFAULT_COLUMNS
        parent = Path(f"/proc/{os.getppid()}")
        output = os.readlink(parent / "fd/1")
        is_mpirun = (parent / "comm").read_text().startswith(MPIRUN_NAMES)
        if not is_mpirun or not output.startswith(("/dev/pts/", "/dev/tty")):
            return None
        handle = os.open(output, os.O_WRONLY | os.O_NOCTTY)
        try:
            return os.get_terminal_size(handle).columns or DEFAULT_COLUMNS
        finally:
            os.close(handle)
    except (OSError, ValueError):
        return None
