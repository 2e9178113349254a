"""Shots with the rotations that are found for them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Batch, Shots
from speden_hpc.observations.free_set import FreeSet
from speden_hpc.orientation.ab_initio.find import FoundOrientations, find_orientations
from speden_hpc.reduction.inputs import describe
from speden_hpc.reduction.with_symmetry import group_of
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

SHARP_ENOUGH = 0.1
"""A shot is merged at its best rotation if its error moves the edge by less than this many Shannon pixels.
Otherwise that rotation has fitted noise that matters, and a draw from the posterior takes its place."""
FEWEST_FREE_HITS, MOST_FREE_SHARE = 8, 0.2
"""Half of all raw hits may be junk, and one or two good ones cannot judge what is fitted to the rest."""


def with_enough_free_hits(settings: Settings, shots: Shots, store: Store) -> Settings:
    """For a run that must orient its shots."""
    asked = settings.validation.free_fraction
    least = min(FEWEST_FREE_HITS / shots.count, MOST_FREE_SHARE)
    fraction = store.remember("free fraction", lambda: asked and max(asked, least))
    validation = settings.validation.model_copy(update={"free_fraction": fraction})
    return settings.model_copy(update={"validation": validation})


def oriented(shots: Shots, settings: Settings, store: Store) -> tuple[Shots, FoundOrientations]:
    """The same shots, with the orientations that are found for them. Collective."""
    about = describe(shots, settings)
    halves = FreeSet.of(about).subsets(0, shots.count)
    work = partial(find_orientations, symmetry=group_of(settings, about), halves=halves)
    found = store.step("orient", work, store.team, shots, about.size, about.s_max, settings.seed)
    if found.succeeded:
        log.info(
            "The orientations are good to about %.2g°, and explain %.0f %% of the speckle in held-out shots.",
            found.accuracy_degrees,
            100 * found.explained,
        )
    else:
        log.warning("%s", found.failure)
    sharp = np.radians(found.shots.errors_degrees) * about.size * about.s_max < SHARP_ENOUGH
    quaternions = np.where(sharp[:, None], found.shots.best, found.shots.draws[:, 0])

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for batch in shots.batches(start, stop):
            yield replace(batch, rotations=matrices_of(quaternions[batch.first : batch.first + len(batch)]))

    return replace(shots, batches=batches, has_orientations=True), found
