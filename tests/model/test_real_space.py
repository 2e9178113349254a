import numpy as np
import pytest
from scipy import ndimage

from speden_hpc.base.fast_length import fast_length
from speden_hpc.model.blur import slopes_of, without_envelope
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.real_space import centring_shift, grid_of, regridded, shifted, smoothed
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team
from tests.support.direct import (
    all_rows,
    direct_sum,
    my_rows,
    random_density,
    random_vectors,
    relative_error,
    site_positions,
)


@pytest.mark.mpi
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("box", [(7, 4, 5), (2, 3, 4), (6, 5, 1)])
def test_the_regridded_map_follows_equation_1(team, box, channels):
    lattice = Lattice(box, box, (2.0, 2.2, 1.9), 0.6, channels)
    density, (voxel, origin) = random_density(lattice), grid_of(lattice, 3)
    found = all_rows(team, regridded(team, lattice, my_rows(team, density), 3, keeps_ripple=True))
    places = origin + voxel * np.indices(found.shape).reshape(3, -1).T
    width = lattice.eta * lattice.step**2
    distances = ((places[:, None] - site_positions(lattice).reshape(-1, 3)) ** 2).sum(-1)
    expected = np.exp(-distances / width) @ density.ravel() / (np.pi * width) ** (len(lattice.axes) / 2)
    assert relative_error(found.ravel(), expected) < 1e-6


@pytest.mark.mpi
def test_smoothing_matches_scipy(team):
    lattice = Lattice((11, 6, 7), (22, 12, 14), (1.0, 1.0, 1.0), 0.5)
    density = random_density(lattice)
    expected = ndimage.gaussian_filter(density, (1.5, 0, 1.5, 1.5), mode="constant", truncate=8)
    assert (
        relative_error(all_rows(team, smoothed(team, lattice, my_rows(team, density), 1.5)), expected) < 1e-6
    )


@pytest.mark.mpi
def test_a_particle_in_a_corner_is_centred(team):
    lattice = Lattice((9, 7, 11), (18, 14, 22), (1.0, 1.0, 1.0), 0.5)
    density = np.zeros((9, 1, 7, 11))
    density[:3, 0, 4:, 1:4] = 1
    mine = my_rows(team, density)
    moved = all_rows(team, shifted(team, lattice, mine, centring_shift(team, lattice, mine)))
    np.testing.assert_array_equal(moved, np.roll(density, (3, -2, 3), (0, 2, 3)))


def test_the_smear_model_matches_an_average_over_the_smear():
    lattice = Lattice((6, 6, 6), (24, 24, 24), (2.0, 2.0, 2.0), 0.5)
    density, vectors, sigma = random_density(lattice), random_vectors(lattice, 200, 0.3), 0.07 / 12
    sharp = without_envelope(Team(), lattice, density, sigma)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    expected = (
        sum(
            weights[list(at)].prod() * abs(direct_sum(lattice, sharp, vectors + sigma * nodes[list(at)])) ** 2
            for at in np.ndindex(5, 5, 5)
        )
        / weights.sum() ** 3
    )
    sampler = Sampler(Team(), lattice, vectors, np.float64)
    plain = abs(sampler.sample(density)) ** 2
    assert relative_error(
        plain + sigma**2 * slopes_of(sampler, density, 0).coherence, expected
    ) < 0.05 * relative_error(plain, expected)


def test_fast_lengths_are_the_next_of_their_kind():
    assert [fast_length(n) for n in (1, 5, 17, 46.5, 48, 49, 61, 70, 129)] == [
        2,
        6,
        18,
        48,
        48,
        56,
        64,
        72,
        144,
    ]


@pytest.mark.parametrize("oversampling", [2, 3])
def test_even_blobs_give_an_even_map_with_no_checkerboard(oversampling):
    lattice = Lattice((14, 14, 14), (14, 14, 14), (2.0, 2.0, 2.0), 0.5)
    middle = (slice(5 * oversampling, 9 * oversampling),) * 3
    found = regridded(Team(), lattice, np.ones((14, 1, 14, 14)), oversampling)[middle]
    np.testing.assert_allclose(found, 1 / 8, rtol=1e-6)
