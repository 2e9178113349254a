import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.observations.decomposition import MOST_SLACK, distribute, owners_by_plane
from speden_hpc.observations.observations import coarsened
from speden_hpc.observations.placement import columns_at
from speden_hpc.observations.voxels import filled_voxels
from speden_hpc.parallel import team as teams
from tests.support.direct import all_rows, my_rows
from tests.support.experiment import VECTORS
from tests.support.problems import observations_at

TURNS = {
    "random": Rotation.random(300, rng=0),
    "series about y": Rotation.from_rotvec(np.outer(np.linspace(0, np.pi, 300), [0, 1, 0])),
    "series about x": Rotation.from_rotvec(np.outer(np.linspace(0, np.pi, 300), [1, 0, 0])),
    "one orientation": Rotation.identity(300),
}


@pytest.mark.mpi
@pytest.mark.parametrize("turns", TURNS.values(), ids=TURNS)
def test_sixteen_owners_get_equal_numbers_in_order_of_height(team, turns):
    heights = abs(VECTORS @ turns.as_matrix())[..., 1].ravel()
    owners = all_rows(team, owners_by_plane(team, my_rows(team, heights), 16))
    assert np.ptp(np.bincount(owners, minlength=16)) <= 1
    uneven = all_rows(team, owners_by_plane(team, my_rows(team, heights), 16, MOST_SLACK))
    assert np.bincount(uneven).max() <= 1.15 * len(heights) / 16
    slack = heights.max() / 16_000
    assert all(heights[owners == k].max() <= heights[owners == k + 1].min() + slack for k in range(15))


@pytest.mark.mpi
@pytest.mark.parametrize("groups", [1, 2])
def test_each_group_gets_every_observation_once(team, groups, monkeypatch):
    monkeypatch.setattr(teams, "PIECE_BYTES", 200)
    groups = min(groups, team.size)
    whole = observations_at(np.random.default_rng(0).normal(size=(500, 3)), background=True)
    mine = distribute(team, whole.each(lambda column: my_rows(team, column)), groups)
    table = all_rows(team.group(groups), np.c_[mine.vectors, mine.intensity, mine.weight, mine.background])
    expected = np.c_[whole.vectors, whole.intensity, whole.weight, whole.background]
    np.testing.assert_array_equal(table[np.argsort(table[:, 0])], expected[np.argsort(expected[:, 0])])


def test_coarsening_keeps_the_photons_and_joins_friedel_mates():
    vectors = np.array([[0.11, 0.21, 0.31], [-0.13, -0.23, -0.35], [0.5, 0.5, 0.5]])
    fine = observations_at(vectors)
    coarse = coarsened(fine, 0.1)
    assert coarse.weight @ coarse.intensity == pytest.approx(fine.weight @ fine.intensity)
    np.testing.assert_allclose(coarse.vectors[0], np.average(abs(vectors[:2]), 0, fine.weight[:2]))
    assert len(coarse) == 2


@pytest.mark.parametrize("friedel", [True, False])
@pytest.mark.parametrize("count", [0, 1, 5000])
def test_filled_voxels_are_numbered_as_a_sort_numbers_them(friedel, count):
    vectors = np.random.default_rng(0).normal(size=(count, 3)) * (1, 0.3, 2) + (1, 0, -1)
    folded = np.where(friedel & (vectors[:, 1:2] < 0), -vectors, vectors)
    expected = np.unique(np.floor(folded[:, [1, 0, 2]] / 0.25), axis=0, return_inverse=True)[1]
    np.testing.assert_array_equal(filled_voxels(vectors, 0.25, friedel), expected.ravel())


def test_all_the_pixels_in_another_order_come_in_that_order():
    assert columns_at(np.array([[5, 6, 7]]), np.array([2, 0, 1])).tolist() == [[7, 5, 6]]
