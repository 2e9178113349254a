"""The search: batches of random starts, added until they agree."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import SpedenError
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.real_space import centring_shift, shifted
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.average_starts import Phases, Rival, average_starts, compactness_scores, shell_mean
from speden_hpc.phasing.coarse_to_fine import halved_searches_on, run_quick_start
from speden_hpc.phasing.open_modes import Beamstop, open_modes
from speden_hpc.phasing.schedule import Schedule
from speden_hpc.phasing.shrinkwrap import Shrinkwrap
from speden_hpc.phasing.single_start import (
    FinishedStart,
    annealing_search_on,
    run_annealed_start,
    run_start,
    search_on,
)
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import SearchPrior, Settings
from speden_hpc.symmetry.average import symmetrised

BATCH = 4
"""Starts made before their agreement is looked at."""
PAIR = 2
"""Easy data need no more, so the first batch is looked at after so many."""
FEWEST_AGREEING = 3
CONVERGED = 0.97
"""The search ends once the mean of its starts would correlate so well with another such mean."""
LONGER_PER_BATCH, LONGEST = 0.5, 2
"""Data that need more starts need longer ones too. Both are multiples of `search.iterations`."""
SITES_PER_RANK = 1 << 20
"""A start gains little from another rank until each has about so many sites. From timings on two ranks."""
LOST = 0.8
"""Starts on a pattern that agree less than this would fail the verdict, so annealing is tried."""
OUTCLASSED = 1.7
"""A solid or annealed start with this many times the best score is left out, even if the best stays alone.
Negatives and unfinished logos score over twice as much."""
FOUND_TWICE = 0.9
"""Two annealed starts that agree so well pass the verdict."""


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


def phase(data: Dataset, model: DensityModel, settings: Settings, starts: Starts, store: Store) -> Phases:
    """The average of the starts that agree. Collective."""
    prior = starts.prior or settings.search.prior
    is_open = prior is None and model.kind == "positive" and _leaves_modes_open(data, model.lattice)
    # Solid starts differ by design, and starts on one pattern often stick alike.
    is_plain = not is_open and prior in (None, "atoms") and not data.about.flat
    batches = _Batches(data, model, settings, starts, store, may_end_with_a_pair=is_plain)
    rivals: tuple[Rival, ...] = ()
    if is_open:
        if "rivals" not in store:
            store.keep("rivals", _contest(batches, data.about.flat), tuple[Rival, ...])
        rivals = store.recall("rivals", tuple[Rival, ...]) or ()
    prior = prior or (rivals[0].prior if rivals else "atoms")
    phases = batches.quick_pair() or batches.until_agreed(prior)
    shift = centring_shift(data.team, model.lattice, phases.density**2)
    density = shifted(data.team, model.lattice, phases.density, shift)
    density = symmetrised(data.team, model, density, data.symmetry)
    return replace(phases, density=density, prior=prior, rivals=rivals)


def group_count(ranks: int, lattice: Lattice, tasks: int, asked: int | None) -> int:
    """How many of `tasks` tasks on `lattice` should run side by side."""
    return max(1, min(asked or ranks // math.ceil(lattice.sites / SITES_PER_RANK), ranks, tasks))


def has_converged(phases: Phases, starts: int) -> bool:
    """For a mean of so many starts, by the Spearman–Brown formula."""
    pair = shell_mean(phases.pair_fsc)
    return pair > 0 and starts * pair / (1 + (starts - 1) * pair) >= CONVERGED


def spectra_of(data: Dataset, model: DensityModel) -> Spectra:
    return Spectra(data.team, model.lattice, data.about.s_max, data.shells, model.dtype, model.kind)


def _leaves_modes_open(data: Dataset, lattice: Lattice) -> bool:
    """If not, the data fix the outline and the mass, and the prior for atoms finds solids too."""
    team, size = data.team, data.about.size
    ball = Shrinkwrap(team, lattice, size).ball(1.0)
    return open_modes(team, lattice, ball, Beamstop.of(team, data.observations.vectors), size) > 0


def _contest(batches: "_Batches", flat: bool) -> tuple[Rival, ...]:
    """One batch with each prior, the winner first."""
    priors: tuple[SearchPrior, ...] = ("atoms", "solid")
    rivals = _ranked(list(filter(None, map(batches.rival, priors))))
    if flat and rivals and not rivals[0].agreement >= LOST and (annealed := batches.rival("annealed")):
        # It is sparse by force, so its small volume proves nothing.
        rivals.insert(0 if annealed.misfit < rivals[0].misfit else len(rivals), annealed)
    for rival in rivals:
        log.info(
            "Starts with the prior '%s' reach a misfit of %.3f in %.0f sites, and agree at %.2f.",
            rival.prior,
            rival.misfit,
            rival.volume,
            rival.agreement,
        )
    if rivals:
        log.info("The search goes on with the prior '%s'.", rivals[0].prior)
    return tuple(rivals)


def _ranked(rivals: list[Rival]) -> list[Rival]:
    if not rivals:
        return []
    misfits, volumes = np.array([(rival.misfit, rival.volume) for rival in rivals]).T
    return [rivals[index] for index in np.argsort(compactness_scores(misfits, volumes))]


class _Batches:
    """The starts of one search, by prior. Every method is collective."""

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
        count = group_count(data.team.size, model.lattice, starts.most, settings.search.groups)
        self._groups = Groups(data.team, count)
        self._search = search_on(self._groups, data, model)
        self._may_end_with_a_pair = may_end_with_a_pair

    def rival(self, prior: SearchPrior) -> Rival | None:
        """How its starts so far have fared; None if all failed."""
        finished = self._finished(prior)
        phases = self._average(prior, finished)
        if phases is None:
            return None
        volumes = self._volumes(finished)
        best = np.nanargmin(compactness_scores(phases.misfits, volumes))
        return Rival(prior, phases.misfits[best], volumes[best], shell_mean(phases.pair_fsc))

    def quick_pair(self) -> Phases | None:
        """Two starts from coarse to fine, if the particle is large and they agree."""
        is_allowed = self._may_end_with_a_pair and self._starts.may_be_quick and self._starts.most >= PAIR
        if not is_allowed or "lengths" in self._store:
            return None
        coarser = halved_searches_on(self._groups, self._data, self._model)
        if not coarser:
            return None
        run, length = partial(run_quick_start, [self._search, *coarser]), self._settings.search.iterations
        tasks = {
            f"start {k}": partial(run, self._schedule(k, length, "atoms"), f"Search, quick start {k + 1}")
            for k in range(PAIR)
        }
        phases = self._average("atoms", run_tasks(self._groups, tasks, self._store.child("quick")))
        if phases is not None and _agree(phases, "atoms", self._data.about.flat, self._starts):
            return phases
        self._store.forget("quick")
        return None

    def until_agreed(self, prior: SearchPrior) -> Phases:
        while True:
            finished = self._finished(prior)
            phases = self._average(prior, finished)
            spent = len(finished) >= self._starts.most
            if phases is not None and (spent or _agree(phases, prior, self._data.about.flat, self._starts)):
                return phases
            if spent:
                raise SpedenError(
                    f"none of {len(finished)} starts found any density in {self._data.about.name}.\n"
                    "Check the data and --size with `speden inspect`."
                )
            self._add_batch(prior)

    def _scope(self, prior: SearchPrior) -> Store:
        return self._store if prior == "atoms" else self._store.child(prior)

    def _schedule(self, start: int, length: int, prior: SearchPrior) -> Schedule:
        number = self._starts.first + start
        return Schedule.of(self._settings.seed, number, length, self._data.about.counts, prior)

    def _add_batch(self, prior: SearchPrior) -> list[int]:
        """The iterations of each start so far, and of enough new ones to keep all groups busy."""
        lengths, groups = self._scope(prior).recall("lengths", list) or [], self._groups.count
        stretch = min(LONGEST, 1 + len(lengths) // BATCH * LONGER_PER_BATCH)
        wanted = BATCH - len(lengths) % BATCH
        if not lengths and self._may_end_with_a_pair:
            wanted = PAIR
        count = min(math.ceil(wanted / groups) * groups, self._starts.most - len(lengths))
        lengths += [math.ceil(self._settings.search.iterations * stretch)] * count
        self._scope(prior).keep("lengths", lengths)
        return lengths

    def _finished(self, prior: SearchPrior) -> list[FinishedStart]:
        """Run the planned starts that have not been run yet."""
        store = self._scope(prior)
        run = partial(run_start, self._search)
        if prior == "annealed":
            run = partial(
                run_annealed_start, annealing_search_on(self._groups, self._data, self._model), self._search
            )
        tasks = {}
        for k, length in enumerate(store.recall("lengths", list) or self._add_batch(prior)):
            title = f"Search, start {k + 1}" if prior == "atoms" else f"Search, {prior} start {k + 1}"
            tasks[f"start {k}"] = partial(run, self._schedule(k, length, prior), title)
        return run_tasks(self._groups, tasks, store)

    def _volumes(self, finished: list[FinishedStart]) -> Array:
        shrinkwrap = Shrinkwrap(self._data.team, self._model.lattice, self._data.about.size)
        with np.errstate(all="ignore"):
            return np.array([shrinkwrap.volume(start.density) for start in finished])

    def _average(self, prior: SearchPrior, finished: list[FinishedStart]) -> Phases | None:
        misfits = scores = np.array([start.misfit for start in finished])
        if not np.isfinite(misfits).any():
            return None
        if prior != "atoms":  # little else keeps these starts from spreading to fit better
            scores = compactness_scores(misfits, self._volumes(finished))
            scores[scores > OUTCLASSED * np.nanmin(scores)] = np.nan
        spectra = spectra_of(self._data, self._model)
        return replace(
            average_starts(spectra, [start.density for start in finished], scores), misfits=misfits
        )


def _agree(phases: Phases, prior: SearchPrior, flat: bool, starts: Starts) -> bool:
    kept = int(phases.kept.sum())
    if starts.enough is not None and shell_mean(phases.pair_fsc) >= starts.enough:
        return True
    if prior == "annealed":  # each is dear, and two do not agree by chance
        return shell_mean(phases.pair_fsc) >= (LOST if kept >= FEWEST_AGREEING else FOUND_TWICE)
    if len(phases.kept) == PAIR:  # they were not picked from more, so they do not agree by selection
        return has_converged(phases, 1)
    # Starts on one pattern often stick alike, half in each hand, and averaging does not mend that.
    return kept >= FEWEST_AGREEING and has_converged(phases, 1 if flat else kept)
