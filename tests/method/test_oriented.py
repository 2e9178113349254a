import numpy as np

import speden_hpc
from speden_hpc.shots.ab_initio import find
from tests.support import unoriented as made

CAMERA = made.detector()
QUICK = {"search.starts": 2, "validation.halves": False, "shots.cycles": 0, "data.check_size": False}


def solved(orientations, settings):
    frames = made.expected_frames(made.atoms(), CAMERA, made.random_rotations(120), 3e4)
    counts = np.random.default_rng(0).poisson(frames)
    data = speden_hpc.Frames(counts, CAMERA.vectors, orientations, ~CAMERA.good, response=CAMERA.response)
    return speden_hpc.solve(data, size=made.SIZE, resolution=5, settings=QUICK | settings, quiet=True)


def test_find_ignores_wrong_orientations_and_the_map_predicts_the_free_set():
    result = solved(made.random_rotations(120, seed=9), {"data.orientations": "find"})
    assert result.summary["r_free"] < 0.1
    assert result.summary["held_out"].startswith("5 % of each shot")
    assert "orient" in result.summary["stages"]


def test_a_run_whose_orientations_are_not_trusted_is_unreliable_and_says_why(monkeypatch):
    monkeypatch.setattr(find, "FAILED", 0.0)
    result = solved(None, {"orient.required": False})
    assert not result.reliable
    assert "The orientations were not found" in str(result.summary)
