import numpy as np
import pytest

from speden_hpc.costs.likelihood import fit_to
from speden_hpc.costs.terms import Total
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.observations import Observations
from speden_hpc.parallel.team import Team
from speden_hpc.scans.cost import JointMisfit, Views
from speden_hpc.scans.coupling import Coupling
from speden_hpc.scans.optics import path_lengths
from speden_hpc.scans.smoothness import Smoothness, Stiffness

LATTICE = Lattice((7, 6, 5), (14, 12, 10), (1.0, 1.0, 1.0), 0.5)
PEAKS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [0, 0, 2.0]])
COUPLINGS = {"peaks": Coupling.of_peaks(PEAKS, [True] * 4), "series": Coupling.of_series(3, held=1)}


def cost_on(team, coupling):
    rng, terms, factors, own = np.random.default_rng(1), [], [], LATTICE.slabs(team).slice
    for _ in coupling.mixing:
        vectors, counts = rng.uniform(-0.4, 0.4, (200, 3)), rng.poisson(300, 200) * 1.0
        every = Observations(vectors, counts, np.ones(200), np.zeros(200, "u1"))
        mine = every.where(np.arange(200) % team.size == team.rank)
        terms.append(fit_to(mine, Sampler(team, LATTICE, mine.vectors, complex), "poisson", 0.0))
        factors.append((1.3 * np.exp(1j * rng.normal(size=(7, 1, 6, 5))))[own])
    prior = Smoothness(team, LATTICE, coupling, Stiffness(2, 3, 4, 5), rng.uniform(0, 1, (7, 1, 6, 5))[own])
    return Total((JointMisfit(Views(coupling, factors), terms, [0.5, 1, 2, 1]), prior))


@pytest.mark.mpi
@pytest.mark.parametrize("kind", COUPLINGS)
def test_the_joint_gradient_matches_finite_differences_on_any_ranks(team, kind):
    coupling, rng = COUPLINGS[kind], np.random.default_rng(0)
    fields, way = rng.uniform(0.5, 1, (2, 7, coupling.moduli + coupling.mixing.shape[1], 1, 6, 5))
    way, own = way - 0.75, LATTICE.slabs(team).slice
    gradient, alone = np.zeros_like(fields[own]), cost_on(Team(), coupling)
    cost = team.sum(cost_on(team, coupling).evaluate(fields[own].copy(), gradient))
    low, middle, high = (alone.evaluate(fields + k * 1e-5 * way, np.zeros_like(fields)) for k in (-1, 0, 1))
    assert cost == pytest.approx(middle, rel=1e-9)
    assert team.sum(np.sum(gradient * way[own])) == pytest.approx((high - low) / 2e-5, rel=1e-5)


def test_a_further_peaks_phase_is_a_whole_combination_of_the_others():
    coupling = COUPLINGS["peaks"]
    np.testing.assert_allclose(coupling.mixing @ PEAKS[list(coupling.basis)], PEAKS, atol=1e-12)
    np.testing.assert_allclose(coupling.mixing, np.rint(coupling.mixing), atol=1e-12)


def test_path_lengths_are_the_chords_of_a_ball():
    places = np.moveaxis(np.indices((31, 31, 31)), 0, -1) - 15.0
    radii, way = np.linalg.norm(places, axis=-1), np.array([0.6, -0.48, 0.64])
    found = path_lengths(np.clip(12.5 - radii, 0, 1), [way])
    along = places[radii < 10] @ way
    chords = np.sqrt(144 - radii[radii < 10] ** 2 + along**2) - along
    np.testing.assert_allclose(found[radii < 10], chords, atol=0.35)
