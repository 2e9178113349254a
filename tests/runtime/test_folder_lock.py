import fcntl
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest

from speden_hpc.base.atomic_write import draft_of
from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.commands import simulate
from speden_hpc.parallel.team import Team
from speden_hpc.run import file_names
from speden_hpc.runtime import folder_lock
from speden_hpc.runtime.checkpoint import NEWEST, PREVIOUS, State, load_checkpoint, save_checkpoint
from speden_hpc.runtime.folder_lock import PREFIX, claimed
from tests.support.commands import environment

ALONE = Team()
HOLD = """
import sys
from pathlib import Path
from speden_hpc.parallel.team import Team
from speden_hpc.runtime import folder_lock
folder_lock.BEAT_SECONDS = 0.02
with folder_lock.claimed(Team(), Path(sys.argv[1])):
    print("claimed", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(folder_lock, "DYING_SECONDS", 0.1)
    monkeypatch.setattr(folder_lock, "BEAT_SECONDS", 0.1)


@contextmanager
def another_job(path, **extra):
    command = [sys.executable, "-c", HOLD, path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(**extra), text=True, **pipes) as job:
        assert job.stdout.readline() == "claimed\n"
        yield job


def move_to_another_node(path):
    (claim,) = path.glob(PREFIX + "*")
    claim.write_text(json.dumps(json.loads(claim.read_text()) | {"host": "node7", "kernel": "another"}))
    return claim


def assert_can_be_claimed(path):
    with claimed(ALONE, path):
        (claim,) = path.iterdir()
        assert json.loads(claim.read_text())["pid"] == os.getpid()
    assert not list(path.iterdir())


def test_a_second_job_is_refused_until_the_first_has_ended(tmp_path):
    with another_job(tmp_path) as job, pytest.raises(InputError, match=f"another job .process {job.pid} on"):
        assert_can_be_claimed(tmp_path)
    assert_can_be_claimed(tmp_path)


def test_a_killed_jobs_claim_and_drafts_are_cleared(tmp_path):
    with another_job(tmp_path) as job:
        (tmp_path / ".checkpoint.h5.part").write_text("half")
        job.kill()
    assert_can_be_claimed(tmp_path)


def test_a_living_job_on_another_node_is_known_by_its_beat(tmp_path):
    with another_job(tmp_path):
        move_to_another_node(tmp_path)
        with pytest.raises(InputError, match="on node7"):
            assert_can_be_claimed(tmp_path)


@pytest.mark.parametrize("silence", [folder_lock.SILENCE_SECONDS - 0.5, 3600])
def test_a_lost_nodes_claim_lapses(tmp_path, silence):
    with another_job(tmp_path) as job:
        job.kill()
    os.utime(move_to_another_node(tmp_path), 2 * (time.time() - silence,))
    assert_can_be_claimed(tmp_path)


def test_a_requeued_job_takes_over_from_its_earlier_self(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    with another_job(tmp_path, SLURM_RESTART_COUNT="0"):
        move_to_another_node(tmp_path)
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        assert_can_be_claimed(tmp_path)


def test_a_job_that_has_lost_its_claim_writes_no_checkpoint(tmp_path):
    with claimed(ALONE, tmp_path):
        next(tmp_path.glob(PREFIX + "*")).unlink()
        with pytest.raises(SpedenError, match="lost its claim"):
            save_checkpoint(ALONE, tmp_path, State({}))
    assert not list(tmp_path.iterdir())


def test_of_jobs_that_start_at_once_exactly_one_gets_the_folder(tmp_path):
    start, end, outcomes = threading.Barrier(6), threading.Barrier(6), []

    def job():
        start.wait()
        try:
            with claimed(ALONE, tmp_path):
                outcomes.append("won")
                end.wait(60)
        except InputError:
            outcomes.append("refused")
            end.wait(60)

    jobs = [threading.Thread(target=job) for _ in range(6)]
    for thread in jobs:
        thread.start()
    for thread in jobs:
        thread.join()
    assert sorted(outcomes) == 5 * ["refused"] + ["won"]


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "cause"), [("file", "it is a file"), ("file/below", "Not a directory")])
def test_a_folder_that_cannot_be_made_is_bad_input_on_every_rank(team, shared_path, name, cause):
    team.on_root((shared_path / "file").touch)
    with pytest.raises(InputError, match=cause), claimed(team, shared_path / name):
        pytest.fail("the work began")


@pytest.mark.mpi
def test_a_folder_that_some_ranks_cannot_see_is_found_before_the_work(team, shared_path):
    if team.size == 1:
        pytest.skip("needs several ranks")
    local = shared_path / f"disk of node {team.rank}"
    with pytest.raises(InputError, match="not every rank can see"), claimed(team, local):
        pytest.fail("the work began")


def test_checkpoints_need_no_file_locks(tmp_path):
    with claimed(ALONE, tmp_path):
        save_checkpoint(ALONE, tmp_path, State({"step": 1}))
        with (tmp_path / NEWEST).open() as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # HDF5's own attempt to lock would now fail
            assert load_checkpoint(ALONE, tmp_path).record == {"step": 1}
            save_checkpoint(ALONE, tmp_path, State({"step": 2}))
    assert load_checkpoint(ALONE, tmp_path).record == {"step": 2}


def test_the_drafts_of_every_output_are_cleared_and_other_programs_files_stay(tmp_path):
    outputs = (*file_names.RESULTS, file_names.RUN_FILE, *simulate.OUTPUTS, NEWEST, PREVIOUS)
    slabs = [
        ".result.cxi.0123abcd.part",
        "..checkpoint.h5.part.0123abcd.part",
        "..trial.h5.part.0123abcd.part",
    ]
    drafts = [draft_of(tmp_path / name).name for name in outputs]
    drafts += [name + lock for name in slabs for lock in ("", "-1234-56.lock", ".locktest.0")]
    others = {".run12.cxi.part", ".notes.part.txt", ".movie.0123abcd.part", ".density.mrc.part.bak"}
    for name in (*drafts, *others):
        (tmp_path / name).touch()
    with claimed(ALONE, tmp_path):
        pass
    assert {path.name for path in tmp_path.iterdir()} == others
