"""A quick start for a large particle: most iterations at a coarse resolution, and few at each finer one.

On weak or few data it ends further from the truth than an ordinary start, so a search keeps such starts only
if they agree closely.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from speden_hpc.model.density_model import DensityModel
from speden_hpc.observations.wilson import first_b_factor
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.admm import Search
from speden_hpc.phasing.annealing import resampled
from speden_hpc.phasing.schedule import BLOCK, Schedule
from speden_hpc.phasing.single_start import FinishedStart, run_start, search_on
from speden_hpc.reduction.choose_model import lattice_for
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import ModelSettings

FEWEST_SHANNON_PIXELS = 12
"""From s = 0 to the edge of the coarsest data. From 7, lysozyme's mean FSC fell by up to 0.01."""


def halved_searches_on(groups: Groups, data: Dataset, model: DensityModel) -> list[Search]:
    """At half the resolution, at a quarter, and so on; none for a small particle. Collective."""
    if data.about.size * data.about.s_max / 2 < FEWEST_SHANNON_PIXELS:
        return []
    data = data.within(data.about.s_max / 2)
    if not data.count:
        return []
    about = data.about
    lattice = lattice_for(ModelSettings(), about.size, 1 / about.s_max, about.flat)
    model = replace(model, lattice=lattice, b_factor=first_b_factor(data.profile, lattice.step))
    return [search_on(groups, data, model), *halved_searches_on(groups, data, model)]


def run_quick_start(
    searches: Sequence[Search], is_rough: bool, schedule: Schedule, title: str, store: Store
) -> FinishedStart:
    """The whole schedule on the last and coarsest of `searches`, and its last block again on each other; or
    half of that block, if a rough map will do."""
    search, *coarser = searches
    if coarser and "iterate" not in store:
        rough = store.step("coarse", run_quick_start, coarser, is_rough, schedule, f"{title}, coarse")
        if math.isnan(rough.misfit):
            return FinishedStart(search.begin(schedule).mean, math.nan)
        density = resampled(store.team, rough.density, coarser[0].lattice, search.lattice)
        done = schedule.last_block + is_rough * BLOCK // 2 * (schedule.iterations >= BLOCK)
        store.keep("iterate", search.begin(schedule, density, done))
        store.forget("coarse")
    return run_start(search, schedule, title, store)
