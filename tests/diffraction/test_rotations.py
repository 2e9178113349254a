import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.diffraction import rotations

ROTATIONS = Rotation.from_quat(
    np.r_[np.random.default_rng(0).normal(size=(200, 4)), np.eye(4), [[1, 1, 0, 0]]]
)


def test_a_quarter_turn_about_z_takes_the_laboratorys_x_to_the_particles_minus_y():
    matrix = rotations.matrices_of(np.array([[1.0, 0, 0, 1]]))[0]
    np.testing.assert_allclose([1, 0, 0] @ matrix, [0, -1, 0], atol=1e-15)


def test_matrices_match_scipy():
    found = rotations.matrices_of(ROTATIONS.as_quat(scalar_first=True))
    np.testing.assert_allclose(found, ROTATIONS.as_matrix(), atol=1e-14)


def test_quaternions_of_matrices_match_scipy_even_for_half_turns():
    overlaps = (rotations.quaternions_of(ROTATIONS.as_matrix()) * ROTATIONS.as_quat(scalar_first=True)).sum(1)
    np.testing.assert_allclose(np.abs(overlaps), 1, atol=1e-14)


@pytest.mark.parametrize("matrix", [np.diag([1, 1, -1]), -np.eye(3), 2 * np.eye(3), np.zeros((3, 3))])
def test_a_mirror_or_a_stretch_is_no_rotation(matrix):
    assert not rotations.are_rotations(rotations.quaternions_of(matrix[None]))[0]


@pytest.mark.parametrize(("axes", "image"), [("ZYZ", [0, 0, -1]), ("zyz", [0, 1, 0])])
def test_capital_euler_axes_move_with_the_particle(axes, image):
    matrix = rotations.matrices_of(rotations.from_euler(axes, np.radians([[90, 90, 0]])))[0]
    np.testing.assert_allclose(matrix @ [1, 0, 0], image, atol=1e-15)


def test_an_angle_that_is_no_number_spoils_only_its_own_shot():
    found = rotations.about_axis(np.array([0, 2.0, 0]), np.array([np.nan, np.pi / 3, np.inf, 1e300]))
    assert rotations.are_rotations(found).tolist() == [False, True, False, False]
    np.testing.assert_allclose(found[1], [np.sqrt(3) / 2, 0, 0.5, 0])
