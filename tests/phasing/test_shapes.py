import numpy as np
import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.phasing.shapes import ball_radius, suggested_shapes
from tests.support import patterns, volumes
from tests.support.direct import all_rows, site_positions

SEMI_AXES = np.array([[4.0, 1.0, 0], [1.0, 5.5, 0.5], [0, 0.5, 4.5]])


@pytest.mark.parametrize("size", [12, 14, 22])
def test_the_fringes_give_the_radius_whatever_the_size_that_is_given(size):
    volume = volumes.counted(volumes.intensity(volumes.VIRUS, 0.03, floors=5))
    assert ball_radius(volumes.volume_problem(Team(), volume, size=size)[0]) == pytest.approx(5.5, rel=0.03)


@pytest.mark.mpi
def test_the_fringes_in_each_direction_give_an_ellipsoid(team):
    intensity = abs(volumes.factors([((0, 0, 0), 1.0, 100.0)], volumes.S @ SEMI_AXES)) ** 2
    intensity *= np.exp(6 * np.sum((volumes.S @ SEMI_AXES) ** 2, axis=-1))  # a sharp surface
    data, model, _ = volumes.volume_problem(team, volumes.counted(intensity + volumes.floor(volumes.RADII)))
    weights = all_rows(team, suggested_shapes(data, model)[1]).ravel()
    moments = np.cov(site_positions(model.lattice).reshape(-1, 3).T, aweights=weights)
    np.testing.assert_allclose(moments, SEMI_AXES @ SEMI_AXES / 5, atol=0.5)


def test_a_pattern_suggests_the_projection_of_a_ball():
    data, model, _ = patterns.pattern_problem(Team(), patterns.counted(patterns.intensity()))
    x, y, _ = model.lattice.coordinates(Team())
    dome = np.sqrt(np.maximum(5.5**2 - x * x - y * y, 0))
    assert np.corrcoef(suggested_shapes(data, model)[0].ravel(), dome.ravel())[0, 1] > 0.995
