import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from speden_hpc.model.lattice import Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.admm import project_model
from tests.support.direct import relative_error, site_positions


def nearest_modulus(modulus, observed, stiffness):
    """The minimum of k · (Poisson misfit of z) + (z − modulus)², found numerically."""

    def cost(z):
        return stiffness / 2 * (z**2 - 2 * observed**2 * np.log(z)) + (z - modulus) ** 2

    return minimize_scalar(cost, bounds=(1e-9, 1e3), options={"xatol": 1e-10}).x


def test_three_iterations_match_the_equations_in_plain_numpy():
    lattice, rng = Lattice((5, 6, 7), (16, 18, 20), (1.0, 1.0, 1.0), 0.5), np.random.default_rng(0)
    vectors = rng.uniform(-0.3, 0.3, (40, 3))
    matrix = np.exp(2j * np.pi * vectors @ site_positions(lattice).reshape(-1, 3).T)
    observed, weight, stiffness = rng.uniform([2, 1e-3, 0.5], [12, 4e-3, 50], (40, 3)).T
    sampler = Sampler(Team(), lattice, vectors, np.float64)
    density = rng.uniform(0, 1, sampler.zeros().shape)
    penalty, mean = np.full_like(density, 0.05), density.copy()
    gradient, multipliers = penalty.copy(), np.zeros((2, 40))
    n, n_mean, u = density.flatten(), density.flatten(), np.zeros(40, complex)
    for _ in range(3):
        sampler.project_data(density, gradient, sampler.columns(observed, weight, stiffness), multipliers)
        project_model(*(volume.reshape(-1) for volume in (density, mean, gradient, penalty)), 0.1)
        v = matrix @ n + u
        z = v / abs(v) * list(map(nearest_modulus, abs(v), observed, stiffness))
        n = np.maximum(0, n - (matrix.conj().T @ (weight * (2 * (v - z) - u))).real - 0.05)
        u = v - z
        n_mean += 0.1 * (n - n_mean)
    assert (n == 0).any()
    assert relative_error(density.ravel(), n) < 2e-3
    assert mean.ravel() == pytest.approx(n_mean, abs=1e-3)
