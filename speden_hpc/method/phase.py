"""The map from which refinement begins: the search's, or one made from a user's model."""

import math
from dataclasses import dataclass, replace
from typing import Any

from speden_hpc.method.fit_shots import fit_shots
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import with_plain_phase
from speden_hpc.model.values import nearest_allowed
from speden_hpc.phasing import multistart
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.crystal import phase_crystal
from speden_hpc.phasing.multistart import has_converged, spectra_of
from speden_hpc.priors.priors import Priors
from speden_hpc.reconstruction import Cycle, Merged, Phased
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.refine import Hyperparameters, Misfit, Refiner
from speden_hpc.runtime.store import Store
from speden_hpc.scans.start import followed, named_twin
from speden_hpc.settings.run import Settings
from speden_hpc.shots.unknowns import SIZE

SPOILT = 0.1
"""Where fitting the shots takes this share off the loss, even starts that agreed had fitted the flaw."""


@dataclass(frozen=True)
class BestIterate:
    density: Density
    misfit: float


def phase(
    now: Merged, model: DensityModel, priors: Priors, store: Store, starts: Starts | None = None
) -> Phased:
    """Only the working set is fitted. Collective."""
    data, settings, phases = now.data, now.settings, None
    if priors.start is not None or not settings.search.starts:
        density = store.step("start", unrestrained, data, model, priors, settings)
    else:
        phases = searched_phases(now, model, store, starts)
        density = with_plain_phase(data.team, model.kind, phases.density)
        if priors.earlier is not None:
            density = store.step("followed", followed, data, model, settings, density, priors.earlier)
        if priors.frame is not None:
            spectra = spectra_of(data, model)
            aligned = spectra.aligned(spectra.of(density), spectra.of(priors.frame))
            density = nearest_allowed(model.kind, spectra.density(aligned))
    found: dict[str, Any] = {
        "model": model,
        "priors": priors,
        "estimate": Estimate(density, model.b_factor),
        "phases": phases,
    }
    return Phased(**vars(now) | found)


def phase_again(now: Phased, store: Store) -> Phased:
    """If the cycles against the map have mended shots that the search struggled with. Collective."""
    if not store.remember("is due", lambda: "search" in store or (now.inherited is None and _is_mended(now))):
        return now
    first = now.phases
    if first is None or _is_spoilt(now) or not has_converged(first, int(first.kept.sum())):
        return fit_shots(phase(now, now.model, now.priors, store), store)
    # The body was found, and only its detail was unsure. So the contest stands, and the shots do.
    now = phase(now, now.model, now.priors, store, Starts(now.settings.search.starts, prior=first.prior))
    assert now.phases is not None
    return replace(now, phases=replace(now.phases, rivals=first.rivals, alternative=first.alternative))


def _is_mended(now: Phased) -> bool:
    if len(_kept_cycles(now)) < 2 or not now.fit.flaws.beyond_scales or now.phases is None:
        return False
    return may_search_again(now.phases) and (_is_spoilt(now) or not has_converged(now.phases, 1))


def _is_spoilt(now: Phased) -> bool:
    cycles = _kept_cycles(now)
    return bool(cycles) and cycles[-1].free_deviance < (1 - SPOILT) * cycles[0].free_deviance


def _kept_cycles(now: Phased) -> list[Cycle]:
    return [cycle for cycle in now.fit.cycles if cycle.against_map and cycle.kept]


def may_search_again(phases: Phases | None) -> bool:
    """On better data. Annealing is too dear for that, and its map is only refined further."""
    return phases is not None and phases.prior != "annealed"


def searched_phases(now: Merged, model: DensityModel, store: Store, starts: Starts | None = None) -> Phases:
    """Made once for each `store`. Collective."""
    own = Starts(now.settings.search.starts, sizes_differ=now.fit.flaws.fits(SIZE))
    starts = starts or (now.inherited.starts if now.inherited else own)
    return store.step("search", _search, now.data, model, now.settings, starts)


def _search(data: Dataset, model: DensityModel, settings: Settings, starts: Starts, store: Store) -> Phases:
    search = phase_crystal if settings.is_crystal else multistart.phase
    phases = search(data, model, settings, starts, store)
    if not settings.bragg:
        return phases
    return replace(phases, density=named_twin(data, model, phases.density, settings.crystal.twin))


def unrestrained(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, store: Store
) -> Density:
    """A user's start, refined with no regularisation for as long as that helps the tuning set.

    Regularisation pulls toward the smoothed first map, which would keep a missing part empty.
    """
    start = _from_nothing(data, model) if priors.start is None else priors.start
    first = Hyperparameters.first(model, settings.refine)
    if not first.regularisation or not first.iterations:
        return start
    free = Misfit(data.tuning, model)
    free_term = free.term(Estimate(start, first.b_factor)) if free.count else None
    best = store.recall("best", BestIterate) or BestIterate(start, math.inf)

    def watch(density: Density, cost: float) -> bool:
        nonlocal best
        misfit = cost if free_term is None else data.team.sum(free_term.evaluate(density, None))
        if misfit < best.misfit:
            best = BestIterate(density, misfit)
            store.keep("best", best)
        return False

    refiner = Refiner(data.work, model, priors, settings.refine)
    free_hand = replace(first, regularisation=0.0)
    refiner.refine(refiner.starting_from(start, first), free_hand, "Refining the start", store, watch)
    return best.density


def _from_nothing(data: Dataset, model: DensityModel) -> Density:
    """An empty box. The Poisson cost has no slope there, so for it the amplitudes take the first step."""
    if data.likelihood == "amplitude":
        return model.zeros(data.team)
    misfit = Misfit(data.work, model)
    observations, sampler = misfit.observations, misfit.sampler
    step = sampler.spread(
        observations.weight * observations.amplitude * sampler.envelope(model.b_factor) + 0j
    )
    return misfit.on_scale(Estimate(nearest_allowed(model.kind, step), model.b_factor)).density
