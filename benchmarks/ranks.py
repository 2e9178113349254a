"""The parts that run under mpirun. Usage: ranks.py transform|iteration CELL [OBSERVATIONS]."""

import sys

import numpy as np
from timing import cubic_lattice, made_up_observations, seconds_of, side_by_side

from speden_hpc.costs.likelihood import fit_to
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.decomposition import distribute
from speden_hpc.optimise.bounded_cg import BoundedCG, Stops
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.world import world
from speden_hpc.phasing.density_compensation import random_density

RIM = ((1, 0), (-1, 0), (0, 1), (0, -1))


def timed(team, work, repeats):
    team.barrier()
    return team.max(seconds_of(work, repeats))


def bare_transform(team, cell, s_max=0.44):
    """A transform and its adjoint: a pass with four observations a plane, on the rim of a sphere.

    The default lattice needs a sphere of 0.44 cycles a site. With no `s_max` it is the whole half cell.
    """
    planes = np.array(share(int(cell * (s_max or 0.5)), team.size, team.rank)) / cell
    rims = np.sqrt(s_max**2 - planes**2) if s_max else np.full(len(planes), 0.499)
    vectors = np.array(
        [(a * r, y, b * r) for y, r in zip(planes, rims, strict=True) for a, b in RIM], np.float32
    )
    sampler = Sampler(team, cubic_lattice(cell), vectors, np.float32)
    density = random_density(sampler, 0)
    gradient = sampler.zeros()
    columns = np.ones((2, len(vectors)), "f4")
    return lambda: sampler.amplitude_cost(density, gradient, columns)


def transform(team, cell):
    """From a box to its transform and back, which for PFFT means padding it and cropping the result."""
    from mpi4py import MPI
    from mpi4py_fft import PFFT

    peer = PFFT(MPI.COMM_WORLD, (cell,) * 3, dtype=np.float32, grid=(-1,), collapse=True)
    padded = peer.forward.input_array
    corner = (slice(len(padded) // 2), slice(cell // 2), slice(cell // 2))
    box, gradient = np.random.default_rng(0).random((2, *padded[corner].shape), np.float32)

    def theirs():
        padded.fill(0)
        padded[corner] = box
        peer.forward()
        gradient[...] += peer.backward()[corner]

    lines = []
    repeats = max(2, 10_000_000 // cell**3)
    for part, s_max in (("the data's sphere", 0.44), ("the whole cell", 0)):
        ours = bare_transform(team, cell, s_max)
        ours(), theirs()
        title = f"Transform pair, {cell}³ on {team.size} rank{'s' * (team.size > 1)}, {part}, beside PFFT"
        timers = (lambda work=work: timed(team, work, repeats) for work in (ours, theirs))
        lines.append(side_by_side(title, *timers, rounds=9))
    return "\n".join(lines)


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
