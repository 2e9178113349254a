"""What `speden merge --export` writes for the users of Dragonfly and PyNX."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import REJECTED_BELOW, Shots
from speden_hpc.io.files import exports
from speden_hpc.io.files.shots_csv import write_shots_csv
from speden_hpc.io.sources.dragonfly.detector import read_detector
from speden_hpc.observations.cube import CUBE_VOXEL_BYTES, CubicGrid, cube_of
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.gather import on_first_rank
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.read import RawData
from speden_hpc.run.file_names import SHOTS
from speden_hpc.run.plan import node_bytes, ranks_on_node
from speden_hpc.run.summary import UNIT_NAMES
from speden_hpc.runtime.progress import log
from speden_hpc.validation.shot_evidence import shot_columns

DRAGONFLY, BLACKLIST, PYNX = "dragonfly.h5", "blacklist.txt", "pynx.cxi"
EXPORTED = (SHOTS, DRAGONFLY, BLACKLIST, PYNX)
DETECTOR_SUFFIXES = (".h5", ".dat")
"""Dragonfly tells the two forms of its detector file by these."""


def check_export(team: Team, shots: Shots, about: Provenance) -> None:
    """Refuse, before any work, what cannot be exported. Collective."""
    neighbours = ranks_on_node(team)
    with team.together():
        if shots.layout != "frames":
            raise InputError(f"{shots.name} is not a set of shots, so it has no export.\nLeave out --export.")
        side = max(CubicGrid.of_merging_voxels(about).side, _dragonfly_grid(shots, about).side)
        needed = neighbours * CUBE_VOXEL_BYTES * side**3
        if needed > node_bytes():
            raise InputError(
                f"exporting {shots.name} as a cube of {side}³ voxels needs about {needed / 1e9:.0f} GB of "
                f"memory on this node, which has {node_bytes() / 1e9:.0f} GB.\n"
                "Use fewer ranks on a node or a coarser --resolution, or leave out --export."
            )


def write_export(team: Team, folder: Path, shots: Shots, merged: RawData) -> None:
    """Collective."""
    about, columns = merged.about, shot_columns(team, shots, merged.table)
    write_shots_csv(Slabs(team, shots.count), folder / SHOTS, columns, shots)
    table = {name: on_first_rank(team, columns[name]) for name in (*"wxyz", "scale", "weight")}
    cube = cube_of(team, merged.observations, about)

    def write() -> None:
        numbers = np.arange(shots.count) if shots.numbers is None else shots.numbers
        stored = shots.stored_count or shots.count
        kept = table["weight"] >= REJECTED_BELOW
        exports.write_blacklist(folder / BLACKLIST, numbers[kept], stored)
        # Dragonfly divides a pixel's response by its mean, so its intensities are those of an average pixel.
        response = shots.detector.response[shots.detector.good].mean()
        scaled = replace(cube, intensity=cube.intensity * response).on(_dragonfly_grid(shots, about))
        exports.write_dragonfly_output(folder / DRAGONFLY, scaled.with_margin(), table, kept, numbers, stored)
        padded = cube.on(exports.pynx_grid(cube.grid))
        exports.write_pynx_cxi(folder / PYNX, padded, shots.detector.wavelength, about.unit == "angstrom")
        unit = UNIT_NAMES[about.unit]
        for name, grid in ((DRAGONFLY, scaled.grid), (PYNX, padded.grid)):
            log.info("%s has %d³ voxels of 1/(%.6g %s).", folder / name, grid.side, 1 / grid.step, unit)

    team.on_root(write)


def _dragonfly_grid(shots: Shots, about: Provenance) -> CubicGrid:
    """Dragonfly starts only from a volume on the grid that its detector file implies, if there is one."""
    wavelength = shots.detector.wavelength
    for name in shots.files:
        if wavelength is not None and Path(name).suffix in DETECTOR_SUFFIXES:
            with suppress(InputError):
                detector = read_detector(name)
                q_max = np.nanmax(np.linalg.norm(detector.voxels, axis=1))  # masked pixels count too
                return CubicGrid(2 * math.ceil(q_max) + 3, 1 / (wavelength * detector.radius))
    return CubicGrid.of_merging_voxels(about)
