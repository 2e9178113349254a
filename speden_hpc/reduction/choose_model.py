"""The lattice and the first B factor that the particle's size, the data and the settings call for."""

import math

from speden_hpc.base.errors import InputError
from speden_hpc.base.fast_length import fast_length
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.values import DensityKind
from speden_hpc.observations.wilson import first_b_factor
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import ModelSettings

SPACING_AND_ETA = {"simple": (0.44, 0.5), "body-centred": (0.7, 0.6)}
"""At a spacing of half the resolution, the last shell would overlap its own alias."""
MARGIN = 2.0
"""Resolution lengths added to the size, for the blobs' tails and for a particle that is off centre."""
CELL = {"exact": 2.0, "trilinear": 3.0}
LONGEST_CELL = 16_384
CRYSTAL_B_FACTOR = -2.0
"""In Δr². All of a crystal's fall-off comes from its sharp surface, so none of it is taken for a B factor."""


def choose_model(
    data: Dataset,
    settings: ModelSettings,
    store: Store | None = None,
    kind: DensityKind = "positive",
    is_crystal: bool = False,
) -> DensityModel:
    """A B factor that is worked out goes into `store`, so that a resumed run has the same."""
    if is_crystal and kind != "complex":
        raise InputError(
            "a strained crystal has a complex density.\nGive --density complex, or another search.prior."
        )
    about = data.about
    lattice = lattice_for(settings, about.size, 1 / about.s_max, about.flat)
    if settings.apodisation is None and is_crystal:
        b_factor = CRYSTAL_B_FACTOR * lattice.step**2
    elif settings.apodisation is None:
        store = store or Store(data.team)
        b_factor = store.remember("b_factor", lambda: first_b_factor(data.profile, lattice.step))
    else:
        b_factor = lattice.b_factor - settings.apodisation
    return DensityModel(lattice, settings.dtype, settings.interpolation, b_factor, kind)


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
        box=(box, box, 1 if flat else box),
        cell=(cell, cell, 1 if flat else cell),
        spacing=(step, step, step),
        eta=model.eta or eta,
        channels=1 if model.lattice == "simple" else 2,
    )
