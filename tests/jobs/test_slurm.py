"""The templates in jobs/, and interactive shells, under a real SLURM. `make test-slurm` runs these."""

import json
import re
import shlex
import sys

import pytest

from tests.support.commands import speden
from tests.support.jobs import SPEDEN, output, recorded_run, score, submit
from tests.support.slurm import ENDED, running_cluster, wait_for

TWO_NODES = ("--nodes=2", "--ntasks-per-node=1")

pytestmark = [pytest.mark.skipif("not config.option.slurm", reason="needs --slurm"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def slurm():
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "my shots"
    made = speden("simulate", "chain:300:1", "--shots", 16, "--photons", 1e6, "--out", folder)
    assert made.returncode == 0, made.stderr
    return folder


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return recorded_run(tmp_path_factory.mktemp("data") / "my run")


def solve_of(shots):
    return [*shlex.split((shots / "solve.args").read_text()), "--out", "my result"]


@pytest.fixture
def arguments(shots):
    """With a search long enough that a signal finds the solver at work."""
    return [*shlex.split((shots / "solve.args").read_text()), "--set", "search.iterations=800"]


@pytest.fixture
def here(tmp_path, slurm):
    """The folder that jobs are submitted from."""
    folder = tmp_path / "my project"
    folder.mkdir()
    yield folder
    slurm.cancel_all()
    print(output(folder))


def wait_for_checkpoint(slurm, job, folder):
    wait_for(
        lambda: (folder / "checkpoint.h5").exists() or slurm.job(job)["JobState"] in ENDED, "a checkpoint"
    )


def warn(slurm, job):
    """Send what SLURM sends before the time limit."""
    slurm.run("scancel", "--batch", "--signal=USR1", job)


def hurry(slurm, job):
    """SLURM holds a requeued job for two minutes."""
    assert slurm.wait_for_state(job, (*ENDED, "PENDING"))["JobState"] == "PENDING"
    slurm.run("scontrol", "update", f"JobId={job}", "StartTime=now+2")


def assert_ends(slurm, job, state, status, restarts=0):
    fields = slurm.wait_for_state(job)
    assert (fields["JobState"], fields["ExitCode"], fields["Restarts"]) == (
        state,
        f"{status}:0",
        str(restarts),
    )


def assert_solved(folder, shots, ranks):
    assert json.loads((folder / "summary.json").read_text())["ranks"] == ranks
    assert score(folder, shots) > 0.9


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_one_node_ends_with_75_when_warned_and_finishes_when_submitted_again(
    slurm, here, shots, arguments, launcher
):
    words = [*arguments, "--out", "my result"]
    job = submit(slurm, here, "one_node.sbatch", ["--ntasks-per-node=2"], words, launcher)
    wait_for_checkpoint(slurm, job, here / "my result")
    warn(slurm, job)
    assert_ends(slurm, job, "FAILED", 75)
    assert output(here).count("stopped on a signal") == 1
    job = submit(slurm, here, "one_node.sbatch", ["--ntasks-per-node=2"], words, launcher)
    assert_ends(slurm, job, "COMPLETED", 0)
    assert_solved(here / "my result", shots, ranks=2)


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_many_nodes_is_warned_requeues_itself_and_finishes(slurm, here, recorded, launcher):
    job = submit(slurm, here, "many_nodes.sbatch", TWO_NODES, solve_of(recorded), launcher)
    wait_for_checkpoint(slurm, job, here / "my result")
    warn(slurm, job)
    hurry(slurm, job)
    assert_ends(slurm, job, "COMPLETED", 0, restarts=1)
    assert output(here).count("stopped on a signal") == 1
    assert_solved(here / "my result", recorded, ranks=2)


def test_slurm_itself_warns_a_job_whose_time_is_nearly_up(slurm, here, arguments):
    endless = [*arguments, "--set", "search.iterations=1000000"]
    job = submit(slurm, here, "one_node.sbatch", ["--ntasks-per-node=1", "--time=3"], endless)
    assert_ends(slurm, job, "FAILED", 75)


def test_many_nodes_finishes_after_a_node_is_lost(slurm, here, recorded):
    job = submit(slurm, here, "many_nodes.sbatch", TWO_NODES, solve_of(recorded))
    wait_for_checkpoint(slurm, job, here / "my result")
    slurm.run("scontrol", "update", "NodeName=two", "State=DOWN", "Reason=test")
    try:
        slurm.wait_for_state(job, (*ENDED, "PENDING"))
    finally:
        slurm.run("scontrol", "update", "NodeName=two", "State=RESUME")
    # A node that comes back still has the job, and is told to kill it. The new attempt has the same id.
    slurm.wait_until_idle()
    wait_for(lambda: not slurm.steps_of(job), "the first attempt to be gone")
    hurry(slurm, job)
    assert_ends(slurm, job, "COMPLETED", 0, restarts=1)
    assert_solved(here / "my result", recorded, ranks=2)


def test_a_cancelled_job_saves_its_state_and_stays_cancelled(slurm, here, arguments):
    job = submit(slurm, here, "many_nodes.sbatch", TWO_NODES, [*arguments, "--out", "my result"])
    wait_for_checkpoint(slurm, job, here / "my result")
    slurm.run("scancel", job)
    assert_ends(slurm, job, "CANCELLED", 75)


def test_bad_input_fails_with_2_and_is_not_requeued(slurm, here):
    job = submit(slurm, here, "many_nodes.sbatch", TWO_NODES, ["no such.cxi", "--size", "30"])
    assert_ends(slurm, job, "FAILED", 2)
    assert len(re.findall(r"(?m)^error: .*no such\.cxi", output(here))) == 1


def test_srun_without_an_mpi_plugin_is_refused_before_anything_is_written(slurm, here, arguments):
    job = submit(
        slurm, here, "many_nodes.sbatch", TWO_NODES, [*arguments, "--out", "result"], "srun --mpi=none"
    )
    assert_ends(slurm, job, "FAILED", 2)
    assert output(here).count("cannot see each other") == 1
    assert not (here / "result").exists()


def test_an_array_finds_the_hits_of_recorded_runs_and_one_solve_sorts_their_two_classes(slurm, here):
    runs = ("--runs", 2, "--blanks", 0.3, "--background", 0.2, "--gain", 30, "--unoriented")
    shots = ("--shots", 1400, "--photons", 4000, "--resolution", 5, "--fluence-spread", 0.3)
    made = speden("simulate", "chain:150:1=0.6", "chain:150:1^70=0.4", *shots, *runs, "--out", here / "runs")
    assert made.returncode == 0, made.stderr
    first, second, *common = shlex.split((here / "runs/solve.args").read_text())
    (here / "list").write_text(f'"{first}"\n"{second}"\n')
    array = submit(slurm, here, "array.sbatch", ["--array=1-2"], ["--hits", "list", "my hits", *common])
    options = [*TWO_NODES, f"--dependency=afterok:{array}"]
    words = ["my hits/1.h5", "my hits/2.h5", *common, "--out", "my result"]
    assert_ends(slurm, submit(slurm, here, "many_nodes.sbatch", options, words), "COMPLETED", 0)
    for number in (1, 2):
        paths = here / f"my result/class-{number}/density.mrc", here / f"runs/truth-{number}.npz"
        assert json.loads(speden("compare", *paths, "--json").stdout)["mean_fsc"] > 0.9


def test_an_array_solves_each_line_and_requeues_only_the_task_that_was_warned(slurm, here, shots, arguments):
    data, *common = arguments
    (here / "my list").write_text(f'"{data}" --seed 1\n\n"{data}" --seed 2\n')
    array = submit(slurm, here, "array.sbatch", ["--array=1-2"], ["my list", "my results", *common])
    first, second = f"{array}_1", f"{array}_2"
    wait_for_checkpoint(slurm, second, here / "my results/2")  # the last task has the array's own id
    warn(slurm, second)
    hurry(slurm, second)
    assert_ends(slurm, first, "COMPLETED", 0)
    assert_ends(slurm, second, "COMPLETED", 0, restarts=1)
    for task in "12":
        assert f"seed = {task}" in (here / "my results" / task / "run.toml").read_text()
        assert_solved(here / "my results" / task, shots, ranks=1)


SHELLS = {
    "salloc": ["salloc", "--ntasks=2"],
    "srun --pty": ["srun", "--ntasks=2", "--pty", "bash"],
}


def typed(slurm, here, shell, *commands):
    """The exit status and the output of each command, typed in an interactive shell of two tasks."""
    lines = [
        f"{shlex.join(map(str, command))} >{index}.out 2>&1; echo $? >{index}.status"
        for index, command in enumerate(commands)
    ]
    print(slurm.type_into(SHELLS[shell], [*lines, "exit"], here))
    return [
        (int((here / f"{index}.status").read_text()), (here / f"{index}.out").read_text())
        for index in range(len(commands))
    ]


@pytest.mark.parametrize("shell", SHELLS)
def test_srun_in_an_interactive_shell_starts_one_job_of_two_ranks(slurm, here, shots, shell):
    srun = ["srun", "--overlap", "--ntasks=2"]
    solve = [SPEDEN, "solve", *shlex.split((shots / "solve.args").read_text()), "--out", "my result"]
    through_a_script = ["bash", "-c", '"$0" doctor; exit $?', SPEDEN]
    solved, (status, said) = typed(slurm, here, shell, [*srun, *solve], [*srun, *through_a_script])
    assert solved[0] == 0, solved[1]
    assert_solved(here / "my result", shots, ranks=2)
    assert (status, re.findall(r"Job +(\d) rank.*started by srun", said)) == (0, ["2"])


@pytest.mark.parametrize("shell", SHELLS)
def test_a_command_typed_in_an_interactive_shell_is_one_process(slurm, here, shell):
    script = [sys.executable, "-c", "from speden_hpc import solve; print('loaded')"]
    (status, said), from_python = typed(slurm, here, shell, [SPEDEN, "doctor"], script)
    assert (status, said.count("1 rank on 1 node"), "2 tasks, start it with srun" in said) == (0, 1, True)
    assert from_python == (0, "loaded\n")


@pytest.mark.parametrize("shell", SHELLS)
def test_a_job_submitted_from_an_interactive_shell_has_its_own_ranks(slurm, here, shell):
    (here / "job").write_text(
        f'#!/bin/bash\n"{SPEDEN}" doctor\nsrun "{SPEDEN}" doctor\nexec "{SPEDEN}" doctor\n'
    )
    ((status, _),) = typed(slurm, here, shell, ["sbatch", "--wait", "--ntasks=2", "job"])
    assert (status, re.findall(r"Job +(\d) rank", output(here))) == (0, ["1", "2", "1"])


@pytest.mark.parametrize("shell", SHELLS)
def test_copies_that_cannot_see_each_other_write_nothing_and_doctor_says_why(slurm, here, arguments, shell):
    srun = ["srun", "--overlap", "--ntasks=2", "--mpi=none", SPEDEN]
    for status, said in typed(slurm, here, shell, [*srun, "solve", *arguments], [*srun, "doctor"]):
        assert (status, said.count("cannot see each other"), "--mpi=pmix" in said) == (2, 1, True)
    assert not (here / "speden-out").exists()


def test_srun_with_a_terminal_starts_one_job_of_two_ranks(slurm, here):
    screen = slurm.type_into(["srun", "--ntasks=2", "--pty", SPEDEN, "doctor"], [], here)
    assert "2 ranks" in screen
