"""The maps by which a result is checked, on the grid and the scale of the map itself."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array
from speden_hpc.comparison.lattice_fsc import low_passed
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import grid_of, regridded, smoothed
from speden_hpc.reconstruction import Solved
from speden_hpc.run.file_names import ALTERNATIVE, FILTERED, HALF_MAPS, UNCERTAINTY
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.half_maps import HalfSets
from speden_hpc.validation.previews import map_views

UNCERTAINTY_WIDTH = 1.0
"""In lattice steps. One voxel's difference is one draw, so the squares are averaged round it."""


def write_checking_maps(found: Solved, halves: HalfSets, folder: Path, findings: Findings) -> Findings:
    """Returns the findings with their pictures of the uncertainty and of any alternative. Collective."""
    team, model, estimate, phases = found.data.team, found.model, found.final.estimate, found.phases
    oversampling = found.settings.output.oversampling
    voxel, origin = grid_of(model.lattice, oversampling)

    def gridded(density: Density) -> Array:
        lattice, weights = replace(estimate, density=density).as_map(team, model.lattice)
        return regridded(
            team, lattice, found.priors.for_output(found.data, found.settings.prior, weights), oversampling
        )

    def write(name: str, volume: Array, label: str) -> Array:
        volume = np.abs(volume) if np.iscomplexobj(volume) else volume
        write_map(
            team, folder / name, volume, voxel, origin + found.priors.centre, f"SPEDEN {__version__}: {label}"
        )
        return volume

    resolution = findings.resolution
    write(
        FILTERED,
        gridded(low_passed(team, model, estimate.density, resolution)),
        f"filtered to {resolution:.4g}",
    )
    if halves.maps:
        one, other = map(gridded, halves.maps)
        for name, volume in zip(HALF_MAPS, (one, other), strict=True):
            write(name, volume, "half map")
        # Each half has twice the variance of the whole, so their difference has four times.
        unit = team.max(np.abs(one).max(initial=0)) or 1.0
        squares = np.abs((one - other) / (2 * unit)) ** 2
        del one, other
        grid = replace(model.lattice, box=(int(team.sum(len(squares))), squares.shape[1], squares.shape[2]))
        errors = unit * np.sqrt(
            smoothed(team, grid, squares[:, None], UNCERTAINTY_WIDTH * oversampling)[:, 0]
        )
        sections = map_views(team, write(UNCERTAINTY, errors, "standard error"), voxel[0])[0]
        findings = replace(findings, uncertainty_sections=sections)
    if phases is not None and phases.alternative is not None:
        volume = write(ALTERNATIVE, gridded(phases.alternative), "an unlike body that fits as well")
        findings = replace(findings, alternative_sections=map_views(team, volume, voxel[0])[0])
    return findings
