"""How a crystal has changed from one state of a series to another."""

from collections.abc import Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.strain.crystal_maps import CrystalMaps, interior_modulus


def changes_of(state: CrystalMaps, first: CrystalMaps) -> dict[str, Array]:
    """The modulus as a share of the interior's; the displacement and the strain where both have matter.

    The last two are measured from each state's own mean lattice.
    """
    moduli = [np.abs(each.density) for each in (state, first)]
    changes = {"modulus": np.subtract(*(each / (interior_modulus(each) or 1) for each in moduli))}
    if state.along_bragg is not None and first.along_bragg is not None:
        both = state.support & first.support
        moved = state.along_bragg.displacement - first.along_bragg.displacement
        changes["displacement"] = both * (moved - (moved[both].mean() if both.any() else 0))
        changes["strain"] = both * (state.along_bragg.strain - first.along_bragg.strain)
    return {name: change.astype(np.float32) for name, change in changes.items()}


def noise_of(halves: Sequence[dict[str, Array]], where: Array) -> dict[str, float]:
    """The r.m.s. noise of each change, from those that two halves of the data give."""
    one, other = halves
    return {name: float(np.std((one[name] - other[name])[where]) / 2) if where.any() else 0.0 for name in one}
