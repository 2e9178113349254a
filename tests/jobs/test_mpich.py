"""Whole jobs under MPICH, and checkpoints moved between it and Open MPI. `make test-mpich` runs these."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.commands import environment, in_process, launcher
from tests.support.jobs import manifest, recorded_run, resumable_solve, score, summary
from tests.support.slurm import wait_for

LIBRARIES = ("MPICH", "Open MPI")

pytestmark = [pytest.mark.skipif("not config.option.mpich", reason="needs --mpich"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def commands(pytestconfig):
    """`speden` on two ranks, by MPI library."""
    mpich = Path(pytestconfig.option.mpich) / "bin"
    return {
        "MPICH": [mpich / "mpirun", "-n", "2", mpich / "python", "-m", "speden_hpc"],
        "Open MPI": [*launcher(2), sys.executable, "-m", "speden_hpc"],
    }


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    return recorded_run(tmp_path_factory.mktemp("shots"))


@pytest.fixture(scope="module")
def solve(shots):
    return resumable_solve(shots)


@pytest.fixture(scope="module")
def undisturbed(solve, shots, tmp_path_factory):
    """The score of one process."""
    folder = tmp_path_factory.mktemp("undisturbed")
    in_process(*solve, "--out", folder)
    return score(folder, shots)


def run(*command):
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600, env=environment()
    )


@contextmanager
def in_mid_run(command, folder):
    """A running job, whose checkpoint holds volumes that both ranks wrote."""
    command = [*command, "--set", "checkpoint.seconds=0.05", "--out", folder]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment()) as job:
        try:
            wait_for(lambda: manifest(folder)["volumes"] or job.poll() is not None, "a checkpoint", 600)
            assert job.poll() is None, "the job ended by itself"
            yield job
        finally:
            job.terminate()


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@pytest.mark.parametrize("library", LIBRARIES)
def test_each_library_is_the_one_named_and_writes_through_parallel_hdf5(commands, library, tmp_path):
    doctor = run(*commands[library], "doctor", tmp_path)
    assert doctor.returncode == 0, doctor.stdout + doctor.stderr
    print(doctor.stdout)
    for fact in (f"MPI       {library} ", "2 ranks on 1 node", "can be written through MPI-IO"):
        assert fact in doctor.stdout


@pytest.mark.parametrize(("first", "second"), [LIBRARIES, LIBRARIES[::-1]])
def test_a_run_stopped_under_one_library_resumes_under_the_other(
    commands, solve, shots, undisturbed, first, second, tmp_path
):
    with in_mid_run([*commands[first], *solve], tmp_path) as job:
        job.send_signal(signal.SIGUSR1)
        assert job.wait(300) == 75
    assert manifest(tmp_path)["volumes"]
    resumed = run(*commands[second], *solve, "--out", tmp_path)
    assert (resumed.returncode, "damaged" in resumed.stderr) == (0, False), resumed.stderr
    assert ("resuming" in resumed.stdout, summary(tmp_path)["ranks"]) == (True, 2)
    fsc = score(tmp_path, shots)
    print(f"mean FSC {fsc:.4f} from {first} to {second}, and {undisturbed:.4f} undisturbed")
    assert fsc == pytest.approx(undisturbed, abs=0.005)


def test_bad_input_ends_mpich_with_2_and_one_message(commands, tmp_path):
    refused = run(*commands["MPICH"], "solve", "no such.cxi", "--size", "30", "--out", tmp_path)
    assert (refused.returncode, refused.stderr.count("error: ")) == (2, 1)


def test_a_killed_rank_ends_mpich(commands, solve, tmp_path):
    with in_mid_run([*commands["MPICH"], *solve], tmp_path) as job:
        (proxy,) = children(job.pid)
        os.kill(children(proxy)[-1], signal.SIGKILL)
        assert job.wait(30) != 0
