"""`Run`, as its page of the manual teaches it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import speden_hpc
from speden_hpc.commands.compare import compare
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from tests.support import old_runs

MANUAL = Path(__file__).parents[1] / "docs/steps.md"


def opened(**more):
    return speden_hpc.Run(
        old_runs.frames(), size=20, resolution=7, settings=old_runs.SETTINGS, quiet=True, **more
    )


@pytest.mark.mpi
@pytest.mark.usefixtures("up_to_three_ranks")
def test_the_manuals_steps_find_its_atoms(team, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL):
        exec(block, names)
    result, run = names["result"], names["run"]
    found = DensityMap(
        np.concatenate(team.gather_all(result.density)), result.voxel, team.broadcast(result.origin)
    )
    assert result.reliable
    assert compare(found, Atoms.points(names["atoms"], 1, 100), resolution=5).mean_fsc > 0.97
    np.testing.assert_array_equal(names["pictures"], names["counts"][:3])
    assert names["dim"].any()
    assert not run.shots()["weight"][names["dim"]].any()
    assert (
        json.loads((shared_path / "result/summary.json").read_text())["rejected_shots"] >= names["dim"].sum()
    )


def test_the_steps_give_the_map_of_one_call_and_the_intensity_of_the_atoms(tmp_path):
    run, whole = opened(), old_runs.run(tmp_path)
    cube, step = run.intensity()
    s = (np.argwhere(np.isfinite(cube)) - len(cube) // 2) * step
    factors = np.exp(2j * np.pi * s @ old_runs.ATOMS.T) @ old_runs.ELECTRONS
    assert np.corrcoef(cube[np.isfinite(cube)], abs(factors) ** 2 * np.exp(-80 * (s * s).sum(1)))[0, 1] > 0.99
    unjudged = run.phase()
    assert not unjudged.reliable
    np.testing.assert_array_equal(unjudged.density, whole.density)
    assert run.validate().summary["r_free"] == whole.summary["r_free"]
    with pytest.raises(speden_hpc.InputError, match="holds a finished run"):
        run.validate(tmp_path)


def test_a_dropped_shot_has_no_say_in_the_map():
    frames = old_runs.frames()
    values = frames.values.copy()
    values[5] = values[5, ::-1] * 50
    spoilt = speden_hpc.Frames(values, vectors=frames.vectors, orientations=frames.orientations)
    settings = old_runs.SETTINGS | {"shots.junk": False, "orient.refine": False}
    run = speden_hpc.Run(spoilt, size=20, resolution=7, settings=settings, quiet=True)
    before = run.validate().summary["r_work"]
    run.drop([5])
    assert run.validate().summary["r_work"] < min(0.03, before / 2)


@pytest.mark.parametrize(
    ("shots", "words"), [([24], "under 24"), ([True] * 5, "a mask"), (range(24), "no shot")]
)
def test_shots_that_cannot_be_dropped_are_refused(shots, words):
    with pytest.raises(speden_hpc.InputError, match=words):
        opened().drop(shots)
