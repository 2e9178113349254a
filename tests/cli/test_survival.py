"""Whole solves that are killed and resumed."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import mrcfile
import numpy as np
import pytest

from tests.support.commands import environment, launcher, speden
from tests.support.jobs import bright_shots, resumable_solve, score

EVERY_STEP = ("--set", "checkpoint.seconds=0.001")
DRAFTS = ".*checkpoint*.part"

pytestmark = [
    pytest.mark.whole_jobs,
    pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc"),
]


def succeed(*words, ranks=1):
    result = speden(*words, ranks=ranks)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    return bright_shots(tmp_path_factory.mktemp("shots"))


@pytest.fixture(scope="module")
def solve(shots):
    return resumable_solve(shots)


@pytest.fixture(scope="module")
def undisturbed(solve, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    succeed(*solve, "--out", folder, ranks=2)
    return folder


def edition(folder):
    with suppress(FileNotFoundError):
        return (folder / "checkpoint.h5").stat().st_mtime_ns
    return None


def kill_after(words, folder, ranks, checkpoints, seconds=0.0, while_writing=False):
    """Start a job, let it write some checkpoints, then send SIGKILL to all its processes."""
    command = [*launcher(ranks), sys.executable, "-m", "speden_hpc", *words, *EVERY_STEP, "--out", folder]
    job = subprocess.Popen(command, env=environment(), stdin=subprocess.DEVNULL)
    try:
        for _ in range(checkpoints):
            before = edition(folder)
            while edition(folder) in (before, None):
                assert job.poll() is None, "the job ended by itself"
                time.sleep(0.001)
        time.sleep(seconds)
        while while_writing and not any(folder.glob(DRAFTS)):
            assert job.poll() is None, "the job ended by itself"
    finally:
        with suppress(OSError):
            for rank in Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split():
                os.kill(int(rank), signal.SIGKILL)
        job.kill()
        job.wait()
    return any(folder.glob(DRAFTS))


@pytest.mark.timeout(900)
def test_a_run_killed_twenty_times_gives_the_same_map_bit_for_bit(solve, undisturbed, tmp_path):
    chance = random.Random(0)
    left_a_draft = [
        kill_after(solve, tmp_path, 2, chance.randint(2, 6), chance.uniform(0, 0.02), while_writing=turn % 2)
        for turn in range(20)
    ]
    assert any(left_a_draft)
    succeed(*solve, "--out", tmp_path, ranks=2)
    np.testing.assert_array_equal(
        mrcfile.read(tmp_path / "density.mrc"), mrcfile.read(undisturbed / "density.mrc")
    )
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(undisturbed))


def test_a_run_moved_from_2_ranks_to_3_and_from_3_to_1_scores_the_same(solve, shots, undisturbed, tmp_path):
    kill_after(solve, tmp_path, 2, checkpoints=4)
    kill_after(solve, tmp_path, 3, checkpoints=4)
    assert "resuming" in succeed(*solve, "--out", tmp_path)
    assert score(tmp_path, shots) == pytest.approx(score(undisturbed, shots), abs=0.005)


def test_a_run_whose_newest_checkpoint_is_cut_short_gives_the_same_map(solve, undisturbed, tmp_path):
    shutil.copytree(undisturbed, tmp_path, dirs_exist_ok=True)
    for name in ("summary.json", "density.mrc"):
        (tmp_path / name).unlink()
    os.truncate(tmp_path / "checkpoint.h5", 5000)
    result = speden(*solve, "--out", tmp_path, ranks=2)
    assert (result.returncode, result.stderr.count("checkpoint.h5 is damaged")) == (0, 1)
    np.testing.assert_array_equal(
        mrcfile.read(tmp_path / "density.mrc"), mrcfile.read(undisturbed / "density.mrc")
    )
