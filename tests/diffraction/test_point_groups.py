import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.point_groups import point_group


@pytest.mark.parametrize("name", ["C1", "C2", "C17", "D2", "D3", "D7", "T", "O", "I"])
def test_a_group_is_closed_and_has_the_rotation_angles_of_scipys(name):
    matrices = point_group(name.lower()).matrices
    angles = np.sort(Rotation.from_matrix(matrices.copy()).magnitude())
    np.testing.assert_allclose(angles, np.sort(Rotation.create_group(name).magnitude()), atol=1e-7)
    np.testing.assert_array_equal(matrices[0], np.eye(3))
    products = np.einsum("aij,bjk->abik", matrices, matrices).reshape(-1, 1, 9)
    assert np.abs(products - matrices.reshape(-1, 9)).max(2).min(1).max() < 1e-9


@pytest.mark.parametrize("name", ["", "C0", "C", "D-1", "Oh", "P212121"])
def test_an_unknown_group_is_refused_with_the_known_ones(name):
    with pytest.raises(InputError, match="Give Cn or Dn"):
        point_group(name)
