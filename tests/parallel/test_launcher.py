"""The variables and processes here are those that SLURM 22.05 gives; `make test-slurm` has the real ones."""

import subprocess
import sys

import pytest

from speden_hpc.parallel import libraries, slurm
from speden_hpc.parallel.launcher import launch
from tests.support.commands import environment

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0", "SLURM_TASK_PID": "20"}
STEP = ALLOCATION | {"SLURM_STEP_ID": "1", "SLURM_STEP_NUM_TASKS": "4"}
PTY = STEP | {"SLURM_PTY_PORT": "40000"}
PMIX = {"PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0", "PMIX_SERVER_URI4": "x", "PMIX_MCA_gds": "hash"}
PMI2 = {"PMI_JOBID": "7.0", "PMI_RANK": "0", "PMI_SIZE": "2", "PMI_FD": "10"}
OPEN_MPI = {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "8"}
HYDRA = {"PMI_RANK": "1", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}

# By process: its parent, its group, its terminal and its command. The task is 20.
TERMINAL = 34817
LAUNCHED = {"20": (10, 20, 0, "speden"), "self": (10, 20, 0, "speden")}
WRAPPED = {"20": (10, 20, 0, "bash wrapper.sh"), "self": (21, 21, 0, "speden")}
ON_A_TERMINAL = {"20": (10, 20, TERMINAL, "bash wrapper.sh"), "self": (20, 20, TERMINAL, "speden")}
TYPED = {"20": (10, 20, TERMINAL, "bash"), "self": (20, 30, TERMINAL, "speden")}
DETACHED = TYPED | {"self": (1, 30, 0, "speden")}
BATCH = {"20": (10, 20, 0, "/bin/sh /var/spool/job00008/slurm_script"), "self": (20, 20, 0, "speden")}
BATCH_EXEC = LAUNCHED | {"10": (1, 10, 0, "slurmstepd: [8.batch]")}


def found(folder, variables, processes):
    for name, (parent, group, terminal, command) in processes.items():
        (folder / name).mkdir()
        (folder / name / "stat").write_text(f"1 (a) b) S {parent} {group} {group} {terminal} -1 0 0\n")
        (folder / name / "cmdline").write_text(command + "\0")
    started = launch(variables, folder)
    return started and (started.rank, started.size)


@pytest.mark.parametrize(
    ("variables", "processes"),
    [
        pytest.param({}, {}, id="outside SLURM"),
        pytest.param(ALLOCATION, BATCH, id="in a batch script"),
        pytest.param(STEP | {"SLURM_STEP_NUM_TASKS": "1"}, LAUNCHED, id="srun -n 1"),
        pytest.param(PTY | {"SLURM_STEP_ID": "4294967290"}, TYPED, id="after salloc"),
        pytest.param(PTY | PMIX, TYPED, id="after srun --pty"),
        pytest.param(PTY | PMI2, TYPED, id="after srun --pty --mpi=pmi2"),
        pytest.param(PTY, DETACHED, id="detached from that shell"),
        pytest.param(PTY, {"self": TYPED["self"]}, id="in a container in that shell"),
        pytest.param(PTY | PMIX, BATCH, id="in a batch script submitted from that shell"),
        pytest.param(PTY | PMI2, BATCH_EXEC, id="by exec in such a script"),
    ],
)
def test_a_plain_command_is_not_taken_for_a_task(tmp_path, variables, processes):
    assert found(tmp_path, variables, processes) is None


@pytest.mark.parametrize(
    ("variables", "processes", "rank_and_size"),
    [
        pytest.param(STEP, LAUNCHED, (0, 4), id="srun"),
        pytest.param(STEP, {}, (0, 4), id="srun with no /proc"),
        pytest.param(PTY, LAUNCHED, (0, 4), id="srun from an interactive shell"),
        pytest.param(PTY, WRAPPED, (0, 4), id="the same through a script"),
        pytest.param(PTY, {"self": LAUNCHED["self"]}, (0, 4), id="the same in a container"),
        pytest.param(PTY, ON_A_TERMINAL, (0, 4), id="srun --pty speden"),
        pytest.param(PTY | PMI2 | {"SLURM_PROCID": "3"}, LAUNCHED, (3, 4), id="with the shell's PMI_RANK"),
        pytest.param(PTY | OPEN_MPI, TYPED, (5, 8), id="Open MPI in an interactive shell"),
        pytest.param(PTY | HYDRA, TYPED, (1, 2), id="MPICH in an interactive shell"),
        pytest.param({"PMI_RANK": "1", "PMI_SIZE": "2"}, {}, (1, 2), id="PMI"),
        pytest.param({"PMIX_RANK": "2"}, {}, (2, 3), id="a rank and no size"),
    ],
)
def test_a_launched_task_knows_its_rank_and_size(tmp_path, variables, processes, rank_and_size):
    assert found(tmp_path, variables, processes) == rank_and_size


def test_pythons_own_prompt_is_no_task(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    assert found(tmp_path, PTY, ON_A_TERMINAL) is None


def test_only_the_mpi_variables_of_another_step_are_stale():
    stale = slurm.variables_of_other_steps(STEP | PMIX | PMI2)
    assert set(stale) == {*PMIX, *PMI2} - {"PMIX_MCA_gds"}
    assert slurm.variables_of_other_steps(STEP | PMIX | PMI2 | {"SLURM_STEP_ID": "0"}) == []
    assert slurm.variables_of_other_steps(STEP | PMIX | {"SLURM_HET_SIZE": "2"}) == []


@pytest.mark.parametrize(
    ("library", "component", "needed"),
    [
        ("Open MPI 4.1.4", "ext3x", True),
        ("Open MPI 4.1.4", "s2", False),
        ("Open MPI 4.0.0", "ext3x", False),  # this ompi_info is another's
        ("MPICH 4.1.4", "ext3x", False),
    ],
)
def test_open_mpi_needs_pmix_unless_it_was_built_with_pmi(tmp_path, monkeypatch, library, component, needed):
    script = f"#!/bin/sh\necho ompi:version:full:4.1.4\necho mca:pmix:{component}:version:4.1.4\n"
    (tmp_path / "ompi_info").write_text(script)
    (tmp_path / "ompi_info").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert libraries.needs_pmix(library) == needed


def test_copies_from_an_interactive_shell_that_cannot_see_each_other_write_nothing(tmp_path):
    task = ["bash", "-c", 'SLURM_TASK_PID=$$ exec "$@"', "bash", sys.executable, "-m", "speden_hpc"]
    result = subprocess.run(
        [*task, "solve", "shots.cxi", "--size", "30"],
        cwd=tmp_path,
        env=environment(**PTY),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "started 4 tasks (SLURM_STEP_NUM_TASKS)" in result.stderr
    assert "cannot see each other" in result.stderr
