from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.files.truth import read_truth, write_truth
from speden_hpc.particle.structure_factors import structure_factors
from tests.support.atoms import direct_factors, mixed_atoms

SAMPLE = Path(__file__).parents[2] / "samples/truth-1.npz"
S = np.random.default_rng(0).uniform(-0.2, 0.2, (20, 3))
POINTS = {"positions": np.eye(3), "electrons": [6, 7, 8], "b_factor": 20}


def test_atoms_come_back_from_a_new_file_and_from_the_sample(tmp_path):
    atoms = replace(mixed_atoms(5), resolution=3.5, ball_radius=2.0)
    write_truth(tmp_path / "truth.npz", atoms, np.ones(2))
    for path in (tmp_path / "truth.npz", SAMPLE):
        stored = read_truth(path)
        np.testing.assert_allclose(direct_factors(stored, S), direct_factors(atoms, S))
        assert (stored.resolution, stored.ball_radius) == (3.5, 2)


@pytest.mark.parametrize("of_the_shots", [{}, {"kinds": [0, 2, 0, 1, 0]}])
def test_three_arrays_describe_point_atoms(tmp_path, of_the_shots):
    np.savez_compressed(tmp_path / "truth.npz", **POINTS, **of_the_shots)
    exact = np.exp(2j * np.pi * S) @ [6, 7, 8] * np.exp(-5 * (S * S).sum(1))
    np.testing.assert_allclose(structure_factors(read_truth(tmp_path / "truth.npz"), S), exact, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"electrons": np.array([{}, 1, 2], object)}, "not real numbers"),
        ({"electrons": [1, 2]}, "not a whole truth file"),
        ({"positions": np.ones((3, 2))}, "shapes"),
        ({"b_factor": np.nan}, "NaN"),
        ({"kinds": [0, 0, 1]}, "out of range"),
    ],
)
def test_a_wrong_member_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "truth.npz", **POINTS | change)
    with pytest.raises(InputError, match=message):
        read_truth(tmp_path / "truth.npz")


def test_a_cut_or_corrupt_file_gives_its_atoms_or_a_message(tmp_path):
    rng, whole = np.random.default_rng(0), SAMPLE.read_bytes()
    for trial in range(300):
        at = rng.integers(len(whole))
        (tmp_path / "bad").write_bytes(whole[:at] + (rng.bytes(1) + whole[at + 1 :] if trial % 5 else b""))
        with suppress(InputError):
            stored = read_truth(tmp_path / "bad")
            np.testing.assert_allclose(direct_factors(stored, S), direct_factors(mixed_atoms(5), S))
