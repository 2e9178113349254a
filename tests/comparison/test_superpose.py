from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.commands.compare import compare
from speden_hpc.commands.simulate import simulate
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.comparison.superpose import best_placement
from speden_hpc.io.files.truth import write_truth
from speden_hpc.model.lattice import Lattice
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.simulate.molecules import built_in
from tests.support.atoms import painted
from tests.support.direct import all_rows, my_rows, relative_error, site_positions

pytestmark = pytest.mark.filterwarnings("error")

MOLECULE = built_in("paper:0")
ROTATION = Rotation.from_rotvec([1.1, -0.7, 2.0])
SHIFT = np.array([1.37, -2.21, 0.58])


def displaced(atoms, hand=1, rotation=ROTATION):
    """What the rotation, the hand and then `SHIFT` bring back to `atoms`."""
    return replace(atoms, positions=hand * rotation.inv().apply(atoms.positions - SHIFT))


@pytest.mark.parametrize("hand", [1, -1])
def test_compare_finds_the_rotation_hand_and_shift_of_a_map(hand):
    found = compare(painted(displaced(MOLECULE, hand).blurred(30), (32, 34, 33), 1.5), MOLECULE)
    assert (found.rotated, found.inverted) == (True, hand < 0)
    assert found.rotation == pytest.approx(ROTATION.as_quat(scalar_first=True), abs=1e-4)
    assert found.rotation_angle == pytest.approx(np.degrees(ROTATION.magnitude()), abs=0.02)
    assert found.shift == pytest.approx(SHIFT, abs=2e-3)
    assert max(found.rms, found.count_error) < 1e-3


def test_a_small_rotation_is_fitted_only_by_the_flag_or_for_a_truth_whose_frame_is_open(tmp_path):
    tilted = displaced(MOLECULE, rotation=Rotation.from_rotvec([0, 0.03, 0]))
    write_truth(tmp_path / "fixed.npz", MOLECULE, np.ones(1))
    write_truth(tmp_path / "open.npz", MOLECULE, np.ones(1), frame_is_open=True)
    assert compare(tilted, tmp_path / "fixed.npz").rms > 0.02
    assert compare(tilted, tmp_path / "fixed.npz", rotate=True).rms < 1e-3
    assert compare(tilted, tmp_path / "open.npz").rms < 1e-3
    assert not compare(displaced(MOLECULE), tmp_path / "open.npz", rotate=False).rotated


def test_a_projection_is_not_rotated():
    with pytest.raises(InputError, match="Leave out --rotate"):
        compare(painted(MOLECULE, (24, 24, 1), 1.5), MOLECULE, rotate=True)


@pytest.mark.parametrize(("name", "hand"), [("virus:2", -1), ("crystal:2", 1)])
def test_a_solid_is_not_left_in_a_place_that_only_its_outline_allows(name, hand):
    solid = built_in(name)
    moved = displaced(solid, hand)
    placed = best_placement(moved, solid, 40).points(moved.positions)
    assert np.abs(placed - solid.positions).max() < 0.2


def test_a_symmetric_particle_lands_on_one_of_its_equal_places():
    atoms = simulate("chain:12:1", symmetry="O", resolution=5).atoms
    moved = displaced(atoms, -1)
    placed = best_placement(moved, atoms, 5).points(moved.positions)
    assert KDTree(atoms.positions).query(placed)[0].max() < 0.01


def test_half_of_a_model_finds_its_place_in_a_noisy_map_with_a_solvent_level():
    atoms = built_in("chain:120:3").blurred(60)
    density = painted(atoms, (28, 28, 28), 1.3)
    noise = np.random.default_rng(0).normal(0.3, 0.1, density.values.shape)
    part = atoms.subset(slice(60))
    moved = displaced(part)
    placed = best_placement(moved, replace(density, values=density.values + noise), 3).points(moved.positions)
    assert np.linalg.norm(placed - part.positions, axis=1).mean() < 0.5


def test_an_empty_map_gives_a_finite_placement():
    empty = DensityMap(np.zeros((8, 8, 8)), np.ones(3), np.zeros(3))
    found = best_placement(empty, empty, 2)
    np.testing.assert_allclose(np.c_[found.matrix, found.shift], np.eye(3, 4), atol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("lattice", "hand", "dtype"),
    [
        (Lattice((25, 26, 27), (50, 52, 54), (1.0, 1.0, 1.0), 0.5), -1, np.float32),
        (Lattice((20, 21, 20), (40, 42, 40), (1.3, 1.3, 1.3), 0.5, 2), 1, np.float64),
    ],
)
def test_a_rotated_density_is_brought_back_over_ranks(team, lattice, hand, dtype):
    def density(atoms):
        squares = np.square(site_positions(lattice)[..., None, :] - atoms.positions).sum(-1)
        return np.exp(-squares / 3).sum(-1).astype(dtype)

    atoms = replace(MOLECULE, positions=MOLECULE.positions / 2)
    fixed = density(atoms)
    spectra = Spectra(team, lattice, 0.5, 6, dtype)
    back = spectra.superposed(
        my_rows(team, density(displaced(atoms, hand))), spectra.of(my_rows(team, fixed))
    )
    assert relative_error(all_rows(team, spectra.density(back)), fixed) < 3e-3
