"""What a Bragg run leaves besides its map: the crystal's support, displacement and strain."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.io.files.vti import write_vti
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.gather import collect_sections
from speden_hpc.parallel.team import Team
from speden_hpc.run.file_names import CRYSTAL_MAPS, CRYSTAL_VTI
from speden_hpc.settings.run import OutputSettings
from speden_hpc.settings.scan import Miller
from speden_hpc.strain.crystal_maps import CrystalMaps, crystal_maps
from speden_hpc.strain.facets import Facet, facets_of, indexed
from speden_hpc.strain.tensors import reciprocal_axes

SMOOTHING = 0.5
"""In lattice steps. It removes the ripple of the blobs, and most noise beyond the data's resolution."""


def crystal_of(
    team: Team,
    lattice: Lattice,
    weights: Density,
    bragg_vector: Sequence[float] | None,
    output: OutputSettings,
) -> CrystalMaps | None:
    """On the first rank, since unwrapping follows paths through the whole crystal. Collective."""
    slab = regridded(team, lattice, weights, output.oversampling)
    sections = [list(collect_sections(team, part)) for part in (slab.real, slab.imag)]
    with team.together():
        if not team.is_root:
            return None
        real, imaginary = (np.dstack([each for each in part if each is not None]) for part in sections)
        vector = None if bragg_vector is None else np.array(bragg_vector)
        voxel = grid_of(lattice, output.oversampling)[0]
        return crystal_maps(
            real + 1j * imaginary, voxel, vector, output.support_level, SMOOTHING * lattice.step
        )


def named_facets(
    crystal: CrystalMaps, hkl: Sequence[Miller], vectors: Sequence[Sequence[float]]
) -> list[Facet]:
    """Indexed, if there is a geometry. `vectors` are those of all the job's peaks, with `hkl` if given."""
    facets = facets_of(crystal)
    if not vectors:
        return facets
    is_oriented = len(hkl) == len(vectors) and np.linalg.matrix_rank(hkl) > 1
    axes = reciprocal_axes(np.array(hkl), np.array(vectors)) if is_oriented else None
    return indexed(facets, np.array(vectors[0]), np.array(hkl[0]) if hkl else None, axes)


def crystal_summary(crystal: CrystalMaps, facets: Sequence[Facet]) -> dict[str, Any]:
    return {
        "volume": crystal.volume,
        "radii": crystal.radii,
        "d_spacing": None if crystal.along_bragg is None else crystal.along_bragg.mean_d_spacing,
        "strain_rms": crystal.strain_rms,
        "facets": json.loads(json.dumps([asdict(facet) for facet in facets])),
    }


def write_crystal(folder: Path, crystal: CrystalMaps, origin: Array) -> None:
    """For one rank."""
    volumes = {"support": crystal.support.astype(np.float32), "unwrapped_phase": crystal.phase}
    vectors = {}
    if crystal.along_bragg is not None and crystal.bragg_vector is not None:
        volumes["displacement"] = crystal.along_bragg.displacement
        volumes["strain"] = crystal.along_bragg.strain
        volumes["d_spacing"] = crystal.along_bragg.d_spacing
        vectors["bragg_vector"] = crystal.bragg_vector
    for name, volume in volumes.items():
        write_map(
            Team(),
            folder / CRYSTAL_MAPS[name],
            volume,
            crystal.voxel,
            origin,
            f"SPEDEN {__version__}: {name}",
        )
    volumes = {"modulus": np.abs(crystal.density), "phase": np.angle(crystal.density)} | volumes
    write_vti(folder / CRYSTAL_VTI, volumes, crystal.voxel, origin, vectors)
