import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.rotation_errors import rotation_errors


def test_a_known_error_is_found_in_any_frame_and_only_the_median_forgives_half_turns():
    true, frame = Rotation.random(1000, 0), Rotation.random(None, 1)
    slips = Rotation.from_rotvec(Rotation.random(1000, 2).apply([0, 0, 4.0]), degrees=True)
    half_turns = Rotation.from_rotvec(np.outer(np.arange(1000) % 4 == 0, [0, 0, np.pi]))
    found = half_turns * slips * true * frame
    errors = rotation_errors(found.as_quat(scalar_first=True), true.as_quat(scalar_first=True))
    assert errors.median == pytest.approx(4, abs=0.1)
    assert errors.mean == pytest.approx(0.75 * 4 + 0.25 * 178, abs=0.5)
