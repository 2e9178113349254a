import itertools

import numpy as np
import pytest

from speden_hpc.model.lattice import Lattice
from speden_hpc.model.nufft import pruned_fft
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel import fft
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

BOXES = [(8, 8, 8), (7, 7, 7), (5, 11, 6), (13, 4, 32), (2, 2, 3), (5, 5, 2), (9, 6, 1)]


def lattice_of(box, channels, ratio=2):
    cell = tuple(ratio * n if n > 1 else 1 for n in box)
    return Lattice(box, cell, (1.9, 2.0, 2.2), 0.7, channels)


@pytest.mark.mpi
@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exact_samples_match_a_direct_sum(team, box, channels, dtype):
    lattice = lattice_of(box, channels)
    density, vectors = random_density(lattice) - 0.5, random_vectors(lattice, 400)
    found = Sampler(team, lattice, my_rows(team, vectors), dtype).sample(my_rows(team, density))
    assert relative_error(all_rows(team, found), direct_sum(lattice, density, vectors)) < 1e-3


@pytest.mark.parametrize("channels", [1, 2])
def test_a_particle_within_its_box_is_sampled_as_accurately_as_documented(channels):
    lattice = lattice_of((16, 15, 16), channels)
    inside = np.linalg.norm(site_positions(lattice) / lattice.spacing, axis=-1) < 7
    density, vectors = (random_density(lattice) - 0.5) * inside, random_vectors(lattice, 400)
    found = Sampler(Team(), lattice, vectors, np.float32).sample(density)
    assert relative_error(found, direct_sum(lattice, density, vectors)) < 5e-4


@pytest.mark.mpi
@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("block_bytes", [1, 3000, 1 << 20])
def test_spread_is_the_adjoint_of_sample(team, box, channels, block_bytes, monkeypatch):
    monkeypatch.setattr(pruned_fft, "BLOCK_BYTES", block_bytes)
    lattice = lattice_of(box, channels)
    vectors = random_vectors(lattice, 300)
    vectors = my_rows(team, vectors[np.argsort(abs(vectors[:, 1]))])
    density = my_rows(team, random_density(lattice))
    values = np.random.default_rng(team.rank).normal(size=(len(vectors), 2)) @ [1, 1j]
    sampler = Sampler(team, lattice, vectors, np.float64)
    forth = team.sum(np.vdot(values, sampler.sample(density)).real)
    assert team.sum(np.vdot(sampler.spread(values), density)) == pytest.approx(forth, rel=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("box", [(5, 7, 6), (6, 5, 1)])
def test_trilinear_samples_follow_equation_5(team, box, channels):
    lattice = lattice_of(box, channels, ratio=1)
    density, vectors = random_density(lattice), random_vectors(lattice, 50)
    periods = np.array(lattice.cell) * lattice.spacing
    below, expected = np.floor(vectors * periods), 0
    for corner in itertools.product((0, 1), repeat=3):
        s = (below + corner) / periods
        weight = np.prod(1 - abs(vectors * periods - below - corner), axis=1)
        blob = np.exp(-lattice.eta * (np.pi * lattice.step) ** 2 * (s * s).sum(1))
        expected += weight * blob * abs(direct_sum(lattice, density, s))
    sampler = Sampler(team, lattice, my_rows(team, vectors), np.float64, "trilinear")
    assert relative_error(all_rows(team, sampler.sample(my_rows(team, density))), expected) < 1e-12


@pytest.mark.mpi
def test_ranks_with_no_vectors_take_part(team):
    lattice = lattice_of((7, 5, 3), 1)
    density, vectors = random_density(lattice), random_vectors(lattice, 1)
    found = Sampler(team, lattice, my_rows(team, vectors), np.float64).sample(my_rows(team, density))
    assert abs(all_rows(team, found) - direct_sum(lattice, density, vectors)) < 2e-3 * np.linalg.norm(density)


@pytest.mark.parametrize("library", ["FFTW", "SciPy"])
def test_either_fft_library_matches_numpy_on_the_grid(library, monkeypatch):
    if library == "SciPy":
        monkeypatch.setattr(fft, "library", lambda: None)
    elif fft.library() is None:
        pytest.skip("mpi4py-fft is not installed")
    lattice = lattice_of((7, 5, 6), 1)
    density = random_density(lattice)
    cell, middle = np.array(lattice.cell), np.array(lattice.box) // 2
    padded = np.pad(density[:, 0], [(0, n) for n in lattice.box])
    expected = np.fft.ifftn(np.roll(padded, -middle, (0, 1, 2)), norm="forward")
    indices = np.indices(cell).reshape(3, -1).T - cell // 2
    sampler = Sampler(Team(), lattice, indices / lattice.periods, np.float64, "on_grid")
    found = sampler.sample(density)
    assert relative_error(found, expected[tuple(indices.T)]) < 1e-13
    assert relative_error(sampler.spread(found) / cell.prod(), density) < 1e-13


def test_a_pass_for_the_cost_alone_leaves_nothing_behind():
    lattice = lattice_of((7, 5, 6), 1)
    density, sampler = (
        random_density(lattice),
        Sampler(Team(), lattice, random_vectors(lattice, 100), np.float64),
    )
    columns, before, after = np.ones((2, 100)), sampler.zeros(), sampler.zeros()
    cost = sampler.amplitude_cost(density, before, columns)
    assert sampler.amplitude_cost(density, None, columns) == cost
    sampler.amplitude_cost(density, after, columns)
    np.testing.assert_array_equal(after, before)


@pytest.mark.mpi
@pytest.mark.parametrize("box", [(5, 11, 6), (2, 2, 3), (9, 6, 1)])
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_complex_density_matches_a_direct_sum_both_ways(team, box, channels, dtype):
    lattice = lattice_of(box, channels)
    density = random_density(lattice) - 0.5 + 1j * (random_density(lattice, seed=3) - 0.3)
    vectors = random_vectors(lattice, 400)
    vectors[:20, 1] = 0
    values = np.random.default_rng(2).normal(size=(400, 2)) @ [1, 1j]
    sampler = Sampler(team, lattice, my_rows(team, vectors), dtype)
    found = all_rows(team, sampler.sample(my_rows(team, density)))
    assert relative_error(found, direct_sum(lattice, density, vectors)) < 1e-3
    spread = all_rows(team, sampler.spread(my_rows(team, values)))
    assert relative_error(spread, np.exp(-2j * np.pi * site_positions(lattice) @ vectors.T) @ values) < 1e-3


@pytest.mark.parametrize("count", [2, 3, 129, 4001])
def test_observations_that_share_cells_are_spread_as_in_a_direct_sum(count):
    lattice = lattice_of((6, 5, 7), 1)
    rng = np.random.default_rng(count)
    vectors = rng.uniform(0.01, 0.02 + count / 1e5, (count, 3))
    values = rng.normal(size=(count, 2)) @ [1, 1j]
    expected = (np.exp(-2j * np.pi * site_positions(lattice) @ vectors.T) @ values).real
    assert relative_error(Sampler(Team(), lattice, vectors, np.float32).spread(values), expected) < 2e-3
