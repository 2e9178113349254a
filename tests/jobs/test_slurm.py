"""The templates in jobs/, with the real solver, under a real SLURM. `make test-slurm` runs these."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.support.commands import speden
from tests.support.slurm import ENDED, running_cluster, wait_for

JOBS = Path(__file__).parents[2] / "jobs"
SPEDEN = Path(sys.executable).with_name("speden")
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


def submit(slurm, here, template, options, words, launcher="srun"):
    """Copy a template, edit its site's block as a user would, and queue it."""
    text = (JOBS / template).read_text()
    if launcher != "srun":
        text = re.sub(r"(?m)^launcher=.*", f"launcher=({launcher})", text)
    (here / template).write_text(text)
    return slurm.run("sbatch", "--parsable", *options, template, *words, cwd=here, SPEDEN=str(SPEDEN))


def output(here):
    return "".join(path.read_text() for path in sorted(here.glob("slurm-*.out")))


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
    compared = speden("compare", folder / "density.mrc", shots / "truth.npz", "--json")
    assert json.loads(compared.stdout)["mean_fsc"] > 0.9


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
def test_many_nodes_is_warned_requeues_itself_and_finishes(slurm, here, shots, arguments, launcher):
    job = submit(slurm, here, "many_nodes.sbatch", TWO_NODES, [*arguments, "--out", "my result"], launcher)
    wait_for_checkpoint(slurm, job, here / "my result")
    warn(slurm, job)
    hurry(slurm, job)
    assert_ends(slurm, job, "COMPLETED", 0, restarts=1)
    assert output(here).count("stopped on a signal") == 1
    assert_solved(here / "my result", shots, ranks=2)


def test_slurm_itself_warns_a_job_whose_time_is_nearly_up(slurm, here, arguments):
    endless = [*arguments, "--set", "search.iterations=1000000"]
    job = submit(slurm, here, "one_node.sbatch", ["--ntasks-per-node=1", "--time=3"], endless)
    assert_ends(slurm, job, "FAILED", 75)


def test_many_nodes_finishes_after_a_node_is_lost(slurm, here, shots, arguments):
    job = submit(slurm, here, "many_nodes.sbatch", TWO_NODES, [*arguments, "--out", "my result"])
    wait_for_checkpoint(slurm, job, here / "my result")
    slurm.run("scontrol", "update", "NodeName=two", "State=DOWN", "Reason=test")
    try:
        hurry(slurm, job)
    finally:
        slurm.run("scontrol", "update", "NodeName=two", "State=RESUME")
    assert_ends(slurm, job, "COMPLETED", 0, restarts=1)
    assert_solved(here / "my result", shots, ranks=2)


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
    assert slurm.wait_for_state(job)["JobState"] == "FAILED"
    assert not (here / "result").exists()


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
