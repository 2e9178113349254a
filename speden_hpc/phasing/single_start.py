"""One start from noise to its map, as a task that can be saved after any block of iterations."""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing import annealing
from speden_hpc.phasing.admm import Iterate, Search
from speden_hpc.phasing.schedule import BLOCK, Schedule
from speden_hpc.reduction.choose_model import lattice_for
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import merged_for_search
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import ModelSettings


@dataclass(frozen=True)
class FinishedStart:
    density: Density
    misfit: float
    """NaN if it failed."""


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


def run_shaped_start(
    search: Search, shape: Density, schedule: Schedule, title: str, store: Store
) -> FinishedStart:
    """From noise that has the outline of `shape`."""
    if "iterate" not in store:
        store.keep("iterate", search.begin(schedule, shape * search.noise(schedule)))
    return run_start(search, schedule, title, store)


def run_annealed_start(
    coarse: Search, search: Search, schedule: Schedule, title: str, store: Store
) -> FinishedStart:
    """Anneal on the `coarse` data, and finish as an ordinary start on all of them."""
    if "iterate" not in store:
        length = math.ceil(annealing.LENGTH * schedule.iterations / BLOCK) * BLOCK
        with np.errstate(all="ignore"):
            state = store.recall("annealing", annealing.Annealing) or annealing.begin_annealing(
                coarse, schedule
            )
            with Progress(store.team, f"{title}, annealing", length, state.done) as progress:
                while state.done < length:
                    state = annealing.anneal_block(coarse, schedule, state, store.poll)
                    progress.advance(BLOCK)
                    store.keep("annealing", state)
                    store.mark()
            density = annealing.resampled(store.team, state.mean, coarse.lattice, search.lattice)
            store.keep("iterate", search.begin(schedule, density))
        store.forget("annealing")
    return run_start(search, schedule, title, store)


def search_on(groups: Groups, data: Dataset, model: DensityModel, levelled: bool = False) -> Search:
    """With a copy of the data for each group. Collective."""
    data = replace(data, observations=merged_for_search(data, model.lattice)).on(groups)
    observations = data.observations
    photons = None
    if data.about.counts:
        signal = data.profile.falling(observations.radii)
        clean_share = 1 if observations.background is None else signal / (signal + observations.background)
        photons = (observations.weight * signal * clean_share).astype(model.dtype)
    return Search(
        data.team, model.lattice, observations, photons, data.about.size, model.b_factor, model.kind, levelled
    )


def annealing_search_on(groups: Groups, data: Dataset, model: DensityModel) -> Search:
    """The same for the low resolution at which starts are annealed."""
    about = replace(data.about, size=annealing.ROOM * data.about.size)
    s_max = min(about.s_max, annealing.MOST_SHANNON_PIXELS / about.size)
    lattice = lattice_for(ModelSettings(), about.size, 1 / s_max, about.flat)
    coarse = replace(model, lattice=lattice, b_factor=annealing.B_FACTOR * lattice.step**2)
    return search_on(
        groups,
        replace(data, about=about, observations=data.observations.within(s_max)),
        coarse,
        levelled=True,
    )
