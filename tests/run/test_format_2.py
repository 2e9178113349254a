"""Runs that the release with checkpoint format 2 stopped."""

import json
import shutil
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest

from speden_hpc.io.files.result_cxi import read_lattice
from speden_hpc.model.real_space import regridded
from speden_hpc.parallel.team import Team
from tests.support import old_runs

SAMPLES = Path(__file__).parents[1] / "samples"
FINISHED = json.loads((SAMPLES / "finished-2.json").read_text())
R_FREE_SLACK = 1.3
"""The steps that were left are today's, so the run does not end just where it did."""
RUNS = {
    "shots": old_runs.run,
    "coherence": partial(old_runs.run, settings={"refine.coherence_width": 0.07}),
    "pattern": old_runs.run_pattern,
    "round": old_runs.run_round,
    "crystal": old_runs.run_crystal,
    "found": partial(old_runs.run_many, oriented=False),
    "flawed": partial(old_runs.run_many, oriented=True),
}


def carried_on(team, folder, stage, kind):
    """The result, and the log up to the half maps."""
    team.on_root(lambda: shutil.copy(SAMPLES / f"stopped-in-{stage}-2.h5", folder / "checkpoint.h5"))
    result = RUNS[kind](folder)
    return result, team.on_root(lambda: (folder / "speden.log").read_text()).split("Solving each half")[0]


@pytest.mark.parametrize(
    ("stage", "kind", "done", "left"),
    [
        ("search", "shots", "Search, start 1", "Search, start 2"),
        ("cross-validation", "shots", "Search", "Cross-validation"),
        ("half-maps", "shots", "Refinement", "resuming"),
        ("first-cross-validation", "coherence", "Shots against", "Search, start 1"),
        ("second-search", "coherence", "Search, start 1", "Search, start 2"),
        ("second-cross-validation", "coherence", "Search", "Cross-validation"),
        ("contest", "pattern", "Search, solid start 1", "Search, solid start 2"),
        ("refinement-after-contest", "pattern", "Search", "Refinement"),
        ("second-prior", "round", "Search, solid start 1", "Search, solid start 2"),
        ("crystal-starts", "crystal", "Search, start 2", "Search, start 3"),
        ("orienting", "found", "not found", "Orientations"),
        ("search-after-orienting", "found", "Orientations,", "Search, start 2"),
        ("shots", "flawed", "Orientations,", "Shots against each other"),
        ("cycles", "flawed", "Shots against each other", "Shots against the map"),
        ("refitted-half-maps", "flawed", "Search", "resuming"),
    ],
)
def test_a_stopped_run_keeps_its_finished_steps_and_fits_as_well(tmp_path, stage, kind, done, left):
    result, log = carried_on(Team(), tmp_path, stage, kind)
    assert left in log
    assert done not in log[: log.index(left)] if stage in ("contest", "second-prior") else done not in log
    if "mean_fsc" in FINISHED[kind]:
        assert (
            old_runs.mean_fsc(tmp_path, 5.6 if kind in ("found", "flawed") else 7)
            > FINISHED[kind]["mean_fsc"] - 0.001
        )
    else:
        assert result.summary["r_free"] < R_FREE_SLACK * FINISHED[kind]["r_free"]
    assert result.summary["verdict"] in (FINISHED[kind]["verdict"], "reliable")


@pytest.mark.mpi(min_size=2)
@pytest.mark.usefixtures("up_to_three_ranks")
def test_it_carries_on_over_several_ranks(team, shared_path):
    assert carried_on(team, shared_path, "second-search", "coherence")[0].reliable
    assert old_runs.mean_fsc(shared_path, 7) > FINISHED["coherence"]["mean_fsc"] - 0.001


def test_a_complex_result_still_opens():
    lattice, weights = read_lattice(Team(), SAMPLES / "result-2.cxi")
    with h5py.File(SAMPLES / "result-2.cxi") as file:
        stored = file["entry_1/image_1/data"][...].T
    assert abs(stored.imag).max() > 0.1 * abs(stored).max()
    np.testing.assert_allclose(
        regridded(Team(), lattice, weights, 1, keeps_ripple=True), stored, atol=1e-5 * abs(stored).max()
    )
