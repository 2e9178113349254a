"""The shell logic of the templates, with scripts in place of SLURM's commands."""

import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.commands import environment

JOBS = Path(__file__).parents[2] / "jobs"
ECHO = 'while [ "$1" != solve ] && [ "$1" != hits ]; do shift; done; printf "<%s>" "$@"'
SAVE_ON_WARNING = 'trap "sleep 0.2; exit 75" USR1; echo ready; while :; do sleep 0.05; done'
DIE_ON_WARNING = "echo ready; exec sleep 100"


def start(folder, template, srun, *words, **variables):
    for name, text in ("srun", srun), ("scontrol", 'echo scontrol "$@"'):
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    variables = environment(SLURM_JOB_ID="41", **variables)
    variables["PATH"] = f"{folder}:{variables['PATH']}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(["bash", JOBS / template, *words], cwd=folder, env=variables, text=True, **pipes)


def finish(process):
    return process.communicate(timeout=60)[0], process.returncode


@pytest.mark.parametrize("template", ["one_node.sbatch", "many_nodes.sbatch"])
@pytest.mark.parametrize("status", [0, 1, 2, 75, 137])
def test_arguments_and_status_pass_unchanged_and_only_a_warning_requeues(tmp_path, template, status):
    job = start(tmp_path, template, f"{ECHO}; exit {status}", "my shots.cxi", "--out", "a*")
    assert finish(job) == ("<solve><--resume><my shots.cxi><--out><a*>", status)


def test_raw_hits_are_oriented_afresh(tmp_path):
    job = start(tmp_path, "raw_hits.sbatch", f"{ECHO}; exit 2", "my hits.cxi", "--out", "a*")
    assert finish(job) == ("<solve><--resume><--orientations><find><my hits.cxi><--out><a*>", 2)


@pytest.mark.parametrize("template", ["many_nodes.sbatch", "raw_hits.sbatch"])
@pytest.mark.parametrize("srun", [SAVE_ON_WARNING, DIE_ON_WARNING], ids=["running", "starting"])
@pytest.mark.parametrize(("restarts", "requeued"), [("19", True), ("20", False)])
def test_a_warned_job_requeues_itself_a_limited_number_of_times(tmp_path, template, srun, restarts, requeued):
    job = start(tmp_path, template, srun, SLURM_RESTART_COUNT=restarts)
    assert job.stdout.readline() == "ready\n"
    job.send_signal(signal.SIGUSR1)
    said, status = finish(job)
    assert (status, "scontrol requeue 41" in said) == (75, requeued)


def test_an_array_task_requeues_itself_and_not_the_whole_array(tmp_path):
    (tmp_path / "list").write_text("a.npy\nb.npy\n")
    array = {"SLURM_ARRAY_JOB_ID": "41", "SLURM_ARRAY_TASK_ID": "2"}
    job = start(tmp_path, "array.sbatch", SAVE_ON_WARNING, "list", "results", **array)
    assert [job.stdout.readline(), job.stdout.readline()] == ["Task 2: b.npy\n", "ready\n"]
    job.send_signal(signal.SIGUSR1)
    assert finish(job)[0].endswith("scontrol requeue 41_2\n")


def test_an_array_finds_the_hits_of_each_run_and_keeps_those_that_are_there(tmp_path):
    (tmp_path / "list").write_text("a.cxi\n'b c.cxi'\n")

    def task(*more):
        return finish(
            start(tmp_path, "array.sbatch", ECHO, "--hits", "list", "my hits", *more, SLURM_ARRAY_TASK_ID="2")
        )

    assert task() == ("Task 2: 'b c.cxi'\n<hits><--resume><--out><my hits/2.h5><b c.cxi>", 0)
    (tmp_path / "my hits/2.h5").touch()
    assert "is kept" in task()[0] and "<hits>" not in task()[0]
    assert "<hits><--resume><--overwrite>" in task("--overwrite")[0]


def test_a_terminated_job_lets_the_solver_save_and_is_not_requeued(tmp_path):
    job = start(tmp_path, "many_nodes.sbatch", SAVE_ON_WARNING)
    assert job.stdout.readline() == "ready\n"
    job.terminate()
    assert finish(job) == ("", 75)


@pytest.mark.parametrize(
    ("task", "words"), [("1", "<a b.npy><--seed><3>"), ("2", "<$(date)><*><it's.npy>"), ("3", "<last.npy>")]
)
def test_an_array_task_takes_its_line_as_text_even_from_a_windows_editor(tmp_path, task, words):
    lines = ["# patterns", "'a b.npy'  --seed 3", " ", '$(date) * "it\'s.npy"', "last.npy"]
    (tmp_path / "my list").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    job = start(
        tmp_path, "array.sbatch", ECHO, "my list", "my results", "--size", "9", SLURM_ARRAY_TASK_ID=task
    )
    said, status = finish(job)
    assert (said.splitlines()[-1], status) == (
        f"<solve><--resume><--size><9><--out><my results/{task}>{words}",
        0,
    )


@pytest.mark.parametrize(
    ("name", "task", "message"),
    [
        ("list", "", "submit as: sbatch --array=1-N"),
        ("list", "0", "submit as: sbatch --array=1-N"),
        ("list", "2", "a quote is not closed"),
        ("list", "3", "list has 2 lines, so there is no task 3"),
        ("absent", "1", "cannot read the list absent"),
    ],
)
def test_an_array_task_without_a_usable_line_says_why(tmp_path, name, task, message):
    (tmp_path / "list").write_text("a.npy\n'b.npy\n")
    said, status = finish(start(tmp_path, "array.sbatch", ECHO, name, "results", SLURM_ARRAY_TASK_ID=task))
    assert (status, message in said) == (2, True)


@pytest.mark.parametrize("template", sorted(path.name for path in JOBS.glob("*.sbatch")))
@pytest.mark.parametrize(("shell", "binding"), [({}, "cores"), ({"SLURM_STEP_ID": "0"}, "none")])
def test_a_binding_is_kept_unless_it_is_that_of_an_interactive_shell(tmp_path, template, shell, binding):
    (tmp_path / "list").write_text("a.npy\n")
    variables = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_CPU_BIND": "cores"} | shell
    job = start(tmp_path, template, 'echo "${SLURM_CPU_BIND:-none}"', "list", "results", **variables)
    assert finish(job)[0].splitlines()[-1] == binding
