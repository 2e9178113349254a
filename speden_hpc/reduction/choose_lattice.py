"""The lattice that a particle's size, the resolution and the settings call for."""

import math

from speden_hpc.base.errors import InputError
from speden_hpc.model.lattice import Lattice, fast_length
from speden_hpc.settings.run import ModelSettings

SPACING_AND_ETA = {"simple": (0.44, 0.5), "body-centred": (0.7, 0.6)}
MARGIN = 2.0
"""Resolution lengths added to the size, for the blobs' tails and for a particle that is off centre."""
CELL = {"exact": 2.0, "trilinear": 3.0}
LONGEST_CELL = 16_384


def lattice_for(model: ModelSettings, size: float, resolution: float, flat: bool) -> Lattice:
    spacing, eta = SPACING_AND_ETA[model.lattice]
    step = (model.spacing or spacing) * resolution
    sites = (size + MARGIN * resolution if model.box is None else model.box * size) / step
    ratio = model.cell or CELL[model.interpolation]
    if not sites * ratio <= LONGEST_CELL:
        raise InputError(
            f"a size of {size:g} at a resolution of {resolution:g} needs a cell of {sites * ratio:.3g} "
            f"points a side; the limit is {LONGEST_CELL}.\n"
            "Check the unit of --size, or give a coarser --resolution."
        )
    box = max(2, math.ceil(sites - 1e-6))
    cell = fast_length(ratio * box) if model.cell is None else math.ceil(ratio * box - 1e-6)
    return Lattice(
        (box, box, 1 if flat else box), (cell, cell, 1 if flat else cell), (step, step, step),
        model.eta or eta, 1 if model.lattice == "simple" else 2,
    )  # fmt: skip
