"""Whole jobs in which something goes wrong. Each must end, with one message and the right status."""

import signal
import subprocess
import sys

import pytest

from tests.support.commands import environment, launcher, speden

PROGRAM = """
import sys, time
from speden_hpc.base.errors import *
from speden_hpc.parallel.signals import catching_signals
from speden_hpc.parallel.world import run_on_all_ranks

def command(team):
{}

sys.exit(run_on_all_ranks(command))
"""


def job(ranks, *lines):
    program = PROGRAM.format("\n".join("    " + line for line in lines))
    return [*launcher(ranks), sys.executable, "-c", program]


def run(ranks, *lines):
    return subprocess.run(job(ranks, *lines), capture_output=True, text=True, timeout=120, env=environment())


@pytest.mark.parametrize(
    ("failing", "error", "status", "message"),
    [
        ("team.rank == 1", "InputError('frame 7 is corrupt.')", 2, "error: frame 7 is corrupt."),
        ("team.rank > 0", "MemoryError()", 1, "error: out of memory on rank"),
        ("True", "InputError('no such file.')", 2, "error: no such file."),
        ("True", "StoppedError('stopped on a signal.')", 75, "stopped on a signal."),
    ],
)
def test_an_error_ends_all_ranks_with_one_message(failing, error, status, message):
    result = run(3, f"if {failing}: raise {error}", "team.barrier()")
    assert (result.returncode, result.stderr.count(message)) == (status, 1)
    assert "Traceback" not in result.stderr


def test_a_fault_in_the_program_gives_one_traceback_from_the_rank_that_had_it():
    result = run(2, "with team.together():", "    1 / (1 - team.rank)")
    assert (result.returncode, result.stderr.count("Traceback")) == (1, 1)
    assert "unexpected ZeroDivisionError on rank 1" in result.stderr


def test_a_script_that_dies_on_one_rank_does_not_hang():
    script = "from speden_hpc.parallel.world import world; team = world(); 1 / team.rank; team.barrier()"
    command = [*launcher(2), sys.executable, "-c", script]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment())
    assert (result.returncode, result.stderr.count("ZeroDivisionError")) == (1, 1)


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGTERM), (1, signal.SIGUSR1), (2, signal.SIGUSR1)])
def test_a_signal_to_the_launcher_comes_back_as_status_75(ranks, number):
    command = job(
        ranks,
        "with catching_signals() as stop:",
        "    team.barrier()",
        "    team.on_root(lambda: print('ready', flush=True))",
        "    while not team.any(stop.requested): time.sleep(0.01)",
        "raise StoppedError('by a signal.')",
    )
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(number)
        assert process.wait(120) == 75


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_wrong_flag_is_one_message_and_status_2(ranks):
    result = speden("doctor", "--no-such-flag", ranks=ranks)
    assert (result.returncode, result.stderr.count("error: unrecognized arguments")) == (2, 1)


def test_a_launcher_that_mpi_does_not_know_is_refused_before_any_work():
    result = speden("doctor", MV2_COMM_WORLD_RANK="0", MV2_COMM_WORLD_SIZE="4")
    assert (result.returncode, result.stdout) == (2, "")
    assert "the launcher started 4 tasks (MV2_COMM_WORLD_SIZE)" in result.stderr
    assert "sees only one" in result.stderr


def test_several_tasks_with_no_mpi_library_are_refused(tmp_path):
    result = speden("doctor", PMI_RANK="0", PMI_SIZE="2", MPI4PY_LIBMPI=str(tmp_path / "libmpi.so"))
    assert result.returncode == 2
    assert "mpi4py finds no MPI library" in result.stderr
