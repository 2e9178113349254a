import numpy as np
import pytest
from scipy.special import xlogy

from speden_hpc.costs.density_target import DensityTarget
from speden_hpc.costs.likelihood import STRAY_PHOTONS, fit_to
from speden_hpc.costs.terms import Rescaled
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.decomposition import distribute
from speden_hpc.parallel.team import Team
from tests.support.direct import all_rows, direct_sum, my_rows, random_density, random_vectors, relative_error
from tests.support.problems import observations_at

LATTICES = {
    "prime": Lattice((7, 5, 11), (13, 11, 23), (2.0, 2.1, 1.9), 0.6, 1),
    "body-centred": Lattice((6, 7, 5), (12, 14, 10), (2.8, 2.8, 2.8), 0.6, 2),
    "fewer planes than ranks": Lattice((2, 2, 3), (4, 2, 6), (2.0, 2.0, 2.0), 0.6, 1),
    "flat": Lattice((7, 6, 1), (14, 12, 1), (2.0, 2.0, 2.0), 0.6, 1),
}
B_FACTOR = 20.0


def evaluated(team, lattice, data, density, interpolation, likelihood):
    data = distribute(team, data.each(lambda column: my_rows(team, column)))
    sampler = Sampler(team, lattice, data.vectors, density.dtype, interpolation)
    gradient = sampler.zeros()
    cost = fit_to(data, sampler, likelihood, B_FACTOR).evaluate(my_rows(team, density), gradient)
    return team.sum(cost), all_rows(team, gradient)


def cases(test):
    test = pytest.mark.parametrize("lattice", LATTICES.values(), ids=LATTICES)(test)
    test = pytest.mark.parametrize("interpolation", ["exact", "trilinear"])(test)
    return pytest.mark.mpi(pytest.mark.parametrize("likelihood", ["amplitude", "poisson"])(test))


@cases
def test_gradient_matches_finite_differences(team, lattice, interpolation, likelihood):
    data, density = (
        observations_at(random_vectors(lattice, 200, 0.45), background=True),
        random_density(lattice),
    )
    step = 1e-6 * (random_density(lattice, seed=5) - 0.5)
    (up, _), (down, _), (_, gradient) = (
        evaluated(team, lattice, data, density + k * step, interpolation, likelihood) for k in (1, -1, 0)
    )
    assert (up - down) / 2 == pytest.approx(np.vdot(gradient, step), rel=1e-6)


@cases
def test_complex_gradient_matches_finite_differences(team, lattice, interpolation, likelihood):
    data = observations_at(random_vectors(lattice, 200, 0.45), background=True)
    a, b, c, d = (random_density(lattice, seed) - 0.5 for seed in range(4))
    density, step = a + 1j * b, 1e-6 * (c + 1j * d)
    (up, _), (down, _), (_, gradient) = (
        evaluated(team, lattice, data, density + k * step, interpolation, likelihood) for k in (1, -1, 0)
    )
    assert (up - down) / 2 == pytest.approx(np.vdot(gradient, step).real, rel=1e-6)


@cases
def test_cost_and_gradient_do_not_depend_on_the_ranks(team, lattice, interpolation, likelihood):
    given = (
        lattice,
        observations_at(random_vectors(lattice, 300)),
        random_density(lattice),
        interpolation,
        likelihood,
    )
    (cost, gradient), (lone_cost, lone_gradient) = evaluated(team, *given), evaluated(Team(), *given)
    assert cost == pytest.approx(lone_cost, rel=1e-11)
    assert relative_error(gradient, lone_gradient) < 1e-11


def test_costs_follow_their_formulas():
    lattice = Lattice((5, 4, 3), (40, 32, 24), (2.0, 2.0, 2.0), 0.6)
    data, density = observations_at(random_vectors(lattice, 500), background=True), random_density(lattice)
    model = abs(direct_sum(lattice, density, data.vectors)) * np.exp(-B_FACTOR * data.radii**2 / 4)
    counts = data.weight * data.intensity + STRAY_PHOTONS
    expected = data.weight * (model**2 + data.background) + STRAY_PHOTONS
    formulas = {
        "amplitude": 2 * data.weight @ (model - data.amplitude) ** 2,
        "poisson": np.sum(expected - counts - xlogy(counts, expected / counts)),
    }
    for likelihood, formula in formulas.items():
        assert evaluated(Team(), lattice, data, density, "exact", likelihood)[0] == pytest.approx(
            formula, rel=1e-4
        )


@pytest.mark.parametrize("interpolation", ["exact", "trilinear"])
@pytest.mark.parametrize("likelihood", ["amplitude", "poisson"])
def test_an_empty_density_has_a_finite_gradient_and_amplitudes_lead_away_from_it(interpolation, likelihood):
    lattice = LATTICES["prime"]
    data = observations_at(random_vectors(lattice, 100, 0.3))
    cost, gradient = evaluated(Team(), lattice, data, 0 * random_density(lattice), interpolation, likelihood)
    assert np.isfinite(cost)
    assert np.isfinite(gradient).all()
    assert gradient.min() < 0 if likelihood == "amplitude" else not gradient.any()


def test_a_rescaled_target_has_the_gradient_of_its_cost():
    target, stiffness, scale, y, step = np.random.default_rng(0).random((5, 4, 1, 3, 2))
    term, gradient = Rescaled(DensityTarget(target, stiffness), scale), np.zeros_like(y)
    assert term.evaluate(y, gradient) == pytest.approx(np.sum(stiffness * (scale * y - target) ** 2) / 2)
    up, down = (term.evaluate(y + k * step, np.zeros_like(y)) for k in (1e-3, -1e-3))
    assert (up - down) / 2e-3 == pytest.approx(np.vdot(gradient, step), rel=1e-9)
