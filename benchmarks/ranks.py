"""The parts that run under mpirun. Usage: ranks.py transform|iteration CELL [OBSERVATIONS]."""

import sys

import numpy as np
from timing import cubic_lattice, made_up_observations, seconds_of, side_by_side

from speden_hpc.costs.fit import fit_to
from speden_hpc.data.observations import distribute
from speden_hpc.model.kernel import Step
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.world import world
from speden_hpc.solvers.cg import BoundedCG, Stops
from speden_hpc.solvers.conditioning import random_density


def timed(team, work, repeats):
    team.barrier()
    return team.max(seconds_of(work, repeats))


def bare_transform(team, cell):
    """A transform and its adjoint over the whole half cell: a pass with two observations a plane."""
    planes = np.array(share(cell // 2, team.size, team.rank)) / cell
    vectors = np.array([(side, y, side) for y in planes for side in (-0.5, 0.499)], np.float32)
    sampler = Sampler(team, cubic_lattice(cell), vectors, np.float32)
    density, gradient, columns = random_density(sampler, 0), sampler.zeros(), np.ones((2, len(vectors)), "f4")
    return lambda: sampler.run(Step.AMPLITUDE, density, gradient, columns)


def transform(team, cell):
    from mpi4py import MPI
    from mpi4py_fft import PFFT

    peer = PFFT(MPI.COMM_WORLD, (cell,) * 3, dtype=np.float32, grid=(-1,), collapse=True)
    peer.forward.input_array[...] = np.random.default_rng(0).random(peer.forward.input_array.shape)
    ours, repeats = bare_transform(team, cell), max(3, 30_000_000 // cell**3)

    def theirs():
        peer.forward()
        peer.backward()

    ours(), theirs()
    title = f"Transform pair, {cell}³ on {team.size} rank{'s' * (team.size > 1)}, beside PFFT"
    return side_by_side(title, lambda: timed(team, ours, repeats), lambda: timed(team, theirs, repeats))


def iteration(team, cell, count):
    """Seconds for each evaluation in some iterations of the conjugate gradient, its vector work included."""
    data = distribute(team, made_up_observations(count // team.size, seed=team.rank), cell_points=cell**3)
    sampler = Sampler(team, cubic_lattice(cell), data.vectors, np.float32)
    fit = fit_to(data, sampler, "poisson", 0.0)
    solver = BoundedCG(team, fit.evaluate, sampler.zeros(), sampler.zeros() + np.inf, Stops(100))
    state = solver.start(0.1 * random_density(sampler, 0))
    solver.step(state)
    before = solver.evaluations
    return 5 * timed(team, lambda: solver.step(state), 5) / (solver.evaluations - before)


if __name__ == "__main__":
    result = {"transform": transform, "iteration": iteration}[sys.argv[1]](world(), *map(int, sys.argv[2:]))
    if world().is_root:
        print(result)
