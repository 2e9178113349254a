"""Whether `srun` started this process, or it only inherited the variables of a step.

The shell of `srun --pty` or `salloc` is itself a task, so every command typed there has a step's
variables, and `sbatch` copies them into a new job. They cannot tell the cases apart. SLURM also gives
`SLURM_TASK_PID`, the process that it started, and what kind of process that is can.
"""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

PROCESSES = Path("/proc")
FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""SLURM numbers the batch script and `salloc`'s shell from here up."""


@dataclass(frozen=True)
class Process:
    parent: int
    group: int
    has_terminal: bool
    command: str


def number(environment: Mapping[str, str], name: str) -> int:
    """The value of a variable that counts something, or 0."""
    value = environment.get(name, "")
    return int(value) if value.isdecimal() else 0


def has_step_variables(environment: Mapping[str, str]) -> bool:
    named = "SLURM_STEP_NUM_TASKS" in environment or "SLURM_STEP_ID" in environment
    return named or number(environment, "SLURM_PROCID") > 0


def is_task(environment: Mapping[str, str], processes: Path = PROCESSES) -> bool:
    """Whether this process, which has a step's variables, is one of its tasks or is run by a task's script.

    Only task 0 can have a terminal or be a batch script, so at most one task of a step is ever taken for
    a plain command.
    """
    if number(environment, "SLURM_PROCID") > 0:
        return True
    if number(environment, "SLURM_STEP_ID") >= FIRST_SPECIAL_STEP:
        return False
    own = _process(processes / "self")
    task = _process(processes / str(number(environment, "SLURM_TASK_PID")))
    if own is None:
        return True
    if task is None:  # a container may hide it
        return not own.has_terminal
    if _is_batch_script(task, processes):
        return False
    # An interactive shell gives each command a process group of its own, and a script does not.
    at_a_prompt = own.group != task.group or hasattr(sys, "ps1")
    return not (task.has_terminal and at_a_prompt)


def variables_of_other_steps(environment: Mapping[str, str]) -> list[str]:
    """Those that would lead MPI to the server of the shell from which this step was started.

    `srun` replaces only the variables of the MPI plugin that it uses.
    """
    if not has_step_variables(environment) or "SLURM_HET_SIZE" in environment:  # its parts share one server
        return []
    this_step = f"{environment.get('SLURM_JOB_ID')}.{environment.get('SLURM_STEP_ID')}"
    stale = []
    for name, pattern, family in (
        ("PMIX_NAMESPACE", r"slurm\.pmix\.(\d+\.\d+)", r"PMIX_(?!MCA_).*"),
        ("PMI_JOBID", r"(\d+\.\d+)", r"PMI_(FD|JOBID|RANK|SIZE)"),
    ):
        owner = re.fullmatch(pattern, environment.get(name, ""))
        if owner and owner[1] != this_step:
            stale += [variable for variable in environment if re.fullmatch(family, variable)]
    return stale


def _is_batch_script(task: Process, processes: Path) -> bool:
    """SLURM runs its own copy of the script, under a daemon that is named after the step."""
    if re.search(r"/job\d+/slurm_script\b", task.command):
        return True
    daemon = _process(processes / str(task.parent))  # for a script that has ended in `exec`
    return daemon is not None and re.match(r"slurmstepd: \[\S+\.batch\b", daemon.command) is not None


def _process(folder: Path) -> Process | None:
    try:
        status = (folder / "stat").read_text(errors="replace")
        command = (folder / "cmdline").read_text(errors="replace").replace("\0", " ")
        _, parent, group, _, terminal, *_ = status.rpartition(")")[2].split()
        return Process(int(parent), int(group), int(terminal) != 0, command)
    except (OSError, ValueError):
        return None
