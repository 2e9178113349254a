"""What the other files of a run's folder add to its `density.mrc`: the phase, and where s = 0 was put."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.comparison.common_cell import Particle
from speden_hpc.io.containers.mrc import read_map
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.run.file_names import MAP, PHASE, SUMMARY


def read_with_phase(path: Path) -> DensityMap:
    """Complex if it is a `density.mrc` with a `phase.mrc` beside it."""
    modulus = read_map(path, skewed=True)
    beside = path.with_name(PHASE)
    if path.name != MAP or not beside.exists():
        return modulus
    phase = read_map(beside, skewed=True).values
    if phase.shape != modulus.values.shape:
        raise InputError(f"{beside} has another shape than {path}.\nKeep only the files of one run together.")
    with np.errstate(invalid="ignore"):
        return replace(modulus, values=modulus.values * np.exp(1j * phase))


def summary_beside(path: Path) -> dict[str, Any]:
    """Empty unless `path` is a run's map."""
    try:
        summary = json.loads(path.with_name(SUMMARY).read_bytes()) if path.name == MAP else {}
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}


def with_origin_moved(particle: Particle, step: Array) -> Particle:
    """With the phase ramp that makes its F(0) what F(`step`) was."""
    if isinstance(particle, Atoms):
        ramp = np.exp(2j * np.pi * (particle.positions @ step))
        return replace(particle, occupancies=particle.occupancies * ramp)
    x, y, z = (
        np.exp(2j * np.pi * np.arange(length) * cycles)
        for length, cycles in zip(particle.values.shape, particle.steps @ step, strict=True)
    )
    return replace(particle, values=particle.values * (x[:, None, None] * y[:, None] * z))
