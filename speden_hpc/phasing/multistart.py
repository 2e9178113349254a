"""The search: batches of random starts, added until they agree."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from speden_hpc.base.errors import SpedenError
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import centring_shift, shifted
from speden_hpc.observations.observations import Observations, coarsened
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.admm import Iterate, Search
from speden_hpc.phasing.average_starts import Phases, average_starts, shell_mean
from speden_hpc.phasing.schedule import Schedule
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings

BATCH = 4
"""Starts made before their agreement is looked at."""
FEWEST_AGREEING = 3
CONVERGED = 0.97
"""The search ends once the mean of its starts would correlate so well with another such mean."""
LONGER_PER_BATCH, LONGEST = 0.5, 2
"""Data that need more starts need longer ones too. Both are multiples of `search.iterations`."""
SITES_PER_RANK = 1 << 20
"""A start gains little from another rank until each has about so many sites. From timings on two ranks."""
FINE_OVERSAMPLING, COARSE_OVERSAMPLING = 3, 2
"""Voxels across a Shannon voxel, of the two grids in which the data may be merged for the search."""
FEW_PHOTONS = 3.0
MOST_PER_SITE = 2.5
"""With more observations than this to a lattice site, or mostly weak ones, the coarse grid is taken."""


@dataclass(frozen=True)
class Starts:
    """Which random starts a search may make."""

    most: int
    first: int = 0
    """The number of the first. Searches that must be independent use different numbers."""


@dataclass(frozen=True)
class FinishedStart:
    density: Density
    misfit: float
    """NaN if it failed."""


def phase(data: Dataset, model: DensityModel, settings: Settings, starts: Starts, store: Store) -> Phases:
    """The average of the starts that agree. Collective."""
    groups = Groups(
        data.team, group_count(data.team.size, model.lattice, starts.most, settings.search.groups)
    )
    search = _search_on(groups, data, model)
    lengths = store.recall("lengths", list) or _one_more_batch([], groups.count, starts, settings)
    while True:
        store.keep("lengths", lengths)
        tasks = {}
        for k, length in enumerate(lengths):
            schedule = Schedule.of(settings.seed, starts.first + k, length, data.about.counts)
            tasks[f"start {k}"] = partial(run_start, search, schedule, f"Search, start {k + 1}")
        phases = _average(data, model, run_tasks(groups, tasks, store))
        if phases is not None and (len(lengths) >= starts.most or _agree(phases, data.about.flat)):
            return _centred(data, model.lattice, phases)
        if len(lengths) >= starts.most:
            raise SpedenError(
                f"none of {len(lengths)} starts found any density in {data.about.name}.\n"
                "Check the data and --size with `speden inspect`."
            )
        lengths = _one_more_batch(lengths, groups.count, starts, settings)


def run_start(search: Search, schedule: Schedule, title: str, store: Store) -> FinishedStart:
    with np.errstate(all="ignore"):  # a start that fails says so in its misfit
        iterate = store.recall("iterate", Iterate) or search.begin(schedule)
        with Progress(store.team, title, schedule.iterations, iterate.done) as progress:
            while True:
                iterate = search.run_block(schedule, iterate, store.poll)
                misfit = search.misfit(iterate.mean)
                progress.advance(iterate.done - progress.done, f"misfit {misfit:.3f}")
                if iterate.done == schedule.iterations or math.isnan(misfit):
                    return FinishedStart(iterate.mean, misfit)
                store.keep("iterate", iterate)
                store.mark()


def group_count(ranks: int, lattice: Lattice, tasks: int, asked: int | None) -> int:
    """How many of `tasks` tasks on `lattice` should run side by side."""
    return max(1, min(asked or ranks // math.ceil(lattice.sites / SITES_PER_RANK), ranks, tasks))


def has_converged(phases: Phases, starts: int) -> bool:
    """For a mean of so many starts, by the Spearman–Brown formula."""
    pair = shell_mean(phases.pair_fsc)
    return pair > 0 and starts * pair / (1 + (starts - 1) * pair) >= CONVERGED


def spectra_of(data: Dataset, model: DensityModel) -> Spectra:
    return Spectra(data.team, model.lattice, data.about.s_max, data.shells, model.dtype, model.kind)


def merged_for_search(data: Dataset, lattice: Lattice) -> Observations:
    """On the fine grid if the data are sparse and strong, for they then have detail to lose."""
    about = data.about
    fine = coarsened(data.observations, 1 / (FINE_OVERSAMPLING * about.size), about.friedel)
    weak = fine.weight * data.profile.falling(fine.radii) < FEW_PHOTONS
    count, weak_count = data.team.sum_array(np.array([len(fine), weak.sum() * about.counts]))
    if about.flat or (count < MOST_PER_SITE * lattice.sites and weak_count < count / 2):
        return fine
    return coarsened(data.observations, 1 / (COARSE_OVERSAMPLING * about.size), about.friedel)


def _search_on(groups: Groups, data: Dataset, model: DensityModel) -> Search:
    data = replace(data, observations=merged_for_search(data, model.lattice)).on(groups)
    observations = data.observations
    photons = None
    if data.about.counts:
        signal = data.profile.falling(observations.radii)
        clean_share = 1 if observations.background is None else signal / (signal + observations.background)
        photons = (observations.weight * signal * clean_share).astype(model.dtype)
    return Search(
        data.team, model.lattice, observations, photons, data.about.size, model.b_factor, model.kind
    )


def _one_more_batch(lengths: list[int], groups: int, starts: Starts, settings: Settings) -> list[int]:
    """The iterations of each start so far, and of enough new ones to keep all groups busy."""
    stretch = min(LONGEST, 1 + len(lengths) // BATCH * LONGER_PER_BATCH)
    count = min(math.ceil(BATCH / groups) * groups, starts.most - len(lengths))
    return lengths + [math.ceil(settings.search.iterations * stretch)] * count


def _average(data: Dataset, model: DensityModel, finished: list[FinishedStart]) -> Phases | None:
    misfits = np.array([start.misfit for start in finished])
    if not np.isfinite(misfits).any():
        return None
    return average_starts(spectra_of(data, model), [start.density for start in finished], misfits)


def _agree(phases: Phases, flat: bool) -> bool:
    kept = int(phases.kept.sum())
    # Starts on one pattern often stick alike, half in each hand, and averaging does not mend that.
    return kept >= FEWEST_AGREEING and has_converged(phases, 1 if flat else kept)


def _centred(data: Dataset, lattice: Lattice, phases: Phases) -> Phases:
    shift = centring_shift(data.team, lattice, phases.density**2)
    return replace(phases, density=shifted(data.team, lattice, phases.density, shift))
