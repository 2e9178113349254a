"""Where a pass spends its time, beside what one core of this machine can do at best."""

import math

import numpy as np
from ranks import bare_transform
from timing import cubic_lattice, made_up_observations, seconds_of

from speden_hpc.costs.likelihood import fit_to
from speden_hpc.model.nufft.kernel import Step
from speden_hpc.model.sampler import Sampler
from speden_hpc.optimise.bounded_cg import BoundedCG, Stops
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.density_compensation import random_density

KERNEL_FLOPS = 16 * (8 + 19 + 19)
"""For one observation, in sixteen lanes: the taps, the gather and the scatter."""
KERNEL_BYTES = 24
"""Streamed from memory: a cell, three fractions and two columns."""


def best(work, repeats=5):
    return min(seconds_of(work) for _ in range(repeats))


def arithmetic_peak():
    matrix = np.ones((2048, 2048), "f4")
    return 2 * 2048**3 / best(lambda: matrix @ matrix)


def machine_limits(count=5_000_000, cell=128):
    stream = np.ones((2, 1 << 26), "f4")
    peak = arithmetic_peak()
    bandwidth = stream.nbytes / best(lambda: np.copyto(stream[0], stream[1]))
    yield f"One core: {peak / 1e9:.0f} GFLOP/s in a matrix product, {bandwidth / 1e9:.1f} GB/s in a copy."
    data = made_up_observations(count, s_max=0.5)
    sampler = Sampler(Team(), cubic_lattice(cell), data.vectors, np.float32)
    density = 0.1 * random_density(sampler, 0)
    gradient = sampler.zeros()
    fits = {name: fit_to(data, sampler, name, 0.0) for name in ("amplitude", "poisson")}
    rounds = [
        [seconds_of(lambda f=f: f.evaluate(density, gradient)) for f in fits.values()] for _ in range(9)
    ]
    passes = dict(zip(fits, np.min(rounds, 0), strict=True))
    field = np.zeros((2, count), "f4")
    transform = best(bare_transform(Team(), cell, 0.5), 20)
    gather = best(lambda: sampler._run(Step.SAMPLE, density, None, field=field)) - transform / 2
    solver = BoundedCG(
        Team(), fits["poisson"].evaluate, sampler.zeros(), sampler.zeros() + np.inf, Stops(100)
    )
    state = solver.start(density)
    before = solver.evaluations
    iteration = seconds_of(lambda: solver.step(state), 10)
    evaluations = (solver.evaluations - before) / 10
    kernel = passes["amplitude"] - transform
    yield (
        f"A CG iteration on {count:,} counts in a {cell}³ cell: {1e3 * iteration:.0f} ms "
        f"in {evaluations:.1f} passes. A pass: {1e3 * passes['poisson']:.0f} ms, "
        f"of which transforms {1e3 * transform:.1f}, "
        f"taps and gather {1e3 * gather:.0f}, scatter {1e3 * (kernel - gather):.0f}, "
        f"Poisson's logarithms {1e3 * (passes['poisson'] - passes['amplitude']):.0f}."
    )
    rate = count / kernel
    yield (
        f"Kernel: {1e9 / rate:.1f} ns an observation; "
        f"{100 * KERNEL_FLOPS * rate / peak:.0f} % of the arithmetic peak, "
        f"{100 * KERNEL_BYTES * rate / bandwidth:.0f} % of the memory bandwidth."
    )
    for side in (cell, 2 * cell):
        seconds = best(bare_transform(Team(), side, 0))
        box = side // 2
        flops = 2 * (box**2 / 2 + (box + 3) * (box + side + 3)) * 5 * side * math.log2(side)
        moved = 3 * 4 * box**3 + 4 * 8 * (box + 3) * box**2
        yield (
            f"Transform pair, {side}³: {1e9 * seconds / side**3:.2f} ns a point of the cell; "
            f"{100 * flops / seconds / peak:.0f} % of the arithmetic peak (at 5 N log₂ N a line), "
            f"{100 * moved / seconds / bandwidth:.0f} % of the memory bandwidth."
        )
