"""The floor and the blur, against intensities that are averaged and filled by direct sums."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.model.blur import slopes_of
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team
from speden_hpc.refinement.errors import noise_of
from speden_hpc.refinement.find_fill import proven_fill
from speden_hpc.refinement.judge import Judge
from speden_hpc.runtime.store import Store
from tests.support import volumes
from tests.support.direct import direct_sum, random_density, random_vectors, relative_error


def test_the_slopes_give_the_variance_over_small_changes_of_size_and_orientation():
    lattice, step = Lattice((7, 7, 7), (28, 28, 28), (2.0, 2.0, 2.0), 0.5), 1e-4
    density, s = random_density(lattice), random_vectors(lattice, 200, 0.3)
    density = density + density[::-1, :, ::-1, ::-1]  # its centre is then the origin

    def squared_slope(after, before):
        return (
            abs((direct_sum(lattice, density, after) - direct_sum(lattice, density, before)) / 2 / step) ** 2
        )

    found = slopes_of(Sampler(Team(), lattice, s, np.float64), density, 0)
    turns = Rotation.from_rotvec(step * np.eye(3)).as_matrix()
    assert relative_error(found.size, squared_slope(s * (1 + step), s * (1 - step))) < 1e-3
    assert relative_error(found.angle, sum(squared_slope(s @ turn, s @ turn.T) for turn in turns)) < 1e-3


def fill_of(team, volume, **changes):
    data, model, settings = volumes.volume_problem(team, volume, **changes)
    density = volumes.on_lattice(team, model, volumes.CLUSTER)
    return data, proven_fill(Judge(data, model, settings), density, Store(team))


@pytest.mark.mpi
def test_a_floor_and_a_spread_of_sizes_are_found(team):
    """Of an uneven body. A ball's fringes and their slopes add up to a floor, so only that sum shows."""
    data, found = fill_of(team, volumes.counted(volumes.intensity(volumes.CLUSTER, 0.025, floors=1)))
    radii = np.linspace(0.15, 0.35, 5)
    floor = found.fill.floor_at(radii) * data.amplitude_unit**2 / 100
    assert floor == pytest.approx(volumes.floor(radii), rel=0.3)
    assert found.fill.size_spread == pytest.approx(0.025, rel=0.25)


@pytest.mark.parametrize("photons", [0.3, 100])
def test_none_is_found_in_sharp_data(photons):
    assert fill_of(Team(), volumes.counted(volumes.intensity(volumes.CLUSTER), photons))[1] is None


def test_the_setting_leaves_the_floor_out():
    volume = volumes.counted(volumes.intensity(volumes.CLUSTER, floors=1))
    found = fill_of(Team(), volume, **{"refine.floor": False})[1]
    assert found is None or not (any(found.fill.floor) or found.fill.size_spread or found.fill.angle_spread)


@pytest.mark.parametrize("error", [1.0, 3.0])
def test_the_noise_of_intensities_that_are_not_counts_is_found_from_their_neighbours(error):
    amplitudes = np.sqrt(volumes.intensity(volumes.VIRUS) + 200)
    noisy = (amplitudes + error * np.random.default_rng(0).normal(size=amplitudes.shape)) ** 2
    data = volumes.volume_problem(Team(), noisy, **{"read.merge": False})[0]
    found = np.sqrt(noise_of(data) / (4 * data.observations.weight.mean())) * data.amplitude_unit
    assert not data.about.counts
    assert found == pytest.approx(error, rel=0.2)
