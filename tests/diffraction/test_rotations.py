import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.diffraction import rotations

TURNS = Rotation.from_quat(np.r_[np.random.default_rng(0).normal(size=(200, 4)), np.eye(4), [[1, 1, 0, 0]]])


def test_a_quarter_turn_about_z_takes_the_laboratorys_x_to_the_particles_minus_y():
    matrix = rotations.matrices_of(np.array([[1.0, 0, 0, 1]]))[0]
    np.testing.assert_allclose([1, 0, 0] @ matrix, [0, -1, 0], atol=1e-15)


def test_matrices_match_scipy():
    found = rotations.matrices_of(TURNS.as_quat(scalar_first=True))
    np.testing.assert_allclose(found, TURNS.as_matrix(), atol=1e-14)


def test_quaternions_of_matrices_match_scipy_even_for_half_turns():
    overlaps = (rotations.quaternions_of(TURNS.as_matrix()) * TURNS.as_quat(scalar_first=True)).sum(1)
    np.testing.assert_allclose(np.abs(overlaps), 1, atol=1e-14)


@pytest.mark.parametrize("matrix", [np.diag([1, 1, -1]), -np.eye(3), 2 * np.eye(3), np.zeros((3, 3))])
def test_a_mirror_or_a_stretch_is_no_rotation(matrix):
    assert not rotations.are_rotations(rotations.quaternions_of(matrix[None]))[0]


@pytest.mark.parametrize("axes", ["ZYZ", "zyz", "ZXZ", "xyz", "XYZ", "yxz"])
def test_euler_angles_match_scipy(axes):
    angles = np.random.default_rng(1).uniform(-3, 3, (20, 3))
    found = rotations.matrices_of(rotations.from_euler(axes, angles))
    np.testing.assert_allclose(found, Rotation.from_euler(axes, angles).as_matrix(), atol=1e-14)
