"""Two maps, each phased from nothing and refined against its own half of the shots, and their FSC."""

from dataclasses import dataclass, replace
from functools import partial

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.first_map import search_for
from speden_hpc.method.macrocycles import ShotModel, cleaned, phased
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import WORK
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.phasing.batches import BATCH, Starts, group_count
from speden_hpc.phasing.multistart import has_converged, spectra_of
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.reduce import reduce_again
from speden_hpc.refinement.errors import with_estimated_errors
from speden_hpc.refinement.refine import Hyperparameters, refine
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings
from speden_hpc.validation.half_fsc import fsc_by_direction, without_mask_effect
from speden_hpc.validation.solved import Solved

FEWEST_SHOTS = 20
LEAST_COMPLETENESS = 0.9
"""Of each half, as a share of the whole's. With less, a half is a much harder problem than the whole."""
MOST_ITERATIONS = 20
MOST_CYCLES = 1
"""A half map only has to show what the halves share, which the first steps of each fit settle."""
PAIR_AGREEMENT = 0.85
"""Two starts that agree so well have found the particle. Stuck ones share only its outline."""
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
    corrected: Array | None = None
    """`fsc` without the effect of the mask."""
    by_direction: Array | None = None
    """(cones, shells)."""
    maps: tuple[Density, ...] = ()
    """In the frame of the final map."""


def half_sets(solved: Solved, settings: Settings, store: Store) -> HalfSets:
    """Collective."""
    data, phases = solved.data, solved.first.phases
    if phases is None:
        return HalfSets(note="There is no half-set FSC, since no search was made.")
    if settings.validation.halves is False:
        return HalfSets(note="There is no half-set FSC, since validation.halves is false.")
    if data.about.shots < len(WORK) or not all(data.half(k).count for k in WORK):
        return HalfSets(note="There is no half-set FSC, since the data are not separate shots.")
    shortage = _shortage(data)
    if shortage and not settings.validation.halves:
        return HalfSets(note=f"There is no half-set FSC: {shortage}.")
    log.info("Solving each half of the shots on its own, to test the map.")
    maps = _half_maps(solved, phases, settings, store)
    spectra, lattice = spectra_of(data, solved.model), solved.model.lattice

    def laid_on(density: Density, fixed: Array) -> Array:
        if data.parameters.orientations is None:
            return spectra.aligned(spectra.of(density), fixed)
        return spectra.superposed(density, fixed)

    whole = spectra.of(solved.final.estimate.density)
    one = laid_on(maps[0], whole)
    other = laid_on(maps[1], one)
    return HalfSets(
        fsc=spectra.correlation(one, other),
        counts=not shortage,
        note=f"The half-set FSC does not count: {shortage}." if shortage else "",
        corrected=without_mask_effect(spectra, lattice, one, other, settings.seed),
        by_direction=fsc_by_direction(spectra, one, other),
        maps=(spectra.density(one), spectra.density(other)),
    )


def _half_maps(solved: Solved, phases: Phases, settings: Settings, store: Store) -> list[Density]:
    model, shots, fit, chosen = solved.model, solved.shots, solved.fit, solved.choice.hyperparameters
    # Where all the data were easy, a half that fails has been unlucky.
    was_easy = has_converged(phases, 1)
    most = min(settings.search.starts, 2 * BATCH if was_easy else BATCH)
    chosen = replace(chosen, iterations=min(chosen.iterations, MOST_ITERATIONS))
    team = solved.data.team
    groups = Groups(team, group_count(team.size, model.lattice, len(WORK), settings.search.groups))
    data, searched = _on(groups, solved.data), solved.searched and _on(groups, solved.searched)
    tasks = {}
    for half in WORK:
        starts = Starts(most, START_NUMBERS * (half + 1), phases.prior, PAIR_AGREEMENT, may_be_quick=was_easy)
        if shots is not None and fit.flaws.beyond_scales:
            task = partial(_refitted_half_map, data, shots, fit, half, model, settings, starts, chosen)
        else:
            task = partial(_half_map, data, searched, half, model, settings, starts, chosen)
        tasks[f"half {half + 1}"] = task
    return run_tasks(groups, tasks, store)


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


def _on(groups: Groups, data: Dataset) -> Dataset:
    return data if groups.count == 1 else data.on(groups)


def _half_map(
    data: Dataset,
    searched: Dataset | None,
    half: int,
    model: DensityModel,
    settings: Settings,
    starts: Starts,
    chosen: Hyperparameters,
    store: Store,
) -> Density:
    starts = replace(starts, unfilled=searched and searched.half(half))
    phases = store.step("search", search_for(settings), data.half_and_free(half), model, settings, starts)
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
    settings = _with_cycles(settings, MOST_CYCLES)
    data, fit = cleaned(data, shots, settings, fit, store)
    data, fit, first = phased(data, shots, model, Priors(), settings, fit, store, starts)
    data = data if chosen.fill is None else with_estimated_errors(data)
    refined = refine(data, model, Priors(), settings.refine, first.estimate, chosen, store.child("refine"))
    return refined.estimate.density


def _with_cycles(settings: Settings, most: int) -> Settings:
    shots = settings.shots.model_copy(update={"cycles": min(settings.shots.cycles, most)})
    return settings.model_copy(update={"shots": shots})
