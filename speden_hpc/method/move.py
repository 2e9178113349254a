"""A solved class, taken into another frame."""

from dataclasses import fields, replace

import numpy as np

from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of
from speden_hpc.method.retune import cross_validated, refined
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import with_plain_phase
from speden_hpc.model.values import nearest_allowed
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.reconstruction import Phased, Solved
from speden_hpc.reduction.reduce import reduce_again
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.errors import with_estimated_errors
from speden_hpc.refinement.refine import Hyperparameters
from speden_hpc.runtime.store import Store


def moved(solved: Solved, move: RigidMove, store: Store) -> Solved:
    """The shots turn with the first map, and the refinement is made again, so that the map is no
    interpolation. One whose frame a user's model has fixed stays as it is. Collective."""
    data, model, priors, found = solved.data, solved.model, solved.priors, solved.orientations
    if priors.fix_b_factor or (priors.start is not None and priors.placement is None):
        return solved
    spectra = Spectra(data.team, model.lattice, 1 / model.lattice.step, 1, model.dtype, model.kind)

    def placed(density: Density) -> Density:
        density = spectra.density(spectra.placed(density.conj() if move.inverted else density, move))
        return with_plain_phase(data.team, model.kind, nearest_allowed(model.kind, density))

    def turned(table: ShotTable) -> ShotTable:
        assert table.orientations is not None
        rotations = matrices_of(table.orientations.astype(float)) @ move.rotation.T
        return replace(table, orientations=quaternions_of(rotations).astype(np.float32))

    now = Phased(**{field.name: getattr(solved, field.name) for field in fields(Phased)})
    if found is not None and now.shots is not None:
        fit = replace(now.fit, table=turned(now.fit.table))
        data = reduce_again(data, Stream(data.team, now.shots, store.poll), fit.table)
        data = data if solved.choice.hyperparameters.fill is None else with_estimated_errors(data)
        now = replace(now, data=data, fit=fit, orientations=replace(found, table=turned(found.table)))
        now = replace(now, searched=None)
    if now.phases is not None and now.phases.alternative is not None:
        now = replace(now, phases=replace(now.phases, alternative=placed(now.phases.alternative)))
    now = replace(
        now,
        priors=replace(priors, placement=priors.placement and priors.placement.then(move)),
        estimate=replace(now.estimate, density=placed(now.estimate.density)),
    )
    guess = Hyperparameters.first(model, now.settings.refine).with_fill_of(
        solved.final.estimate, data.about.size
    )
    return refined(now, cross_validated(now, guess, store), store)
