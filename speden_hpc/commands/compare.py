"""`speden compare`: from two files to their measures."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.commands.run_maps import read_with_phase, summary_beside, with_origin_moved
from speden_hpc.comparison.common_cell import Particle, flat_axes, unwrapped, values_of, with_values
from speden_hpc.comparison.measures import Comparison, measure
from speden_hpc.comparison.superpose import best_placement
from speden_hpc.io.containers.mrc import is_map
from speden_hpc.io.files.pdb import is_structure, read_structure
from speden_hpc.io.files.truth import bragg_vector_of, frame_is_open, is_truth, read_truth
from speden_hpc.model.values import DensityKind
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.priors.reference_models import B_PER_SQUARED_RESOLUTION

FINEST_FOR_ATOMS = 2.0
"""Å: the default resolution between two structures is no finer, however low their B factors."""
POOR_FSC = 0.9
"""Under this mean FSC, a rotation is tried unasked."""
LEAST_GAIN = 1 / 3
"""The share of the missing FSC that such a rotation must win. A wrong map gains a little by chance."""


def compare(
    a: str | Path | Particle,
    b: str | Path | Particle,
    *,
    resolution: float | None = None,
    fit: bool = True,
    assembly: str | None = None,
    rotate: bool | None = None,
) -> Comparison:
    """Measure `a` against the reference `b`, on one process. With `fit`, `a` is scaled and sharpened too.

    Unless `rotate` decides, `a` is rotated if a truth file says that its frame is open, or if that mends
    a poor fit.
    """
    names = [str(side) if isinstance(side, str | Path) else name for side, name in ((a, "A"), (b, "B"))]
    sides = [_read(Path(side), assembly) if isinstance(side, str | Path) else side for side in (a, b)]
    if assembly is not None and not any(
        isinstance(side, str | Path) and is_structure(side) for side in (a, b)
    ):
        raise InputError(
            "neither file is PDB or mmCIF, so there is no assembly to build.\nLeave out --assembly."
        )
    if resolution is not None and not 0 < resolution < math.inf:
        raise InputError(f"the resolution cannot be {resolution}.\nGive a length above zero.")
    limits = []
    for name, side in zip(names, sides, strict=True):
        if isinstance(side, DensityMap):
            limits.append(_finest_in(name, side, resolution))
        elif side.resolution:
            limits.append(side.resolution)
    if resolution is None:
        resolution = max(limits or [_suited_to(side) for side in sides if isinstance(side, Atoms)])
    first, second = (unwrapped(side) if isinstance(side, DensityMap) else side for side in sides)
    own, wanted = _bragg_vector(a), _bragg_vector(b)
    if own is not None and wanted is not None:
        first = with_origin_moved(first, wanted - own)
    if flat_axes(first).any() or flat_axes(second).any():
        if rotate:
            raise InputError("a projection cannot be rotated.\nLeave out --rotate, or give 3D maps.")
        rotate = False
    if rotate is None and any(_has_open_frame(side) for side in (a, b)):
        rotate = True
    return _measured(first, second, resolution, fit, rotate, _kind((a, b), (first, second)))


def _measured(
    a: Particle, b: Particle, resolution: float, fit: bool, rotate: bool | None, kind: DensityKind
) -> Comparison:
    plain = measure(a, b, resolution, fit=fit, kind=kind)
    if rotate is False or (rotate is None and plain.mean_fsc >= POOR_FSC):
        return plain
    if kind == "positive":
        placement = best_placement(a, b, resolution)
    else:  # moduli know nothing of the overall sign or phase
        own, wanted = (with_values(side, np.abs(values_of(side))) for side in (a, b))
        placement = best_placement(own, wanted, resolution)
    if kind == "complex" and placement.inverted:  # the twin is the conjugate too
        a = with_values(a, values_of(a).conj())
    rotated = measure(a, b, resolution, fit=fit, placement=placement, kind=kind)
    least_gain = 0 if rotate else LEAST_GAIN * (1 - plain.mean_fsc)
    return rotated if rotated.mean_fsc > plain.mean_fsc + least_gain else plain


def _kind(given: Sequence[str | Path | Particle], sides: Sequence[Particle]) -> DensityKind:
    """Negative values in a map may be noise or ripples, so only its run can say that its sign is open."""
    if any(np.iscomplexobj(values_of(side)) for side in sides):
        return "complex"
    summaries = [summary_beside(Path(name)) for name in given if isinstance(name, str | Path)]
    has_negative_atoms = any(isinstance(side, Atoms) and side.occupancies.min() < 0 for side in sides)
    return (
        "real" if has_negative_atoms or any(one.get("density") == "real" for one in summaries) else "positive"
    )


def _bragg_vector(side: str | Path | Particle) -> Array | None:
    if not isinstance(side, str | Path):
        return None
    if not is_map(side) and is_truth(side):
        stated: Any = bragg_vector_of(side)
    else:
        stated = summary_beside(Path(side)).get("bragg_vector")
    vector = np.array(stated, object)
    if vector.shape != (3,) or not all(
        isinstance(part, int | float) and math.isfinite(part) for part in vector
    ):
        return None
    return vector.astype(float)


def _has_open_frame(side: str | Path | Particle) -> bool:
    return isinstance(side, str | Path) and not is_map(side) and is_truth(side) and frame_is_open(side)


def _read(path: Path, assembly: str | None) -> Particle:
    if is_map(path):
        return read_with_phase(path)
    if is_truth(path):
        return read_truth(path)
    if is_structure(path):
        return read_structure(path, assembly)
    raise InputError(
        f"{path} is neither a map nor a structure.\n"
        "Give an MRC or CCP4 map, a PDB or mmCIF file, or the truth.npz of speden simulate."
    )


def _finest_in(name: str, density: DensityMap, resolution: float | None) -> float:
    """Twice the voxel, for a map that can be compared at `resolution`."""
    values = density.values
    if bad := int((~np.isfinite(values)).sum()):
        raise InputError(f"{name} has {bad} voxels that are NaN or infinite.\nSet them to zero.")
    if values.min() == values.max():
        raise InputError(f"{name} is {values.min():g} everywhere.\nGive a map that shows a particle.")
    finest = 2 * float(np.asarray(density.voxel)[np.array(values.shape) > 1].max())
    if resolution is not None and resolution < finest * (1 - 1e-4):
        raise InputError(
            f"{name} has voxels of {finest / 2:.5g}, which cannot show a resolution of {resolution:g}.\n"
            f"Give --resolution {finest:.5g} or coarser, or leave it out."
        )
    return finest


def _suited_to(atoms: Atoms) -> float:
    return max(
        FINEST_FOR_ATOMS, math.sqrt(atoms.b_factors.mean() / B_PER_SQUARED_RESOLUTION), atoms.ball_radius
    )
