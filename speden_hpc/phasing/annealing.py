"""A slow start for an intricate, sparse object in one pattern, where shrinkwrap sticks.

There is no support. A strong sparsity penalty first condenses the density into a few spots, and is then
steered so that the misfit falls slowly while the object grows from them. The penalty follows a long memory
of the map, so that no passing error is frozen in. The numbers were set by trial on the ESRF logo.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import apply_along_axes, centring_shift, shifted, smoothed, typical_density
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.admm import Search
from speden_hpc.phasing.schedule import AVERAGING_RATE, BLOCK, Schedule
from speden_hpc.phasing.shrinkwrap import UPDATE_EVERY, sparsity_penalty

LENGTH = 4
"""Times the iterations of an ordinary start."""
ROOM = 1.15
"""Times the size. An object needs room to grow off centre, and a triangle does not fit its size's circle."""
MOST_SHANNON_PIXELS = 36
"""From s = 0 to the edge of the data that are used. Finer detail costs time, and comes in afterwards."""
B_FACTOR = -7.0
"""Of the blobs, in Δr². It apodises the data a little."""
FIRST_MISFIT, LAST_MISFIT = 0.45, 0.25
FIRST_SPARSITY, MOST_SPARSITY = 0.4, 2.0
FEEDBACK = 0.5
"""The change in the logarithm of the sparsity at each update, for a misfit that is off by 1."""
SETTLING = 20
"""Iterations at the beginning of a block, while the multipliers grow, whose misfit is not heeded."""
MEMORY_RATE = 0.1
"""The weight of the running mean in the memory, at each update."""
WIDTH = 4.0
"""In lattice steps, of the smoothing of the memory."""


@dataclass(frozen=True)
class Annealing:
    """Its state between two blocks."""

    density: Density
    mean: Density
    memory: Density
    sparsity: float = FIRST_SPARSITY
    done: int = 0


def begin_annealing(search: Search, schedule: Schedule) -> Annealing:
    noise = search.begin(schedule)
    moduli = np.abs(noise.density)
    ball = search.shrinkwrap.ball(schedule.radius)
    electrons, sites = search.team.sum_array(np.array([moduli.sum(dtype=float), ball.sum()]))
    return Annealing(noise.density, noise.mean, (ball * (electrons / sites)).astype(moduli.dtype))


def anneal_block(search: Search, schedule: Schedule, start: Annealing, poll: Callable[[], None]) -> Annealing:
    """`BLOCK` more iterations, of `LENGTH` times the schedule's. `start` is left as it was."""
    team, lattice = search.team, search.lattice
    density, mean, memory = start.density.copy(), start.mean.copy(), start.memory.copy()
    sparsity = start.sparsity
    multipliers = search.no_multipliers()
    data = search.data(0.0, schedule.stiffest)
    amplitude, weight, _ = data
    power = team.sum(np.sum(weight * amplitude**2, dtype=float))
    for iteration in range(start.done, start.done + BLOCK, UPDATE_EVERY):
        poll()
        memory += MEMORY_RATE * (np.abs(mean) - memory)
        envelope = smoothed(team, lattice, memory, WIDTH)
        typical = typical_density(team, envelope)
        inside = search.shrinkwrap.ball(schedule.radius) if iteration < BLOCK / 2 else True
        penalty = sparsity_penalty(envelope, typical, sparsity * typical, inside)
        cost = team.sum(
            search.project(density, mean, penalty, data, multipliers, AVERAGING_RATE, UPDATE_EVERY)
        )
        if iteration + UPDATE_EVERY - start.done >= SETTLING and power > 0:
            wanted = np.interp(iteration, (0, LENGTH * schedule.iterations), (FIRST_MISFIT, LAST_MISFIT))
            sparsity = min(
                MOST_SPARSITY, sparsity * math.exp(FEEDBACK * (wanted - math.sqrt(2 * cost / power)))
            )
    shift = centring_shift(team, lattice, memory**2)
    density, mean, memory = (shifted(team, lattice, volume, shift) for volume in (density, mean, memory))
    return Annealing(density, mean, memory, sparsity, start.done + BLOCK)


def resampled(team: Team, density: Density, coarse: Lattice, fine: Lattice) -> Density:
    """Interpolated linearly from a simple lattice, on no particular scale. Collective."""
    channels = []
    for channel in range(fine.channels):
        matrices = []
        for axis in range(3):
            places = fine.places(axis)[channel] * (fine.spacing[axis] / coarse.spacing[axis])
            matrices.append(np.maximum(1 - np.abs(places[:, None] - coarse.places(axis)[0]), 0))
        channels.append(apply_along_axes(team, density, matrices))
    return np.concatenate(channels, axis=1)
