"""From each scan's own map to the first unknowns. Every function is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import shifted, skewness, smoothed, twin_of, typical_density
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.carrier import carrier_of
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import ties_with
from speden_hpc.runtime.store import Store
from speden_hpc.scans.coupling import Coupling
from speden_hpc.scans.smoothness import mixed
from speden_hpc.settings.run import Settings

NEAR, FAR = 0.6, 2.5
"""Lattice steps. The first phase is smoothed by the one, and carried beyond the surface by the other."""
OUTLINE = 0.4
"""Of the typical modulus."""


@dataclass(frozen=True)
class Laid:
    """A map on another's outline."""

    density: Density
    twin: Density
    """The other twin, which fits the outline less well."""
    misfits: tuple[float, float]
    """Of the two, as the share of the slope of the outline that is not matched."""


class Outlines:
    """Lays maps on each other by their moduli."""

    def __init__(self, team: Team, model: DensityModel, s_max: float) -> None:
        self._team, self._lattice = team, model.lattice
        self._real = Spectra(team, model.lattice, s_max, 1, model.dtype)
        self._complex = Spectra(team, model.lattice, 1 / model.lattice.step, 1, model.dtype, "complex")

    def laid(self, density: Density, fixed: Density) -> Laid:
        outline = self._real.of(_flattened(self._team, fixed))
        found = [
            self._moved(each, outline) for each in (density, twin_of(self._team, self._lattice, density))
        ]
        best, other = found[:: 1 if self._team.broadcast(found[0][1] <= found[1][1]) else -1]
        return Laid(best[0], other[0], self._team.broadcast((best[1], other[1])))

    def _moved(self, density: Density, outline: Array) -> tuple[Density, float]:
        shift, overlap = self._real.shift_onto(self._real.of(_flattened(self._team, density)), outline)
        spectrum = self._complex.of(density)
        ramp = np.exp(2j * np.pi * (self._complex.vectors @ shift)).astype(spectrum.dtype)
        return self._complex.density(spectrum * ramp), 1 - overlap


def _flattened(team: Team, density: Density) -> Density:
    """The outline alone. Strain and absorption leave dips in a modulus, which differ from peak to peak."""
    return np.minimum(unit_modulus(team, density), 1.5 * OUTLINE)


def named_twin(data: Dataset, model: DensityModel, density: Density, is_other: bool) -> Density:
    """The twin that tapers along the Bragg vector, or else upward, whichever a search has found."""
    direction = np.array(data.about.bragg_vector or (0, 1, 0))
    tapers = skewness(data.team, model.lattice, _flattened(data.team, density), direction) >= 0
    return twin_of(data.team, model.lattice, density) if tapers == is_other else density


def followed(
    data: Dataset, model: DensityModel, settings: Settings, own: Density, other: Density, store: Store
) -> Density:
    """A scan's map in the frame of `other`, which is of a state near it. Its own search must be clearly the
    better of the two starts, since the other is surely the same twin."""
    judge = Judge(data, model, settings)
    laid = Outlines(data.team, model, data.about.s_max).laid(own, other).density
    searched, taken = (judge.candidate(each, store) for each in (laid, other))
    return taken.estimate.density if ties_with(taken, searched) else laid


def unit_modulus(team: Team, density: Density) -> Density:
    modulus = np.abs(density)
    return modulus / (typical_density(team, modulus) or 1.0)


def first_fields(team: Team, lattice: Lattice, coupling: Coupling, densities: Sequence[Density]) -> Slab:
    """`densities` lie on each other, and begin with the states that are held."""
    moduli = [unit_modulus(team, each) for each in densities]
    if not coupling.is_series:
        moduli = [np.mean([moduli[k] for k in coupling.basis], 0)]
    own = densities if coupling.is_series else [densities[k] for k in coupling.basis]
    return np.stack([*moduli, *(_phase(team, lattice, each) for each in own)], 1)


def first_shifts(
    team: Team, lattice: Lattice, coupling: Coupling, fields: Slab, densities: Sequence[Density]
) -> list[Array]:
    """The slope that each scan's map has beyond the phase that the unknowns give it, as a shift of s."""
    phases, shifts = mixed(coupling.mixing, fields[:, coupling.moduli :]), []
    for scan, density in enumerate(densities):
        left = smoothed(team, lattice, density * np.exp(-1j * phases[:, scan]), NEAR)
        steps = [
            np.vdot(left, shifted(team, lattice, left, [-k for k in way]))
            for way in np.eye(3, dtype=int).tolist()
        ]
        shifts.append(np.angle(team.sum_array(np.array(steps))) / (2 * np.pi * np.array(lattice.spacing)))
    return team.broadcast(shifts)


def _phase(team: Team, lattice: Lattice, density: Density) -> Density:
    """With no jump but at a dislocation's cut."""
    crystal = density * (unit_modulus(team, density) > OUTLINE)
    carrier = carrier_of(team, lattice, crystal)
    left = crystal * np.exp(-1j * carrier)
    mean = np.exp(1j * np.angle(team.sum_array(np.array([left.sum()]))[0])).astype(left.dtype)
    left = smoothed(team, lattice, left, NEAR) + 0.01 * smoothed(team, lattice, left, FAR)
    return carrier + np.angle(left * mean.conj() + 1e-5 * typical_density(team, np.abs(crystal)))
