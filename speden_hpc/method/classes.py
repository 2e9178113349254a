"""Several particles: the shots are sorted, each class is solved as one particle, and related ones are laid
on each other. Every function is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from speden_hpc.classes.asked import FEWEST_TO_TRY, classes_asked, settings_of_class
from speden_hpc.classes.sort import Sorting, sorted_shots
from speden_hpc.comparison.superpose import RigidMove, scored_placement
from speden_hpc.diffraction.shots import REJECTED_BELOW, Shots
from speden_hpc.diffraction.some_shots import shots_of_class
from speden_hpc.method.begin import begin
from speden_hpc.method.move import moved
from speden_hpc.method.reconstruct import merge, solve
from speden_hpc.method.stages import Stages
from speden_hpc.observations.split import Split
from speden_hpc.parallel.groups import Groups
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.phasing.batches import group_count
from speden_hpc.phasing.multistart import spectra_of
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.choose_model import lattice_for
from speden_hpc.reduction.inputs import describe
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings
from speden_hpc.shots.ab_initio.find import find_orientations
from speden_hpc.shots.ab_initio.prepare import Search, shows_speckle

SHOWN_FROM = 2.0
"""Shannon pixels that the data must span for classes to be looked for unasked."""
RELATED = 0.5
"""The mean FSC from which two maps are states of one particle. A protein's outline alone gives 0.45."""


@dataclass(frozen=True)
class Outline:
    density: DensityMap
    resolution: float


@dataclass(frozen=True)
class Kinship:
    reference: int
    """The index of the earlier class on which this one is laid."""
    fsc: float
    move: RigidMove


def sort(shots: Shots | None, settings: Settings, run: Stages) -> Sorting | None:
    """None for one particle. A run that an earlier release began has one."""
    store, wanted = run.store, classes_asked(settings)
    if "sort" in store:
        return store.recall("sort", Sorting)
    if shots is None or shots.layout != "frames" or settings.bragg or wanted == 1:
        return None
    split = Split(describe(shots, settings))
    is_worth_a_look = shots.count >= FEWEST_TO_TRY and shows_speckle(shots, split, SHOWN_FROM)
    if "orient" in store or "unit" in store or not (wanted or is_worth_a_look):
        return None
    search = Search(Stream(store.team, shots, store.poll), split, settings)
    with run.stage("sort"):
        sorting = store.step("sort", sorted_shots, search, wanted, store.child("orient"))
    if sorting is not None:
        store.forget("orient")
    elif not shots.has_orientations:
        with run.stage("orient"):  # while the shots that it has begun on are in memory
            store.step("orient", find_orientations, search)
    return sorting


class Classes:
    """Class k has the store "class k + 1", and runs on one of the `groups`."""

    def __init__(
        self,
        shots: Shots,
        settings: Settings,
        sorting: Sorting,
        run: Stages,
        stages_of: Callable[[Store], Stages],
    ) -> None:
        team, about = run.store.team, describe(shots, settings)
        own = (sorting.chances.argmax(1) + 1) * (sorting.weights >= REJECTED_BELOW)
        self.labels = np.concatenate(team.gather_all(own.astype(np.uint8)))
        self.names = [f"class {k + 1}" for k in range(len(sorting.seen))]
        places = sorting.origins if settings.sorting.models else range(len(self.names))
        self.settings = [settings_of_class(settings, place) for place in places]
        lattice = lattice_for(settings.model, about.size, 1 / about.s_max, about.flat)
        self.groups = Groups(team, group_count(team.size, lattice, len(self.names), settings.search.groups))
        self._shots = shots
        self._stages_of = stages_of
        self._solved: dict[int, Solved] = {}
        tasks = {name: partial(self._outline, k) for k, name in enumerate(self.names)}
        with run.stage("classes"):
            outlines = run_tasks(self.groups, tasks, run.store, "outline")
            self.kinships = run.store.step("kinships", self._kinships, outlines)

    def solved(self, index: int, run: Stages) -> Solved:
        """In the frame of the class that it is related to. On its group, with its own store."""
        own, kinship = self._solved.pop(index, None) or self._alone(index, run), self.kinships[index]
        if kinship is None:
            return own
        with run.stage("refine"):
            return moved(own, kinship.move, run.store.child("moved"))

    def _alone(self, index: int, run: Stages) -> Solved:
        shots = shots_of_class(self._shots, self.labels, index + 1)
        log.info("Class %d has %d shots.", index + 1, shots.count)
        return solve(merge(begin(shots, self.settings[index], run), run), run)

    def _outline(self, index: int, store: Store) -> Outline:
        self._solved[index] = found = self._alone(index, self._stages_of(store))
        spectra = spectra_of(found.data, found.model)
        density = spectra.coarse_map(np.nan_to_num(spectra.of(found.final.estimate.density)))
        return Outline(
            replace(density, origin=density.origin + found.priors.centre), spectra.coarse_resolution
        )

    def _kinships(self, outlines: list[Outline], store: Store) -> tuple[Kinship | None, ...]:
        """Given orientations fix the frame, but for the hand and the place. So does a point group's."""

        def kinship(earlier: int, later: int, found: list[Kinship | None]) -> Kinship:
            fixed, moving = outlines[earlier], outlines[later]
            may_rotate = not self._shots.has_orientations and (
                self.settings[earlier].symmetry == self.settings[later].symmetry
                or self.settings[later].symmetry in (None, "C1")
            )
            resolution = max(fixed.resolution, moving.resolution)
            move, fsc = scored_placement(moving.density, fixed.density, resolution, may_rotate)
            before = found[earlier]
            return Kinship(earlier, fsc, move if before is None else move.then(before.move))

        def every() -> tuple[Kinship | None, ...]:
            found: list[Kinship | None] = [None]
            for later in range(1, len(outlines)):
                best = max((kinship(k, later, found) for k in range(later)), key=lambda each: each.fsc)
                found.append(best if best.fsc >= RELATED else None)
            return tuple(found)

        return store.team.on_root(every)
