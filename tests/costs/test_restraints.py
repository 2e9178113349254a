import json
import math

import numpy as np
import pytest

from speden_hpc.costs.density_target import DensityTarget
from speden_hpc.costs.electron_count import ElectronCount
from speden_hpc.costs.likelihood import fit_to
from speden_hpc.costs.phase_extension import PhasedTarget
from speden_hpc.costs.target_masks import region_of, stiffness_of
from speden_hpc.io.files.hkl import read_reflections
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.observations import Observations
from tests.support.commands import needs_shared
from tests.support.direct import all_rows, direct_sum, my_rows, random_density, random_vectors
from tests.support.oracle import CELL, ORACLE, oracle_lattice, oracle_weights

pytestmark = pytest.mark.mpi

LATTICES = [
    Lattice((7, 6, 5), (14, 12, 10), (1.9, 2.0, 2.2), 0.6, 2),
    Lattice((4, 8, 1), (8, 16, 1), (2.0, 2.0, 2.0), 0.8, 1),
]


def evaluated(team, term, whole):
    gradient = np.zeros_like(my_rows(team, whole))
    return team.sum(term.evaluate(my_rows(team, whole), gradient)), all_rows(team, gradient)


def phased_target(team, lattice):
    vectors, rng = random_vectors(lattice, 200), np.random.default_rng(2)
    columns = rng.random(200), rng.normal(size=200) + 1j * rng.normal(size=200), rng.random(200)
    sampler = Sampler(team, lattice, my_rows(team, vectors), float)
    return PhasedTarget(sampler, *(my_rows(team, column) for column in columns)), vectors, columns


def spatial_target(team, lattice):
    target, weights = (my_rows(team, random_density(lattice, seed)) for seed in (3, 4))
    return DensityTarget(target, stiffness_of(team, weights, 0.1, 7.0))


TERMS = {
    "phase extension": lambda team, lattice: phased_target(team, lattice)[0],
    "count": lambda team, lattice: ElectronCount(team, 3.0, 0.4),
    "spatial": spatial_target,
}


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("name", TERMS)
def test_gradient_matches_finite_differences(team, lattice, name):
    term, density, way = TERMS[name](team, lattice), random_density(lattice), random_density(lattice, 9) - 0.4
    up, down = (evaluated(team, term, density + step * way)[0] for step in (1e-3, -1e-3))
    assert (evaluated(team, term, density)[1] * way).sum() == pytest.approx((up - down) / 2e-3, rel=1e-7)


@pytest.mark.parametrize("lattice", LATTICES)
def test_costs_are_their_equations_on_any_number_of_ranks(team, lattice):
    density = random_density(lattice)
    term, vectors, (envelope, target, weight) = phased_target(team, lattice)
    excess = envelope * direct_sum(lattice, density, vectors) - target
    assert evaluated(team, term, density)[0] == pytest.approx(weight @ abs(excess) ** 2 / 2, rel=3e-3)
    count = evaluated(team, ElectronCount(team, 3.0, 0.4), density)[0]
    assert count == pytest.approx(0.2 * (density.sum() - 3) ** 2)


@pytest.mark.parametrize("dense", [False, True])
def test_a_fraction_takes_the_sites_that_sorting_does_with_their_ties(team, dense):
    for density in (random_density(LATTICES[0]), random_density(LATTICES[0]).round(1)):
        signed = -density if dense else density
        expected = signed <= np.sort(signed, axis=None)[round(0.3 * density.size) - 1]
        found = region_of(team, my_rows(team, density), dense, fraction=0.3)
        np.testing.assert_array_equal(all_rows(team, found), expected)


@needs_shared
def test_the_three_costs_match_those_that_eden_printed(team):
    lattice, model = oracle_lattice("bcc"), oracle_weights("bcc_cost_model")
    assert lattice.step == pytest.approx(json.loads((ORACLE / "meta.json").read_text())["bcc"]["dr"])
    listed = read_reflections(ORACLE / "bcc_cost.fobs")
    certainty = np.where(listed.indices.any(1), 1, 0.5) / listed.sigmas**2
    vectors, amplitudes, weight = (
        my_rows(team, column)
        for column in (listed.vectors(CELL), listed.amplitudes, certainty / certainty.mean())
    )
    sampler = Sampler(team, lattice, vectors, float, "on_grid")
    data = Observations(vectors, amplitudes**2, weight / 4, np.zeros(len(weight), np.uint8))
    blob_power = math.prod(CELL) / (2 * math.pi * lattice.eta * lattice.step**2) ** 1.5
    stiffness = stiffness_of(team, my_rows(team, oracle_weights("bcc_cost_mask")), 0.1, blob_power)
    target = sampler.sample(my_rows(team, oracle_weights("bcc_n"))) * sampler.envelope(lattice.b_factor)
    smeared = sampler.envelope(lattice.b_factor * (10 / 4) ** 2)
    printed = [
        (fit_to(data, sampler, "amplitude", lattice.b_factor), 1706.7),
        (DensityTarget(np.zeros_like(stiffness), stiffness), 9524.5),
        (PhasedTarget(sampler, smeared, target, 0.01 * weight), 41.373),
    ]
    for term, cost in printed:
        assert evaluated(team, term, model)[0] == pytest.approx(cost, rel=1e-4)
