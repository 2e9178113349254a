"""`speden completeness`: the share of reciprocal space that holds a measurement."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.completeness import completeness_of
from speden_hpc.observations.merging import MERGING_OVERSAMPLING
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.reduction.read import read
from speden_hpc.run.runfile import with_values
from speden_hpc.settings.run import Settings

SHELLS = 8
MOST_CELLS = 1024
"""From the origin to the limit."""


@dataclass(frozen=True)
class Completeness:
    completeness: float
    """Of the cells whose middle lies within the resolution. A measurement also fills its Friedel mate's."""
    cell: float
    """A cell's side, in s."""
    resolution: float
    by_shell: tuple[float | None, ...]
    shell_resolutions: tuple[float, ...]
    """The outer limit of each of these equal shells of |s|."""


def completeness(
    team: Team, settings: Settings, shots: Shots | None = None, sampling: float = 1.0
) -> Completeness:
    """In cubes of side 1/(`sampling` × size). Collective."""
    if not 0.1 <= sampling <= 16:
        raise InputError(f"the sampling cannot be {sampling}.\nGive 0.1 to 16 cells across a speckle.")
    shots = shots or open_inputs(team, settings)
    values = {"read.fit_scales": False} | (
        {"read.merge": False} if sampling > MERGING_OVERSAMPLING / 2 else {}
    )
    reach = min(shots.reach if shots else np.inf, 1 / (settings.resolution or 1e-300))
    if shots and settings.size:
        _check_cells(max(sampling, MERGING_OVERSAMPLING / 2) * settings.size, reach, least=0)
    raw = read(team, shots, with_values(settings, values))
    about, size = raw.about, sampling * raw.about.size
    _check_cells(size, about.s_max, least=1)
    shells = min(SHELLS, int(size * about.s_max))
    found = completeness_of(team, raw.observations.vectors, size, about.s_max, shells, about.flat)
    return Completeness(
        found.overall, 1 / size, 1 / about.s_max,
        tuple(None if np.isnan(share) else share for share in found.by_shell.tolist()),
        tuple(shells / (shell * about.s_max) for shell in range(1, shells + 1)),
    )  # fmt: skip


def _check_cells(size: float, limit: float, least: float) -> None:
    if not least <= size * limit <= MOST_CELLS:
        raise InputError(
            f"there would be {size * limit:.3g} cells out to a resolution of {1 / limit:.4g}; there must "
            f"be 1 to {MOST_CELLS}.\nCheck --size, or change --resolution or --sampling."
        )
