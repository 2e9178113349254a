from types import SimpleNamespace

import numpy as np

from speden_hpc.observations.free_set import SCORED_SHARE, detector_patches


def test_a_free_shot_is_scored_on_half_of_its_pixels_but_never_on_its_central_speckle():
    vectors = np.c_[(np.indices((101, 101)).reshape(2, -1).T - 50) / 5, np.zeros(101**2)]
    radii = np.linalg.norm(vectors, axis=1)
    abouts = (SimpleNamespace(size=1.0, s_max=10.0, seed=seed) for seed in range(10))
    scored = np.array([detector_patches(vectors, about) < SCORED_SHARE for about in abouts])
    assert not scored[:, radii < 2.2].any()
    assert abs(scored[:, radii > 3.2].mean() - 0.5) < 0.05
