"""The weights of a spatial target (Eq. 6): where they are one, and how stiff that makes it."""

import numpy as np

from speden_hpc.costs.terms import local_dot
from speden_hpc.model.lattice import Density
from speden_hpc.parallel.team import Team

BISECTIONS = 64


def level_above(team: Team, density: Density, fraction: float) -> float:
    """The least value that `fraction` of all sites do not exceed. Collective."""
    values = np.sort(density, axis=None).astype(float)
    wanted = max(1, round(fraction * team.sum(len(values))))
    low, high = team.min(values.min(initial=np.inf)), team.max(values.max(initial=-np.inf))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_enough = team.sum(int(np.searchsorted(values, middle, "right"))) >= wanted
        low, high = (low, middle) if is_enough else (middle, high)
    return team.max(values[values <= high].max(initial=-np.inf))


def region_of(
    team: Team, density: Density, dense: bool, *, fraction: float | None = None, level: float = 0.0
) -> Density:
    """One at the sites up to `level`, or if `dense` from it; or at that `fraction`, with ties. Collective."""
    signed = -density if dense else density
    end = (-level if dense else level) if fraction is None else level_above(team, signed, fraction)
    return (signed <= end).astype(density.dtype)


def stiffness_of(team: Team, weights: Density, strength: float, blob_power: float) -> Density:
    """A · λ · w'², where A = blob_power · P / Σ w'² and `blob_power` is Σ |F|² of a blob of one electron."""
    sites, squares = team.sum_array(np.array([weights.size, local_dot(weights, weights)])).tolist()
    return weights**2 * (strength * blob_power * sites / squares)
