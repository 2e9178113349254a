"""Runs that are stopped at each kind of point and carried on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from speden_hpc import Frames, StoppedError, solve
from speden_hpc.runtime.store import Store
from tests.support.commands import in_process
from tests.support.experiment import ATOMS, ELECTRONS

SAMPLE = Path(__file__).parents[1] / "samples/run-in-progress-1.h5"
SETTINGS = {"search.starts": 2, "search.iterations": 200, "refine.iterations": 5}


def pattern():
    """Exact to the last digit on any machine, as a resumed run's data must be."""
    s = np.stack(np.indices((41, 41)) - 20.0, -1) / 41
    factors = np.exp(2j * np.pi * s @ (0.4 * ATOMS[:, :2].T)) @ ELECTRONS
    return Frames(np.round(abs(factors) ** 2 * np.exp(-12 * (s * s).sum(-1)), 2) + 0.005)


def run(folder, **more):
    return solve(
        pattern(), size=8, resolution=2, out=folder, settings=SETTINGS | more, resume=True, quiet=True
    )


def stop_at_every(monkeypatch, count):
    marks, real_mark = [], Store.mark

    def mark(store):
        marks.append(store)
        if len(marks) % count == 0:
            store.saver.stop.requested = True
        real_mark(store)

    monkeypatch.setattr(Store, "mark", mark)


@pytest.mark.mpi
@pytest.mark.parametrize("more", [{}, {"refine.coherence_width": 0.1}, {"search.starts": 0}], ids=str)
@pytest.mark.usefixtures("up_to_three_ranks")
def test_a_run_stopped_again_and_again_gives_the_same_map(shared_path, monkeypatch, more):
    whole, stops = run(shared_path / "whole", **more), 0
    stop_at_every(monkeypatch, 7)
    while True:
        try:
            pieced = run(shared_path / "pieced", **more)
            break
        except StoppedError:
            stops += 1
    assert stops > 2
    np.testing.assert_array_equal(pieced.density, whole.density)


def test_a_checkpoint_in_format_1_carries_on(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "checkpoint.h5")
    result = run(tmp_path)
    log = (tmp_path / "speden.log").read_text()
    assert "resuming" in log
    assert "Search" not in log
    assert result.summary["r_work"] < 0.1


def test_a_run_whose_resolution_was_automatic_carries_on_from_its_own_run_file(tmp_path):
    np.save(tmp_path / "pattern.npy", np.random.default_rng(0).poisson(pattern().values))
    solve(str(tmp_path / "pattern.npy"), size=8, out=tmp_path / "run", settings=SETTINGS, quiet=True)
    said = in_process("solve", tmp_path / "run/run.toml", "--resume", "--set", "refine.iterations=6")
    assert "resuming" in said and "Search, start" not in said.partition("Solving each half")[0]
