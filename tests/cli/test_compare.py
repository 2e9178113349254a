import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.commands.compare import compare
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.io.files.truth import write_truth
from speden_hpc.parallel.team import Team
from speden_hpc.simulate.molecules import built_in
from tests.support.atoms import PEPTIDE, direct_factors, painted
from tests.support.commands import SHARED, in_process, needs_shared, speden

MOLECULE = built_in("paper:0")


def saved(path, atoms, shape=(42, 40, 41), voxel=1.1):
    density = painted(atoms, shape, voxel)
    write_map(Team(), path, density.values, density.voxel, density.origin, "")
    return path


def test_a_shifted_inverted_copy_gives_one_line_of_json_on_two_ranks(tmp_path):
    twin = replace(MOLECULE, positions=(0.4, 2.1, -1.7) - MOLECULE.positions)
    done = speden("compare", saved(tmp_path / "a", twin), saved(tmp_path / "b", MOLECULE), "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert max(found["rms"], found["phase_error"] / 90) < 1e-4
    assert found["shift"] == pytest.approx([0.4, 2.1, -1.7], abs=1e-3)


def test_the_text_says_what_was_fitted_and_the_radius_of_the_count(tmp_path):
    write_truth(tmp_path / "truth.npz", MOLECULE, np.ones(1))
    text = in_process("compare", saved(tmp_path / "a", MOLECULE.blurred(50)), tmp_path / "truth.npz")
    for phrase in ("resolution of 4 Å", "sharpened by B = 50.0 Å²", "RMS (Eq. 11)  0.000", "within 4.2 Å"):
        assert phrase in text


def test_an_assembly_is_built_for_the_structure_that_has_one(tmp_path):
    (tmp_path / "model.pdb").write_text(PEPTIDE)
    out = tmp_path / "out"
    in_process("simulate", tmp_path / "model.pdb", "--assembly", 1, "--shots", 1, "--out", out)
    assert compare(out / "truth.npz", tmp_path / "model.pdb", assembly="1").rms < 1e-6
    assert compare(out / "truth.npz", tmp_path / "model.pdb").rms > 0.2


def test_a_file_of_another_kind_gives_a_message(tmp_path):
    (tmp_path / "notes.txt").write_text("no map")
    with pytest.raises(InputError, match=r"notes\.txt is neither a map nor a structure"):
        in_process("compare", tmp_path / "notes.txt", tmp_path / "absent")


def test_the_flags_ask_for_a_rotation_or_forbid_it(tmp_path):
    write_truth(
        tmp_path / "a.npz", replace(MOLECULE, positions=np.roll(MOLECULE.positions, 1, 1)), np.ones(1)
    )
    write_truth(tmp_path / "b.npz", MOLECULE, np.ones(1))
    for flag, phrase in (("--rotate", "A was rotated by 120.0° and"), ("--no-rotate", "without rotation")):
        assert phrase in in_process("compare", tmp_path / "a.npz", tmp_path / "b.npz", flag)


def test_a_poor_map_gets_the_fsc_of_the_displaced_atoms_behind_it():
    atoms = built_in("chain:150:2").blurred(40)
    moved = replace(atoms, positions=atoms.positions + np.random.default_rng(0).normal(0, 1, (150, 3)))
    found = compare(painted(moved, (42, 40, 41), 1.1), atoms, resolution=4)
    s = np.random.default_rng(1).normal(size=(8, 600, 3))
    radii = np.cbrt(np.linspace(np.arange(8) ** 3, np.arange(1, 9) ** 3, 600).T) / 32
    s *= (radii / np.linalg.norm(s, axis=2))[..., None]
    a, b = direct_factors(moved, s), direct_factors(atoms, s)
    expected = (a * b.conj()).real.sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    assert (found.rotated, expected.mean() < 0.9) == (False, True)
    assert found.mean_fsc == pytest.approx(expected.mean(), abs=0.01)


@needs_shared
@pytest.mark.parametrize("error", [1.0, 2.0])
def test_an_independent_scorer_agrees_on_a_poor_map(tmp_path, error):
    atoms = built_in("chain:150:2").blurred(40)
    moved = np.random.default_rng(0).normal(1, error, (150, 3)) - atoms.positions
    saved(tmp_path / "map.mrc", replace(atoms, positions=moved).blurred(30), voxel=1.2)
    write_truth(tmp_path / "truth.npz", replace(atoms, resolution=4.0), np.ones(1))
    files = tmp_path / "map.mrc", tmp_path / "truth.npz"
    scored = subprocess.run(
        [sys.executable, SHARED / "judge/score.py", *files], capture_output=True, check=True
    )
    ours, theirs = compare(*files), json.loads(scored.stdout)
    assert theirs["mean_fsc"] < 0.9
    assert ours.mean_fsc == pytest.approx(theirs["mean_fsc"], abs=0.005)
    assert ours.phase_error == pytest.approx(theirs["phase_error"], abs=0.5)
    assert 0.95 < ours.rms / theirs["rms"] <= 1  # ours has F(000), which any map of the right mass matches
