"""Whole jobs on two states of one particle."""

import csv
import json

import mrcfile
import numpy as np
import pytest
from mpi4py import MPI

from speden_hpc import InputError, StoppedError, solve
from speden_hpc.comparison.superpose import scored_placement
from speden_hpc.io.containers.mrc import read_map
from speden_hpc.io.files.truth import write_truth
from speden_hpc.method.classes import sort
from speden_hpc.method.stages import Stages
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.runtime.store import Store
from tests.support import unoriented as made
from tests.support.mixtures import CLOSED, MOVED, OPEN, frames_of, mixture
from tests.support.problems import settings_for, simulation

QUICK = {"search.starts": 4, "shots.cycles": 0, "data.check_size": False, "refine.floor": False}
COUNTS, TRUTH, ROTATIONS = mixture([OPEN, CLOSED], [0.6, 0.4], 400, 3e4)


def solved(folder, rotations=None, more=(), **arguments):
    data, settings = frames_of(COUNTS, rotations), QUICK | dict(more)
    return solve(data, size=made.SIZE, resolution=5, out=folder, settings=settings, quiet=True, **arguments)


def atoms_of(positions):
    return Atoms.points(positions, 1, 60)


def column(folder, name):
    with open(folder / "shots.csv", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def test_each_state_is_a_full_result_in_one_frame_and_their_difference_is_the_true_one(tmp_path):
    # State 2 is commoner at the long delay.
    delays = np.where((TRUTH == 2) & (np.arange(400) % 4 > 0) | (np.arange(400) % 8 == 0), 10.0, -1.0)
    np.savetxt(tmp_path / "delay <b>.txt", delays, header="delay")
    out = tmp_path / "out"
    result = solved(out, more={"sorting.shares_by": str(tmp_path / "delay <b>.txt")})
    assert [each.reliable for each in result.classes] == [True, True]
    assert np.mean(np.array(column(out, "class"), int) == TRUTH) > 0.97
    assert column(out / "class-2", "reason").count("other class") == pytest.approx(np.sum(TRUTH == 1), abs=8)
    assert (out / "density.mrc").read_bytes() == (out / "class-1/density.mrc").read_bytes()

    first, second, change = (
        read_map(out / name) for name in ("density.mrc", "class-2/density.mrc", "class-2/difference.mrc")
    )
    (move, fsc), (own, other_fsc) = (
        scored_placement(atoms_of(x), y, 5) for x, y in ((OPEN, first), (CLOSED, second))
    )
    assert min(fsc, other_fsc) > 0.95
    assert np.abs(move.points(OPEN[:-MOVED]) - own.points(CLOSED[:-MOVED])).max() < 1.5
    places = change.origin + np.moveaxis(np.indices(change.values.shape), 0, -1) * change.voxel
    gained, lost = (
        np.exp(-((places[..., None, :] - points) ** 2).sum(-1) / 4).sum(-1)
        for points in (own.points(CLOSED), move.points(OPEN))
    )
    assert np.corrcoef(change.values.ravel(), (gained - lost).ravel())[0, 1] > 0.8

    summary = json.loads((out / "summary.json").read_text())
    facts = summary["classes"][1]
    assert facts["related_to"] == 1
    assert 0 < 3 * facts["difference_noise"] < facts["difference_peak"]
    for group in summary["shares_by"]["column"]["groups"]:
        assert group["shares"][1] == pytest.approx(np.mean(TRUTH[delays == group["value"]] == 2), abs=0.06)
    page = (out / "report.html").read_text()
    assert "Classes 1 and 2 separate" in page
    assert "delay &lt;b&gt;.txt" in page

    again = solved(out, more={"sorting.shares_by": str(tmp_path / "delay <b>.txt")}, resume=True)
    np.testing.assert_array_equal(again.classes[1].density, result.classes[1].density)
    solved(out, ROTATIONS, {"validation.halves": False}, classes=1, overwrite=True)
    assert not list(out.glob("class-*"))


def test_known_models_name_their_classes_and_each_has_its_own_symmetry(tmp_path):
    twofold = made.atoms(7, seed=3, group=np.array([np.eye(3), np.diag([-1.0, -1, 1])]))
    counts, truth, rotations = mixture([OPEN, twofold], [0.7, 0.3], 200, 3e4)
    models = [str(tmp_path / name) for name in ("twofold.npz", "open.npz")]
    for name, positions in zip(models, (twofold, OPEN), strict=True):
        write_truth(tmp_path / name, atoms_of(positions), np.ones(1), {})
    more = {"sorting.models": models, "sorting.symmetries": ["C2", "C1"], "validation.halves": False}
    out = tmp_path / "out"
    result = solve(
        frames_of(counts, rotations), size=made.SIZE, resolution=5, out=out, settings=QUICK | more, quiet=True
    )
    assert [(each["model"], each["symmetry"]) for each in result.summary["classes"]] == [
        (models[1], "C1"),
        (models[0], "C2"),
    ]
    assert np.mean(np.array(column(out, "class"), int) == truth) > 0.97
    assert result.classes[1].summary["symmetry"] is not None
    assert scored_placement(atoms_of(twofold), read_map(out / "class-2/density.mrc"), 5, False)[1] > 0.95


@pytest.mark.mpi
@pytest.mark.usefixtures("up_to_three_ranks")
def test_a_job_that_is_stopped_again_and_again_ends_on_one_rank_with_the_same_classes(
    team, shared_path, monkeypatch
):
    marks, real_mark = [], Store.mark

    def mark(store):
        marks.append(store)
        store.saver.stop.requested |= len(marks) % 25 == 0
        real_mark(store)

    more = {"validation.halves": False, "search.starts": 2}
    monkeypatch.setattr(Store, "mark", mark)
    for _ in range(4):
        with pytest.raises(StoppedError):
            solved(shared_path, ROTATIONS, more, resume=True)
    monkeypatch.undo()
    if team.size == 2:
        solved(shared_path, ROTATIONS, more, resume=True)
    elif team.is_root:
        solved(shared_path, ROTATIONS, more, resume=True, comm=MPI.COMM_SELF)
    team.any(False)
    assert np.mean(np.array(column(shared_path, "class"), int) == TRUTH) > 0.97
    assert (
        scored_placement(atoms_of(CLOSED), read_map(shared_path / "class-2/density.mrc"), 5, False)[1] > 0.95
    )
    with mrcfile.open(shared_path / "class-2/difference.mrc") as file:
        assert file.data.max() > 0


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (
            {"classes": 2, "sorting.symmetries": ["C1", "C2", "C3"]},
            "--classes gives 2 and --symmetry gives 3",
        ),
        ({"classes": 9}, "less than or equal to 8"),
        ({"classes": 8, "data.shots": "0:100"}, "has 100 shots, and each of 8 classes takes 30"),
        ({"sorting.shares_by": __file__}, "test_classes.py"),
    ],
)
def test_what_cannot_be_sorted_is_refused_before_any_work(tmp_path, more, words):
    with pytest.raises(InputError, match=words):
        solved(tmp_path / "out", more=more)
    assert not (tmp_path / "out").exists()


def test_errors_in_the_given_orientations_do_not_become_classes():
    shots = simulation(
        "chain:1000:1",
        shots=400,
        photons=5000,
        resolution=4,
        angle_error=4,
        seed=0,
    )
    assert sort(shots.shots(), settings_for(shots), Stages(Store(Team()))) is None
