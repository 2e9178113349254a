"""Start-up and shutdown: the team of all ranks, and a command run on it."""

import os
import signal
import sys
import time
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

from speden_hpc.base.errors import InputError
from speden_hpc.parallel import slurm
from speden_hpc.parallel.failure import Lifeline, exit_status, explain
from speden_hpc.parallel.launcher import Launch, is_first_task, launch
from speden_hpc.parallel.libraries import mpi_library, needs_pmix
from speden_hpc.parallel.team import Team
from speden_hpc.parallel.threads import allotted_threads

FIRST_COPY_SECONDS = 3
"""Copies that have no MPI wait so long, or the launcher kills the first before it has given the error."""


@cache
def world() -> Team:
    """All ranks of this job. A process that no launcher started is a team of one, and needs no MPI."""
    started = launch()
    if started is None and "mpi4py.MPI" not in sys.modules:
        return Team()
    prepare_for_mpi()
    without_pmix = started is not None and started.by_srun and "PMIX_RANK" not in os.environ
    if without_pmix:
        _keep_mpi_from_starting()  # until it is known to be able to: Open MPI would abort
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        if started is not None and started.size > 1:
            cause = str(error).strip().partition("\n")[0]
            raise _mismatch(started, f"mpi4py finds no MPI library ({cause})") from error
        return Team()
    if not MPI.Is_initialized():
        if started is None:
            return Team()
        if without_pmix and needs_pmix(mpi_library()):
            raise _mismatch(started, f"{mpi_library()} can join them only through PMIx")
        MPI.Init_thread()
    team = Team(MPI.COMM_WORLD)
    if started is not None and team.size < started.size:
        raise _mismatch(started, f"{mpi_library()} sees only {'one' if team.size == 1 else team.size}")
    if team.size > 1:
        _abort_on_uncaught_errors(team)
    return team


def run_on_all_ranks(command: Callable[[Team], None]) -> int:
    """Run `command` as the whole program and return its exit status, however any rank fails."""
    if launch() is None:
        _keep_mpi_from_starting()  # it is slow, and fails on many login nodes
    lifeline = None
    try:
        team = world()
        lifeline = Lifeline(team.comm) if team.size > 1 else None
        with allotted_threads(team):
            command(team)
    except (Exception, KeyboardInterrupt) as error:
        if lifeline is not None:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            return lifeline.fail(error)
        if not is_first_task():
            time.sleep(FIRST_COPY_SECONDS)
        elif not isinstance(error, BrokenPipeError):
            explain(error)
        return exit_status(error)
    return 0


def finalise() -> None:
    """End MPI, if it was started, for a process that leaves without Python's own shutdown."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.Finalize()


def prepare_for_mpi() -> None:
    """Call before anything imports mpi4py, as parallel h5py does, because that import starts MPI."""
    started = launch()
    if started is None:
        if slurm.number(os.environ, "SLURM_STEP_NUM_TASKS") > 1:
            _keep_mpi_from_starting()  # it would wait for the other tasks of the shell's own step
    elif started.by_srun:
        for name in slurm.variables_of_other_steps(os.environ):
            del os.environ[name]
    else:
        _skip_network_on_one_node()


def _keep_mpi_from_starting() -> None:
    if find_spec("mpi4py") is not None:
        import mpi4py

        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True  # if it is started after all


def _skip_network_on_one_node() -> None:
    """Open MPI spends half of its start-up probing for network cards, which one node does not need."""
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if ranks is not None and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        os.environ.setdefault("OMPI_MCA_pml", "ob1")


def _mismatch(started: Launch, finding: str) -> InputError:
    return InputError(
        f"the launcher started {started.size} tasks ({started.evidence}), but {finding},\n"
        "so these copies cannot see each other and would overwrite each other's output.\n"
        "Load the MPI that mpi4py uses and start with its own mpirun, or with srun --mpi=pmix or pmi2.\n"
        "`speden doctor`, run without a launcher, names that MPI."
    )


def _abort_on_uncaught_errors(team: Team) -> None:
    """In a script, a rank that dies of an exception would otherwise wait for the others for ever."""
    show = sys.excepthook

    def show_and_abort(*error: Any) -> None:
        show(*error)
        sys.stdout.flush()
        team.comm.Abort(exit_status(error[1]))

    sys.excepthook = show_and_abort
