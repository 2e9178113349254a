import numpy as np
import pytest
from scipy.special import j1

from speden_hpc.model.lattice import Lattice
from speden_hpc.phasing.open_modes import HIDDEN, Beamstop, open_modes
from tests.support.direct import my_rows, site_positions

FLAT = Lattice((22, 22, 1), (44, 44, 1), (1.0, 1.0, 1.0), 0.5)
SOLID = Lattice((12, 12, 12), (24, 24, 24), (1.0, 1.0, 1.0), 0.5)


def vectors_outside(team, radius, flat):
    vectors = np.random.default_rng(0).uniform(-2 * radius, 2 * radius, (100_000, 3)) * [1, 1, not flat]
    return vectors[np.linalg.norm(vectors, axis=1) > radius][team.rank :: team.size]


def modes_in_real_space(sites, radius, flat):
    """Slepian's problem the other way round: the beamstop's closed-form transform between the sites."""
    x = 2 * np.pi * radius * np.linalg.norm(sites[:, None] - sites, axis=2) + 1e-3
    kernel = (
        2 * np.pi * radius**2 * j1(x) / x
        if flat
        else 4 * np.pi * radius**3 * (np.sin(x) - x * np.cos(x)) / x**3
    )
    return int((np.linalg.eigvalsh(kernel) > HIDDEN).sum())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("lattice", "size", "beamstop", "expected"),
    [(FLAT, 20, 0.6, 0), (FLAT, 20, 1.4, 1), (FLAT, 20, 2.9, 9), (SOLID, 10, 0.9, 0), (SOLID, 10, 2.05, 4)],
)
def test_the_count_matches_the_eigenvalues_of_the_problem_in_real_space(
    team, lattice, size, beamstop, expected
):
    flat, sites = lattice is FLAT, site_positions(lattice)
    support = np.linalg.norm((sites - [0.7, 0.2, 0]) * [1, 1.25, 1], axis=-1) < size / 2
    assert modes_in_real_space(sites[support], beamstop / size, flat) == expected
    stop = Beamstop.of(team, vectors_outside(team, beamstop / size, flat))
    assert open_modes(team, lattice, my_rows(team, support), stop, size) == expected


@pytest.mark.mpi
def test_friedel_mates_fill_in_a_beamstop_that_is_off_centre(team):
    vectors = vectors_outside(team, 0.001, flat=True) * 100
    vectors = np.r_[vectors, vectors / 2, vectors / 4, vectors / 8]
    stop = Beamstop.of(team, vectors[np.linalg.norm(vectors - [0.07, 0, 0], axis=1) > 0.1])
    assert stop.covers(np.array([[0.025, 0, 0], [0.05, 0, 0], [0, 0.04, 0]])).tolist() == [True, False, True]
