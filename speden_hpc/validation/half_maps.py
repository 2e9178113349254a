"""Two maps, each phased from nothing and refined against its own half of the shots, and their FSC."""

from dataclasses import dataclass
from functools import partial

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import WORK
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.crystal import phase_crystal
from speden_hpc.phasing.multistart import BATCH, Starts, group_count, has_converged, phase, spectra_of
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.reduce import reduce_again
from speden_hpc.refinement.first_map import FirstMap
from speden_hpc.refinement.macrocycles import ShotModel, cleaned, phased
from speden_hpc.refinement.refine import Hyperparameters, refine
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings

FEWEST_SHOTS = 20
LEAST_COMPLETENESS = 0.9
"""Of each half, as a share of the whole's. With less, a half is a much harder problem than the whole."""
START_NUMBERS = 1024
"""Set aside for each search, so that no two share a random start."""


@dataclass(frozen=True)
class HalfSets:
    fsc: Array | None = None
    """None if the halves were not solved."""
    counts: bool = False
    """Whether the FSC bears on the verdict and the resolution. The data decide that, never the curve."""
    note: str = ""
    """Why it does not."""


def half_sets(
    data: Dataset,
    searched: Dataset,
    shots: Shots | None,
    model: DensityModel,
    settings: Settings,
    fit: ShotModel,
    first: FirstMap,
    chosen: Hyperparameters,
    store: Store,
) -> HalfSets:
    """`searched` is the data as the last search saw them, and `first` is what it found. Collective."""
    phases = first.phases
    if phases is None:
        return HalfSets(note="There is no half-set FSC, since no search was made.")
    if settings.validation.halves is False:
        return HalfSets(note="There is no half-set FSC, since validation.halves is false.")
    if data.about.shots < len(WORK) or not all(data.half(k).count for k in WORK):
        return HalfSets(note="There is no half-set FSC, since the data are not separate shots.")
    shortage = _shortage(data)
    if shortage and not settings.validation.halves:
        return HalfSets(note=f"There is no half-set FSC: {shortage}.")
    most = min(settings.search.starts, 2 if has_converged(phases, 2) else BATCH)
    groups = Groups(data.team, group_count(data.team.size, model.lattice, len(WORK), settings.search.groups))
    data_here, searched_here = _on(groups, data, searched)
    tasks = {}
    for half in WORK:
        starts = Starts(most, first=START_NUMBERS * (half + 1), prior=phases.prior)
        if shots is not None and fit.flaws.beyond_scales:
            task = partial(_refitted_half_map, data_here, shots, fit, half, model, settings, starts, chosen)
        else:
            task = partial(_half_map, data_here, searched_here, half, model, settings, starts, chosen)
        tasks[f"half {half + 1}"] = task
    one, other = run_tasks(groups, tasks, store)
    spectra = spectra_of(data, model)
    fixed = spectra.of(other)
    if data.parameters.orientations is None:
        fsc = spectra.correlation(spectra.aligned(spectra.of(one), fixed), fixed)
    else:
        fsc = spectra.correlation(spectra.superposed(one, fixed), fixed)
    return HalfSets(fsc, not shortage, f"The half-set FSC does not count: {shortage}." if shortage else "")


def _shortage(data: Dataset) -> str:
    """Why half of the shots say little of what all of them can do, if that is so."""
    if data.about.shots < FEWEST_SHOTS:
        return f"{data.about.shots} shots are too few to halve, and {FEWEST_SHOTS} are needed"
    share = min(data.half(k).completeness().overall for k in WORK) / data.completeness().overall
    if share < LEAST_COMPLETENESS:
        return (
            f"the shots are too few, since a half has only {100 * share:.0f} % of their completeness, "
            f"and {100 * LEAST_COMPLETENESS:.0f} % is needed"
        )
    return ""


def _on(groups: Groups, data: Dataset, searched: Dataset) -> tuple[Dataset, Dataset]:
    if groups.count == 1:
        return data, searched
    copy = data.on(groups)
    return copy, copy if searched is data else searched.on(groups)


def _half_map(
    data: Dataset,
    searched: Dataset,
    half: int,
    model: DensityModel,
    settings: Settings,
    starts: Starts,
    chosen: Hyperparameters,
    store: Store,
) -> Density:
    search = phase_crystal if settings.is_crystal else phase
    phases = store.step("search", search, searched.half(half), model, settings, starts)
    start = Estimate(phases.density, model.b_factor)
    refined = refine(data.half(half), model, Priors(), settings.refine, start, chosen, store.child("refine"))
    return refined.estimate.density


def _refitted_half_map(
    data: Dataset,
    shots: Shots,
    fit: ShotModel,
    half: int,
    model: DensityModel,
    settings: Settings,
    starts: Starts,
    chosen: Hyperparameters,
    store: Store,
) -> Density:
    """Shots that were fitted against the whole map would agree with it. So a half fits its own afresh."""
    fit = fit.for_half(half)
    data = reduce_again(data, shots, fit.parameters, store.poll)
    data, fit = cleaned(data, shots, settings, fit, store)
    data, fit, first = phased(data, shots, model, Priors(), settings, fit, store, starts)
    refined = refine(data, model, Priors(), settings.refine, first.estimate, chosen, store.child("refine"))
    return refined.estimate.density
