"""The search for a strained crystal: many cheap starts on the middle of the peak, and the best finished.

Nearly all of a crystal's scattering lies in its first few fringes. Those settle the outline, the twin and
any dislocation, and a start on them alone costs a small part of one on all the data.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import centring_shift, shifted, smoothed, typical_density
from speden_hpc.observations.observations import coarsened
from speden_hpc.parallel.groups import Groups
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.annealing import resampled
from speden_hpc.phasing.average_starts import Phases, average_starts, shell_mean
from speden_hpc.phasing.batches import BATCH, Starts, batch_size, group_count
from speden_hpc.phasing.crystal_start import FIRST_WIDTH, LAST_WIDTH, Crystal, CrystalSearch, Recipe
from speden_hpc.phasing.judging import Judges
from speden_hpc.phasing.multistart import FEWEST_AGREEING, spectra_of
from speden_hpc.reduction.choose_model import lattice_for
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.ranking import ranked
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import ModelSettings, Settings

FEWEST_FRINGES = 8.0
"""In Shannon voxels: the least radius of the middle of the peak."""
POWER_WITHIN = 0.9
"""The middle also holds this share of the scattering, which strain spreads outward."""
COARSE_STARTS = 2
"""For each one that `search.starts` allows."""
AGREED = 0.9
"""The mean FSC between coarse starts that have found one crystal. Those stuck between twins reach 0.7."""
FINISHED = 4
"""The most starts that go on to all the data."""
FINISHING_LENGTH = 0.25
"""Times `search.iterations`."""
OUTLINE = 0.3
"""Of the typical modulus: a little outside the support of the starts."""
OVERSAMPLING = 2
"""Voxels across a Shannon voxel, of the grid in which the data are merged for the search."""


def phase_crystal(
    data: Dataset, model: DensityModel, settings: Settings, starts: Starts, store: Store
) -> Phases:
    """The misfits and agreements are those on the middle of the peak; the rest is of the finished starts."""
    if starts.outline is not None:
        return _from_outline((starts.unfilled or data).work, model, settings, starts.outline, store)
    middle, coarse_model = _middle_of_peak(data, model)
    fewest = FINISHED * FINISHING_LENGTH * model.lattice.sites / coarse_model.lattice.sites
    searched = (starts.unfilled or data).work
    if starts.unfilled is not None:  # over their floor, starts seldom stick
        fewest = min(fewest, 2 * BATCH)
    crystals, order, coarse = _coarse_starts(
        middle, searched.within(middle.about.s_max), coarse_model, settings, starts, int(fewest), store
    )
    best = [k for k in order if coarse.kept[k]][:FINISHED]
    groups, search = _search_on(searched, model, len(best), settings)
    recipe = Recipe(math.ceil(FINISHING_LENGTH * settings.search.iterations))
    tasks = {}
    for k in best:
        # Any group may be given any task, so each has a copy.
        first = resampled(
            groups.mine, groups.copied(crystals[k].density), coarse_model.lattice, model.lattice
        )
        tasks[f"finished {k}"] = partial(search.run, recipe, first, f"Search, finishing start {k + 1}")
    phases = _average(data, model, run_tasks(groups, tasks, store))
    if phases is None:
        raise _nothing_found(data, len(crystals))
    kept = np.isin(np.arange(len(crystals)), np.array(best)[phases.kept])
    density = _cut_out(data.team, model.lattice, phases.density)
    return replace(
        phases,
        density=density,
        misfits=coarse.misfits,
        agreements=coarse.agreements,
        kept=kept,
        prior="crystal",
    )


def _from_outline(
    data: Dataset, model: DensityModel, settings: Settings, outline: Density, store: Store
) -> Phases:
    """One start, since nothing in it is random."""
    groups, search = _search_on(data, model, 1, settings)
    recipe = Recipe(math.ceil(FINISHING_LENGTH * settings.search.iterations), first_width=FIRST_WIDTH)
    tasks = {"finished 0": partial(search.run, recipe, outline, "Search, from the outline")}
    phases = _average(data, model, run_tasks(groups, tasks, store))
    if phases is None:
        raise _nothing_found(data, 1)
    return replace(phases, density=_cut_out(data.team, model.lattice, phases.density), prior="crystal")


def _cut_out(team: Team, lattice: Lattice, average: Density) -> Density:
    """Centred, and without the ripples round it that averaging within the resolution leaves."""
    envelope = smoothed(team, lattice, np.abs(average), LAST_WIDTH)
    crystal = average * (envelope > OUTLINE * typical_density(team, envelope))
    return shifted(team, lattice, crystal, centring_shift(team, lattice, crystal**2))


def _middle_of_peak(data: Dataset, model: DensityModel) -> tuple[Dataset, DensityModel]:
    about, profile = data.about, data.profile
    shells = np.diff(np.r_[0, profile.radii ** len(model.lattice.axes)])
    power = np.cumsum(shells * np.maximum(profile.signal, 0))
    spread = float(profile.radii[np.searchsorted(power, POWER_WITHIN * power[-1])])
    s_max = min(about.s_max, max(FEWEST_FRINGES / about.size, spread))
    lattice = lattice_for(ModelSettings(), about.size, 1 / s_max, about.flat)
    return data.within(s_max), replace(model, lattice=lattice, b_factor=0.0)


def _coarse_starts(
    data: Dataset,
    searched: Dataset,
    model: DensityModel,
    settings: Settings,
    starts: Starts,
    fewest: int,
    store: Store,
) -> tuple[list[Crystal], list[int], Phases]:
    """Batches of them, until the best agree; their order; and their average.

    They fit `searched`, and are judged on `data`. The `fewest` cost as much as finishing the best will.
    """
    most = COARSE_STARTS * starts.most
    batch = batch_size(settings)
    first_count = min(max(1, fewest // batch) * batch, most)
    groups, search = _search_on(searched, model, first_count, settings)
    judges = Judges(groups, data, model, settings)
    count = store.remember("starts", lambda: first_count)
    while True:
        tasks = {}
        for k in range(count):
            # Where the first starts have not agreed, the strain may be strong. Dislocations need the others.
            kind = Recipe.growing if k >= first_count and k % BATCH else Recipe.from_noise
            recipe = kind(settings.seed, starts.first + k, settings.search.iterations)
            tasks[f"start {k}"] = partial(search.run, recipe, None, f"Search, start {k + 1}")
        crystals = run_tasks(groups, tasks, store)
        densities = {f"judged {k}": crystal.density for k, crystal in enumerate(crystals)}
        candidates = judges.candidates(densities, store)
        order = [k for k in ranked(candidates) if np.isfinite(crystals[k].misfit)]
        phases = _average(data, model, crystals, order)
        if phases is not None and (count >= most or _agree(phases)):
            return crystals, order, phases
        if count >= most:
            raise _nothing_found(data, count)
        count = min(count + batch, most)
        store.keep("starts", count)


def _search_on(
    data: Dataset, model: DensityModel, tasks: int, settings: Settings
) -> tuple[Groups, CrystalSearch]:
    groups = Groups(data.team, group_count(data.team.size, model.lattice, tasks, settings.search.groups))
    merged = coarsened(data.observations, 1 / (OVERSAMPLING * data.about.size), friedel=False)
    return groups, CrystalSearch(replace(data, observations=merged).on(groups), model)


def _average(
    data: Dataset, model: DensityModel, crystals: list[Crystal], order: list[int] | None = None
) -> Phases | None:
    misfits = np.array([crystal.misfit for crystal in crystals])
    if not np.isfinite(misfits).any():
        return None
    return average_starts(spectra_of(data, model), [crystal.density for crystal in crystals], misfits, order)


def _agree(phases: Phases) -> bool:
    return phases.kept.sum() >= FEWEST_AGREEING and shell_mean(phases.pair_fsc) >= AGREED


def _nothing_found(data: Dataset, starts: int) -> InputError:
    return InputError(
        f"none of {starts} starts found a crystal in {data.about.name}.\n"
        "Check the data and --size with `speden inspect`."
    )
