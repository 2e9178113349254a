"""`speden completeness`: the share of reciprocal space that holds a measurement."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.observations.completeness import completeness_of
from speden_hpc.observations.merging import MERGING_OVERSAMPLING
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.reduction.read import read
from speden_hpc.run.runfile import with_values
from speden_hpc.settings.run import Settings

SHELLS = 8
FINEST_MERGED_SAMPLING = MERGING_OVERSAMPLING / 2
"""Finer cells would count the merging voxels, and not the pixels in them."""
MOST_CELLS = 1024
"""From the origin to s_max."""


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


def completeness(team: Team, settings: Settings, sampling: float = 1.0) -> Completeness:
    """In cells of side 1/(`sampling` × size). Collective."""
    if not 0.1 <= sampling <= 16:
        raise InputError(f"the sampling cannot be {sampling}.\nGive 0.1 to 16 cells across a Shannon voxel.")
    shots = open_inputs(team, settings)
    values = {"read.fit_scales": False}
    if sampling > FINEST_MERGED_SAMPLING:
        values["read.merge"] = False
    if shots and settings.size:
        s_max = min(shots.reach, 1 / settings.resolution) if settings.resolution else shots.reach
        _check_cells(max(sampling, FINEST_MERGED_SAMPLING) * settings.size, s_max, least=0)
    raw = read(team, shots, with_values(settings, values))
    about = raw.about
    size = sampling * about.size
    _check_cells(size, about.s_max, least=1)
    shells = min(SHELLS, int(size * about.s_max))
    found = completeness_of(
        team, raw.observations.vectors, size, about.s_max, shells, about.flat, about.friedel
    )
    return Completeness(
        completeness=found.overall,
        cell=1 / size,
        resolution=1 / about.s_max,
        by_shell=tuple(None if np.isnan(share) else share for share in found.by_shell.tolist()),
        shell_resolutions=tuple(shells / (shell * about.s_max) for shell in range(1, shells + 1)),
    )


def _check_cells(size: float, s_max: float, least: float) -> None:
    if not least <= size * s_max <= MOST_CELLS:
        raise InputError(
            f"there would be {size * s_max:.3g} cells out to a resolution of {1 / s_max:.4g}; there must "
            f"be 1 to {MOST_CELLS}.\nCheck --size, or change --resolution or --sampling."
        )
