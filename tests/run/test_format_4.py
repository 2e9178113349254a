"""A run that was stopped with a checkpoint of format 4."""

import shutil
from pathlib import Path

from tests.support import old_runs


def test_it_keeps_its_shots_and_its_search(team, shared_path):
    sample = Path(__file__).parents[1] / "samples/stopped-in-cycles-4.h5"
    team.on_root(lambda: shutil.copy(sample, shared_path / "checkpoint.h5"))
    assert old_runs.run_many(shared_path, oriented=True).reliable
    log = team.on_root(lambda: (shared_path / "speden.log").read_text()).split("Solving each half")[0]
    assert "against each other" not in log
    assert "Search" not in log
    assert old_runs.mean_fsc(shared_path, 5.6) > 0.998
