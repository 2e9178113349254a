"""The map from which refinement begins: the search's, or one made from a user's model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import with_plain_phase
from speden_hpc.model.values import nearest_allowed
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.crystal import phase_crystal
from speden_hpc.phasing.multistart import has_converged, phase, spectra_of
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.refine import Hyperparameters, Misfit, Refiner
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings


@dataclass(frozen=True)
class FirstMap:
    estimate: Estimate
    phases: Phases | None = None
    """None if no search was made."""

    @property
    def may_be_searched_again(self) -> bool:
        """On better data. Annealing is too dear for that, and its map is only refined further."""
        return self.phases is not None and self.phases.prior != "annealed"

    @property
    def is_easy(self) -> bool:
        """Whether single starts agree so well that averaging adds nothing."""
        return self.phases is not None and has_converged(self.phases, 1)


@dataclass(frozen=True)
class BestIterate:
    density: Density
    misfit: float


def first_map(
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    store: Store,
    starts: Starts | None = None,
) -> FirstMap:
    """Only the working set is fitted. Collective."""
    if priors.start is not None or not settings.search.starts:
        density = store.step("start", unrestrained, data, model, priors, settings)
        return FirstMap(Estimate(density, model.b_factor))
    phases = searched_phases(data, model, settings, store, starts)
    density = with_plain_phase(data.team, model.kind, phases.density)
    if priors.frame is not None:
        spectra = spectra_of(data, model)
        aligned = spectra.aligned(spectra.of(density), spectra.of(priors.frame))
        density = nearest_allowed(model.kind, spectra.density(aligned))
    return FirstMap(Estimate(density, model.b_factor), phases)


def searched_phases(
    data: Dataset, model: DensityModel, settings: Settings, store: Store, starts: Starts | None = None
) -> Phases:
    """Made once for each `store`. Collective."""
    starts = starts or Starts(settings.search.starts)
    return store.step("search", search_for(settings), data, model, settings, starts)


def search_for(settings: Settings) -> Callable[..., Phases]:
    return phase_crystal if settings.is_crystal else phase


def unrestrained(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, store: Store
) -> Density:
    """A user's start, refined with no regularisation for as long as that helps the free set.

    Regularisation pulls toward the smoothed first map, which would keep a missing part empty.
    """
    start = _from_nothing(data, model) if priors.start is None else priors.start
    first = Hyperparameters.first(model, settings.refine)
    if not first.regularisation or not first.iterations:
        return start
    free = Misfit(data.free, model)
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
