"""The split of the data, the orientations if there are none, and the first reading."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import SpedenError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.fit_tilts import first_tilts
from speden_hpc.method.stages import Stages
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import OddEvenSplit, Split
from speden_hpc.reconstruction import FittedShots, Merged
from speden_hpc.reduction.inputs import describe
from speden_hpc.reduction.reduce import reduce
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.progress import log
from speden_hpc.settings.run import Settings
from speden_hpc.shots.ab_initio.find import FoundOrientations, find_orientations
from speden_hpc.shots.ab_initio.prepare import Search
from speden_hpc.shots.flaws import Flaws

ODD_AND_EVEN = "odd and even"
"""In the store of a run that an earlier release began."""


class NotOrientedError(SpedenError):
    """The search for the orientations has failed."""


def begin(
    shots: Shots | None,
    settings: Settings,
    run: Stages,
    imposes_symmetry: bool = True,
    dropped: Array | None = None,
) -> Merged:
    """A symmetry helps to find the orientations, whether or not it is imposed on the data. Collective.

    `dropped` is the column of that name in the table of shots.
    """
    store, team, found, split, series = run.store, run.store.team, None, None, None
    if shots is not None:
        split = (OddEvenSplit if ODD_AND_EVEN in store else Split)(
            describe(shots, settings), numbers=shots.among
        )
        with run.stage("read"):
            series = first_tilts(shots, settings, split, store)
        if series is not None:
            shots, split = series.shots, series.shifted(split)
        if not shots.has_orientations:
            with run.stage("orient"):
                search = Search(Stream(team, shots, store.poll), split, settings)
                found = store.step("orient", find_orientations, search)
            _announce(found, settings.orient.required)
    if not imposes_symmetry:
        settings = settings.model_copy(update={"symmetry": None})
    with run.stage("read"):
        table = (found.table if found else ShotTable()).without(dropped)
        data, table = reduce(team, shots, settings, store, split, table)
    flaws = found.flaws if found else Flaws()
    if found is None and table.scales is not None:
        logs = np.log(table.scales, dtype=float)
        flaws = Flaws.of_scales(np.sqrt(team.sum(logs @ logs) / data.about.shots))
    return Merged(
        settings=settings,
        shots=shots,
        data=data,
        fit=FittedShots(table, flaws),
        orientations=found,
        series=series,
    )


def _announce(found: FoundOrientations, is_required: bool) -> None:
    if not found.succeeded and is_required:
        raise NotOrientedError(found.failure)
    if not found.succeeded:
        log.warning("%s", found.failure)
        return
    log.info(
        "The orientations are good to about %.2g°, and explain %.0f %% of the speckle in held-out shots.",
        found.accuracy_degrees,
        100 * found.explained,
    )
