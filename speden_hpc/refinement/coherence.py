"""Cross-validation, with a second search if it finds partial coherence."""

from dataclasses import replace

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.cross_validation import Choice, cross_validate
from speden_hpc.refinement.first_map import FirstMap, first_map
from speden_hpc.refinement.refine import Hyperparameters, Misfit
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings


def cross_validated(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, first: FirstMap, store: Store
) -> tuple[Dataset, FirstMap, Choice]:
    """The data as the last search saw them, what it found, and the hyperparameters. Collective."""
    guess = Hyperparameters.first(model, settings.refine)
    choice = store.step("cross-validation", cross_validate, data, model, priors, settings, first, guess)
    if not (choice.hyperparameters.coherence_width and first.may_be_searched_again):
        return data, first, choice
    # A search that takes filled minima at face value bends the particle to fill them.
    guess, again = choice.hyperparameters, store.child("coherence")
    searched = without_partial_coherence(data, model, guess, choice.tested or first.estimate)
    first = first_map(searched, model, priors, settings, again)
    choice = again.step("cross-validation", cross_validate, data, model, priors, settings, first, guess)
    return searched, first, choice


def without_partial_coherence(
    data: Dataset, model: DensityModel, chosen: Hyperparameters, found: Estimate
) -> Dataset:
    """With the incoherent part of the map `found` as background: the data as a search should see them."""
    log.info("The coherence width is about %g Shannon pixels: searching again.", chosen.coherence_width)
    misfit = Misfit(data, model, data.observations)
    estimate = misfit.on_scale(chosen.estimate(found.density, data.about.size))
    return replace(data, observations=misfit.coherent(estimate))
