"""What is to be solved: the observations with their owners, on a common scale, and the lattice for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.costs.likelihood import Fit, Likelihood, fit_to
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.completeness import coverage_of
from speden_hpc.observations.free_set import Holdout
from speden_hpc.observations.merging import CUBES_PER_SPECKLE
from speden_hpc.observations.observations import Observations, coarsened, distribute
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.wilson import Profile, first_b_factor, signal_limit
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.choose_lattice import lattice_for
from speden_hpc.reduction.reduce import Reading, holdout_of
from speden_hpc.settings.run import Settings

FEWEST_SPECKLES = 1.0
"""Between the origin and the data's edge."""


@dataclass(frozen=True)
class Problem:
    team: Team
    settings: Settings
    about: Provenance
    lattice: Lattice
    observations: Observations
    unit: float
    """An amplitude or a density of 1 here is `unit` in the data's own units, which keeps both near 1."""
    profile: Profile
    b_factor: float
    """F is the lattice's transform S times exp(−b_factor · s²/4), until trials choose again."""
    scales: Array | None
    """The shots' fitted scales, already applied."""

    @property
    def dtype(self) -> np.dtype:
        return self.observations.weight.dtype

    @property
    def count(self) -> int:
        """Of the observations on all ranks. Collective."""
        return int(self.team.sum(len(self.observations)))

    @property
    def holdout(self) -> Holdout:
        return holdout_of(self.about)

    @property
    def shells(self) -> int:
        """For curves: each about one and a half speckles wide."""
        return int(np.clip(self.about.size * self.about.limit / 1.5, 4, 40))

    @property
    def likelihood(self) -> Likelihood:
        return self.settings.refine.likelihood or ("poisson" if self.about.counts else "amplitude")

    def zeros(self) -> Density:
        return self.lattice.zeros(self.team, self.dtype)

    def subset(self, *subsets: int) -> Observations:
        """Merged observations of several subsets are merged with each other."""
        chosen = self.observations.where(np.isin(self.observations.subset, subsets))
        if chosen.shot is None and len(subsets) > 1:
            return coarsened(chosen, 1 / (CUBES_PER_SPECKLE * self.about.size))
        return chosen

    def sampler(self, observations: Observations) -> Sampler:
        return Sampler(
            self.team, self.lattice, observations.vectors, self.dtype, self.settings.model.interpolation
        )

    def fit(self, observations: Observations, sampler: Sampler, b_factor: float) -> Fit:
        return fit_to(observations, sampler, self.likelihood, b_factor)

    def with_scales(self, scales: Array) -> "Problem":
        """With these scales for the shots in place of the present ones."""
        change = scales if self.scales is None else scales / self.scales
        return replace(
            self, observations=self.observations.with_fluence(change[self.observations.shot]), scales=scales
        )


def intensities(sampler: Sampler, density: Density, b_factor: float) -> Array:
    """|F|² at the sampler's vectors."""
    return (np.abs(sampler.sample(density)) * sampler.envelope(b_factor)) ** 2


def pose(
    team: Team, settings: Settings, reading: Reading, remember: Callable[[str, Callable[[], Any]], Any]
) -> Problem:
    """Collective. Derived defaults go through `remember`, so that a resumed run has the same ones."""
    about, observations, scales = reading.about, reading.observations, reading.scales
    del reading  # so that each copy of the observations is freed as the next is made
    unit = remember("unit", lambda: amplitude_unit(team, about, observations))
    dtype = np.float32 if settings.model.precision == "single" else np.float64
    observations = observations.with_fluence(unit**2)
    if not about.counts:  # only the ratios of the weights mean anything, unless they come from σ
        observations = _within_range(team, observations)
    observations = observations.each(
        lambda column: column.astype(dtype, copy=False) if column.dtype.kind == "f" else column
    )
    if settings.resolution is None:
        about = replace(about, limit=remember("limit", lambda: useful_limit(team, about, observations)))
        observations = observations.where(observations.radii <= about.limit * (1 + 1e-6))
    if about.size * about.limit < FEWEST_SPECKLES:
        raise InputError(
            f"{about.name} reaches a resolution of {1 / about.limit:.4g}, which does not resolve a size of "
            f"{about.size:g}.\nCheck the units of --size and --resolution; `speden inspect` suggests a size."
        )
    lattice = lattice_for(settings.model, about.size, 1 / about.limit, about.flat)
    observations = holdout_of(about).with_patches(team, observations, about.size, about.limit)
    observations = distribute(team, observations, cell_points=math.prod(lattice.cell))
    profile = Profile.of(team, observations, about.size, about.limit)
    if settings.model.apodisation is None:
        b_factor = remember("b_factor", lambda: first_b_factor(profile, lattice.step))
    else:
        b_factor = lattice.b_factor - settings.model.apodisation
    return Problem(team, settings, about, lattice, observations, unit, profile, b_factor, scales)


def useful_limit(team: Team, about: Provenance, observations: Observations) -> float:
    """The |s| beyond which there is no signal or, in a pattern or volume, only the corners."""
    shells = max(4, math.ceil(about.size * about.limit))
    coverage = coverage_of(team, observations.vectors, about.size, about.limit, shells, about.flat)
    profile = Profile.of(team, observations, about.size, about.limit)
    limit = signal_limit(profile, coverage.measured, about.limit, about.counts)
    covered = np.flatnonzero(np.nan_to_num(coverage.by_shell) >= 0.5)
    if about.layout in ("pattern", "volume") and len(covered):
        limit = min(limit, about.limit * (covered[-1] + 1) / shells)
    return float(limit)


def amplitude_unit(team: Team, about: Provenance, observations: Observations) -> float:
    """The power of two nearest the r.m.s. amplitude, so that scaling by it rounds nothing."""
    count, total = team.sum_array(np.array([len(observations), np.maximum(observations.signal, 0).sum()]))
    if not count:
        raise InputError(
            f"{about.name} has no usable reading at a resolution of {1 / about.limit:.4g} or coarser.\n"
            "Check the mask and the unit of --resolution with `speden inspect`."
        )
    if not 0 < total < math.inf:
        raise InputError(
            f"{about.name} has no signal: every usable reading is zero or below its background.\n"
            "Check data.threshold, data.background and the mask with `speden inspect`."
        )
    return 2.0 ** round(math.log2(total / count) / 2)


def _within_range(team: Team, observations: Observations) -> Observations:
    """Weights that single precision could not hold, as from intensities of 1e30, are scaled until it can."""
    count, total = team.sum_array(np.array([len(observations), observations.weight.sum()]))
    exponent = round(math.log2(total / count))
    return (
        observations
        if abs(exponent) < 30
        else replace(observations, weight=observations.weight * 2.0**-exponent)
    )
