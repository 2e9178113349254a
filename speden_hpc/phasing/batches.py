"""The starts of one search, made in batches for each prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.admm import Search
from speden_hpc.phasing.coarse_to_fine import halved_searches_on, run_quick_start
from speden_hpc.phasing.judging import Judges
from speden_hpc.phasing.schedule import STIFFEST_OVER_FLOOR, Schedule
from speden_hpc.phasing.shapes import suggested_shapes
from speden_hpc.phasing.single_start import (
    FinishedStart,
    annealing_search_on,
    run_annealed_start,
    run_shaped_start,
    run_start,
    search_on,
)
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.ranking import Candidate, ranked
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import SearchPrior, Settings

BATCH = 4
"""Starts made before their agreement is looked at."""
PAIR = 2
"""Easy data need no more, so the first batch is looked at after so many."""
LONGER_PER_BATCH, LONGEST = 0.5, 2
"""Data that need more starts need longer ones too. Both are multiples of `search.iterations`."""
SITES_PER_RANK = 1 << 20
"""A start gains little from another rank until each has about so many sites. From timings on two ranks."""


@dataclass(frozen=True)
class Starts:
    """Which random starts a search may make."""

    most: int
    first: int = 0
    """The number of the first. Searches that must be independent use different numbers."""
    prior: SearchPrior | None = None
    """That of an earlier search on the same particle. Otherwise the settings or the data choose."""
    enough: float | None = None
    """A mean FSC between the kept starts that ends the search early, where a rough map will do."""
    may_be_quick: bool = True
    """False where it is known that quick starts would not agree."""
    unfilled: Dataset | None = None
    """The data with an earlier map's floor and blur as background, if the starts should see them so."""
    sizes_differ: bool = False
    """As those of solid particles do, and those of molecules do not."""
    outline: Density | None = None
    """A blurred map from which every start begins, in place of noise."""


def batch_size(settings: Settings) -> int:
    """It never depends on the ranks, so that any number of them makes the same starts."""
    return max(BATCH, settings.search.groups or 1)


def group_count(ranks: int, lattice: Lattice, tasks: int, asked: int | None) -> int:
    """How many of `tasks` tasks on `lattice` should run side by side."""
    return max(1, min(asked or ranks // math.ceil(lattice.sites / SITES_PER_RANK), ranks, tasks))


class Batches:
    """Starts fit the working set of `data`, and its tuning set judges them. Every method is collective."""

    def __init__(
        self,
        data: Dataset,
        model: DensityModel,
        settings: Settings,
        starts: Starts,
        store: Store,
        may_end_with_a_pair: bool,
    ) -> None:
        self._data = data
        self._model = model
        self._settings = settings
        self._starts = starts
        self._store = store
        self._batch = batch_size(settings)
        count = group_count(
            data.team.size, model.lattice, min(starts.most, self._batch), settings.search.groups
        )
        self._groups = Groups(data.team, count)
        self._judges = Judges(self._groups, data, model, settings)
        self._may_end_with_a_pair = may_end_with_a_pair

    def finished(self, prior: SearchPrior) -> list[FinishedStart]:
        """Run the planned starts that have not been run yet; the first batch, if none is planned."""
        store, run, tasks = self._scope(prior), self._runner(prior), {}
        for k, length in enumerate(store.recall("lengths", list) or self.add(prior)):
            title = f"Search, start {k + 1}" if prior == "atoms" else f"Search, {prior} start {k + 1}"
            tasks[f"start {k}"] = partial(run, self._schedule(k, length, prior), title)
        return run_tasks(self._groups, tasks, store)

    def candidates(self, prior: SearchPrior) -> list[Candidate]:
        """The same starts, judged."""
        densities = {f"judged {k}": start.density for k, start in enumerate(self.finished(prior))}
        return self._judges.candidates(densities, self._scope(prior))

    def add(self, prior: SearchPrior) -> list[int]:
        """Plan a batch of new starts. Returns the iterations of each start so far."""
        lengths = self._scope(prior).recall("lengths", list) or []
        stretch = min(LONGEST, 1 + len(lengths) // BATCH * LONGER_PER_BATCH)
        wanted = self._batch - len(lengths) % self._batch
        if not lengths and self._may_end_with_a_pair:
            wanted = PAIR
        count = min(wanted, self._starts.most - len(lengths))
        lengths += [math.ceil(self._settings.search.iterations * stretch)] * count
        self._scope(prior).keep("lengths", lengths)
        return lengths

    def quick_pair(self) -> list[FinishedStart]:
        """Two starts from coarse to fine; none unless the particle is large and no other start is planned."""
        is_allowed = self._may_end_with_a_pair and self._starts.may_be_quick and self._starts.most >= PAIR
        if not is_allowed or "lengths" in self._store:
            return []
        coarser = halved_searches_on(self._groups, self._searched, self._model)
        if not coarser:
            return []
        run = partial(run_quick_start, [self._search, *coarser], self._starts.enough is not None)
        length = self._settings.search.iterations
        tasks = {
            f"start {k}": partial(run, self._schedule(k, length, "atoms"), f"Search, quick start {k + 1}")
            for k in range(PAIR)
        }
        return run_tasks(self._groups, tasks, self._store.child("quick"))

    @cached_property
    def shape(self) -> Candidate:
        """The best of the bodies that the fringes suggest, refined with its own floor and blur."""
        shapes = suggested_shapes(self._data.work, self._model)
        candidates = self._judges.candidates(
            {f"shape {k}": shape for k, shape in enumerate(shapes)}, self._store
        )
        return candidates[(ranked(candidates) or [0])[0]]

    def _runner(self, prior: SearchPrior) -> Callable[[Schedule, str, Store], FinishedStart]:
        if self._starts.outline is not None:
            return partial(run_shaped_start, self._search, self._groups.copied(self._starts.outline))
        if prior == "annealed":
            return partial(run_annealed_start, self._annealing_search, self._search)
        if prior == "shaped":
            shape = self._groups.copied(self.shape.estimate.density)
            return partial(run_shaped_start, self._search, shape)
        return partial(run_start, self._search)

    @property
    def _searched(self) -> Dataset:
        return (self._starts.unfilled or self._data).work

    @cached_property
    def _search(self) -> Search:
        return search_on(self._groups, self._searched, self._model)

    @cached_property
    def _annealing_search(self) -> Search:
        return annealing_search_on(self._groups, self._searched, self._model)

    def _scope(self, prior: SearchPrior) -> Store:
        return self._store if prior == "atoms" else self._store.child(prior)

    def _schedule(self, start: int, length: int, prior: SearchPrior) -> Schedule:
        number = self._starts.first + start
        schedule = Schedule.of(self._settings.seed, number, length, self._data.about.counts, prior)
        if self._starts.outline is not None:
            schedule = replace(schedule, begins_in_ball=False, negates=False)
        if self._model.kind != "positive":
            # Sparsity must do the work of positivity too, or one start in three sticks.
            schedule = replace(schedule, sparsity=2 * schedule.sparsity)
        return schedule if self._starts.unfilled is None else replace(schedule, stiffest=STIFFEST_OVER_FLOOR)
