"""Small data sets for the solver's tests."""

from functools import cache

import numpy as np

from speden_hpc.commands.compare import compare
from speden_hpc.commands.simulate import simulate
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.observations.observations import Observations
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from tests.support.direct import all_rows

SMALL = "chain:80:1"
BRIEF = {"search.starts": 2, "search.iterations": 30, "refine.iterations": 4, "validation.halves": False}
"""Enough to pass through every stage, and no more."""


@cache
def simulation(molecule=SMALL, **experiment):
    return simulate(molecule, **{"shots": 10, "photons": 1e6, "resolution": 4} | experiment)


def settings_for(made, **changes):
    return load_settings([], {"size": made.setup.size, "resolution": made.setup.resolution} | changes)


def reduced(team, made, **changes):
    """The data set and the density model of a run."""
    settings = settings_for(made, **changes)
    data = reduce(team, made.shots(), settings)[0]
    return data, choose_model(data, settings.model, kind=settings.density)


def solved(team, made, shots=None, **changes):
    return solve(team, settings_for(made, **changes), shots or made.shots(), quiet=True)


def scored(team, solution, made):
    values = all_rows(team, regridded(team, solution.lattice, solution.weights, 2))
    return compare(
        DensityMap(values, *grid_of(solution.lattice, 2)), made.atoms, resolution=made.setup.resolution
    )


def observations_at(vectors, seed=0, background=False):
    rng, count = np.random.default_rng(seed), len(vectors)
    weight = rng.uniform(0.01, 0.1, count)
    counts = rng.poisson(rng.exponential(3, count))
    extra = rng.uniform(0, 5, count) if background else None
    return Observations(vectors, counts / weight, weight, np.zeros(count, np.uint8), background=extra)
