import numpy as np
import pytest
from scipy import optimize

from speden_hpc.optimise.bounded_cg import BoundedCG, Stops
from speden_hpc.optimise.line_search import DECREASE, FLATNESS, Point, search_line
from speden_hpc.parallel.team import Team
from tests.support.direct import all_rows, my_rows


def least_squares(team, seed, upper=np.inf, stops=None):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.normal(size=(60, 41)), rng.normal(size=60)
    columns = my_rows(team, matrix.T)

    def objective(x, gradient):
        residual = team.sum_array(x @ columns) - wanted
        gradient += columns @ residual
        return 0.5 * residual @ residual * team.is_root

    lower = np.zeros(len(columns))
    solver = BoundedCG(team, objective, lower, lower + upper, stops or Stops(500, tolerance=1e-16))
    return matrix, wanted, solver.minimise(lower.copy())


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(4))
def test_it_reaches_the_minimum_that_nnls_finds(team, seed):
    matrix, wanted, found = least_squares(team, seed)
    x, residual = optimize.nnls(matrix, wanted)
    assert found.cost == pytest.approx(residual**2 / 2, rel=1e-12)
    np.testing.assert_allclose(all_rows(team, found.x), x, atol=1e-6)


@pytest.mark.mpi
def test_it_keeps_to_upper_bounds_as_bvls_does(team):
    matrix, wanted, found = least_squares(team, 0, upper=0.1)
    best = optimize.lsq_linear(matrix, wanted, (0, 0.1), method="bvls")
    assert (best.x == 0.1).any()
    np.testing.assert_allclose(all_rows(team, found.x), best.x, atol=1e-6)


def test_each_stopping_rule_ends_the_loop():
    full = least_squares(Team(), 0)[2]
    assert least_squares(Team(), 0, stops=Stops(3))[2].iteration == 3
    assert 0 < least_squares(Team(), 0, stops=Stops(500, flatness=0.03))[2].iteration < full.iteration
    early = least_squares(Team(), 0, stops=Stops(500, enough=1.05 * full.cost))[2]
    assert full.cost < early.cost <= 1.05 * full.cost


def test_it_follows_rosenbrocks_valley():
    def objective(x, gradient):
        gradient += optimize.rosen_der(x)
        return optimize.rosen(x)

    solver = BoundedCG(Team(), objective, np.full(4, -2.0), np.full(4, 2.0), Stops(2000, tolerance=1e-14))
    np.testing.assert_allclose(solver.minimise(np.zeros(4)).x, 1, atol=1e-5)


@pytest.mark.parametrize("first_step", [1e-2, 1.0, 30.0, 600.0])
def test_the_line_search_meets_wolfes_conditions(first_step):
    def evaluate(step):
        return Point(step, np.log(np.cosh(step - 2)) if step < 500 else np.inf, np.tanh(step - 2))

    start = evaluate(0.0)
    found = search_line(evaluate, start, first_step, 0.0)
    assert found.cost <= start.cost + DECREASE * found.step * start.slope
    assert abs(found.slope) <= FLATNESS * abs(start.slope)
