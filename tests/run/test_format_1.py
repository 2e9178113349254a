"""Runs that the release with checkpoint format 1 stopped, or finished."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.old_runs import mean_fsc, run

SAMPLES = Path(__file__).parents[1] / "samples"
FINISHED = json.loads((SAMPLES / "finished-1/summary.json").read_text())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("stage", "starts_left"),
    [("search", 5), ("scales", 4), ("cross-validation", 4), ("second-search", 5), ("half-maps", 1)],
)
@pytest.mark.usefixtures("up_to_three_ranks")
def test_a_stopped_run_carries_on_to_the_same_fit(team, shared_path, monkeypatch, stage, starts_left):
    from speden_hpc.phasing.admm import Search

    blocks, run_block = [], Search.run_block

    def counted(search, schedule, iterate, poll):
        blocks.append(iterate.done)
        return run_block(search, schedule, iterate, poll)

    monkeypatch.setattr(Search, "run_block", counted)
    team.on_root(lambda: shutil.copy(SAMPLES / f"stopped-in-{stage}-1.h5", shared_path / "checkpoint.h5"))
    settings = {"refine.smear": 0.07} if stage == "second-search" else {}
    summary = run(shared_path, settings | {"search.groups": 1}).summary
    assert blocks.count(100) == starts_left
    assert blocks.count(0) == 4 * (stage != "half-maps")
    assert summary["verdict"] == FINISHED["verdict"]
    if not settings:
        assert mean_fsc(shared_path, 7) > mean_fsc(SAMPLES / "finished-1", 7) - 0.001
        assert summary["scale_spread"] == pytest.approx(FINISHED["scale_spread"], rel=0.02)
        now, then = summary["shells"], FINISHED["shells"]
        np.testing.assert_allclose(np.interp(then["s"], now["s"], now["fsc"]), then["fsc"], atol=0.02)


def test_a_finished_run_is_returned_as_it_is_and_takes_more_iterations(tmp_path):
    shutil.copytree(SAMPLES / "finished-1", tmp_path, dirs_exist_ok=True)
    old = run(tmp_path)
    assert old.summary == FINISHED
    new = run(tmp_path, {"refine.iterations": 16, "validation.halves": None})
    assert "16/16" in (tmp_path / "speden.log").read_text()
    assert new.summary["r_work"] < FINISHED["r_work"]
    assert np.corrcoef(old.density.ravel(), new.density.ravel())[0, 1] > 0.99
