"""Whether a user's models are in the frame of the data, and if not, what lays them on the search's map."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from speden_hpc.comparison.superpose import RigidMove, best_placement
from speden_hpc.method.phase import searched_phases
from speden_hpc.model.density_model import DensityModel
from speden_hpc.phasing.multistart import spectra_of
from speden_hpc.priors.priors import Priors, priors_for
from speden_hpc.reconstruction import Merged
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store

if TYPE_CHECKING:
    from speden_hpc.priors.reference_models import Model

IN_FRAME = 0.5
"""A model whose speckle correlates so well with the data's is taken as it is, with no search."""
STANDARD_ERRORS = 3.0
"""By so many must a rotation raise that correlation, or a model stays in the frame that it came in."""


def model_and_priors(
    now: Merged, store: Store, model: DensityModel | None = None
) -> tuple[DensityModel, Priors]:
    """A half is given no user's model, which both would agree with. Collective."""
    if now.inherited is not None:
        return now.inherited.model, Priors()
    data, settings = now.data, now.settings
    model = model or choose_model(data, settings.model, store, settings.density, settings.is_crystal)
    if data.about.flat or settings.bragg or not settings.search.starts:
        priors = priors_for(data, model, settings)
        # A run that an earlier release began goes on from its start alone.
        if settings.bragg and settings.search.starts and not priors.fix_b_factor and "start" not in store:
            priors = replace(priors, start=None, earlier=priors.start)
        return model, priors

    def place(given: "Model", resolution: float | None) -> RigidMove | None:
        if "placement" not in store:
            store.keep("placement", _placement(now, model, store, given, resolution))
        return store.recall("placement", RigidMove)

    return model, priors_for(data, model, settings, place)


def _placement(
    now: Merged, model: DensityModel, store: Store, given: "Model", resolution: float | None
) -> RigidMove | None:
    from speden_hpc.priors.other_frame import as_particle, speckle_match

    data, frame_is_arbitrary = now.data, now.orientations is not None
    before = speckle_match(data, given, resolution, np.eye(3))
    if before.correlation >= IN_FRAME and not frame_is_arbitrary:
        return None
    log.info("%s may be in another frame than the data, so it is compared with a map of them.", given.name)
    spectra = spectra_of(data, model)
    fixed = spectra.coarse_map(spectra.of(searched_phases(now, model, store).density))
    moving = as_particle(data.team, given)
    detail = max(spectra.coarse_resolution, resolution or 0)
    found = data.team.on_root(lambda: best_placement(moving, fixed, detail))
    # The model keeps its hand. It is the search's map whose hand is open.
    placement = RigidMove(found.rotation, -found.shift if found.inverted else found.shift)
    after = speckle_match(data, given, resolution, placement.matrix)
    if not frame_is_arbitrary and after.correlation - before.correlation < STANDARD_ERRORS * before.error:
        log.info("No rotation fits clearly better, so it stays as it is.")
        return None
    log.info(
        "The models are rotated by %.1f°, which takes the correlation of the speckle from %.2f to %.2f.",
        math.degrees(math.acos(np.clip((np.trace(placement.matrix) - 1) / 2, -1, 1))),
        before.correlation,
        after.correlation,
    )
    return placement
