"""A scale for each unmerged shot: roughly before the search, and against the map after it."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.scales import scales_against, scales_from_overlaps
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.refine import Hyperparameters, refine
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

ROUNDS = 4
ITERATIONS = 10
"""Of the density in each round. Four rounds bring the scales of bright simulated shots within 2 %."""


@dataclass(frozen=True)
class ScaleRound:
    scales: Array
    estimate: Estimate
    done: int


def with_rough_scales(data: Dataset, store: Store) -> Dataset:
    """Before there is a map, if the fluence varies. Collective."""
    if "rough scales" not in store:
        about = data.about
        scales = scales_from_overlaps(
            data.team, data.observations, about.size, about.shots, about.counts, about.friedel
        )
        store.keep("rough scales", scales)
        if scales is not None:
            log.info(
                "The fluence varies by about %.0f %%, so each shot has a fitted scale.", 100 * scales.std()
            )
    scales = store.recall("rough scales", np.ndarray)
    return data if scales is None else data.with_scales(scales)


def with_refined_scales(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, start: Estimate, store: Store
) -> tuple[Dataset, Estimate]:
    """Fit the map and the scales of unmerged shots in turn. Collective."""
    if data.merged or data.scales is None:
        return data, start
    chosen = Hyperparameters.first(model, settings.refine)
    chosen = replace(chosen, iterations=min(ITERATIONS, chosen.iterations))
    state = store.recall("scales", ScaleRound) or ScaleRound(data.scales, start, 0)
    unscaled = data.with_scales(np.ones(len(data.scales)))
    unscaled = unscaled if data.free_set.free_shots else unscaled.work
    while state.done < ROUNDS:
        work = data.with_scales(state.scales).work
        refined = refine(work, model, priors, settings.refine, state.estimate, chosen, store.child("scales"))
        sampler = model.sampler(data.team, unscaled.observations.vectors)
        intensities = refined.estimate.coherent_intensities(sampler)
        about = data.about
        scales, _ = scales_against(data.team, unscaled.observations, intensities, about.shots, about.counts)
        state = ScaleRound(scales, refined.estimate, state.done + 1)
        store.keep("scales", state)
    return data.with_scales(state.scales), state.estimate
