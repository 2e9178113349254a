"""Cross-validation, after a second search if the data have a floor or a blur."""

from dataclasses import dataclass

from speden_hpc.method.first_map import FirstMap, first_map
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.shapes import suggested_shapes
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.cross_validation import Choice, cross_validate
from speden_hpc.refinement.errors import with_estimated_errors
from speden_hpc.refinement.find_fill import fitted_fill, proven_fill
from speden_hpc.refinement.fit_fill import without_fill
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import ranked, ties_with
from speden_hpc.refinement.refine import Hyperparameters
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings


@dataclass(frozen=True)
class Tuned:
    data: Dataset
    """With the errors by which they are refined."""
    searched: Dataset | None
    """As a second search saw them."""
    first: FirstMap
    choice: Choice


def cross_validated(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, first: FirstMap, store: Store
) -> Tuned:
    """Whether to search again is settled first and once, whatever `refine.iterations` is. Collective."""
    judge, searched = Judge(data, model, settings), None
    filled = store.step("fill", _fill, judge, data, model, priors, settings, first)
    if filled is not None and first.may_be_searched_again:
        # A search that takes filled minima at face value bends the particle to fill them.
        log.info("The minima are filled: searching again, over a floor and with a blur.")
        again, searched = store.child("filled"), without_fill(data, model, filled)
        starts = Starts(settings.search.starts, unfilled=searched)
        second = first_map(data, model, priors, settings, again, starts)
        if not again.step("is worse", _is_worse, judge, second, first):
            first = second
        if filled.fill is not None:
            filled = again.step("fill", fitted_fill, judge, first.estimate.density)
    guess = Hyperparameters.first(model, settings.refine)
    if filled is not None:
        guess = guess.with_fill_of(filled, data.about.size)
    if guess.fill is not None:
        data = with_estimated_errors(data)
    choice = store.step(
        "cross-validation",
        cross_validate,
        data,
        model,
        priors,
        settings,
        first.estimate,
        guess,
        first.is_easy,
    )
    return Tuned(data, searched, first, choice)


def _fill(
    judge: Judge,
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    first: FirstMap,
    store: Store,
) -> Estimate | None:
    """A map with the floor and the blur; None if the intensities are |F|² alone."""
    density, refine, filled = first.estimate.density, settings.refine, None
    if refine.floor:
        filled = fitted_fill(judge, density, store)
    elif judge.freedom.is_open and refine.iterations and not priors.fix_b_factor and data.free.count:
        filled = proven_fill(judge, density, store)
    if filled is None:
        return judge.start(density) if refine.coherence_width else None
    if model.kind != "positive" or not first.may_be_searched_again:
        return filled
    # A map that has bent to fill the minima understates the floor, so the suggested bodies may offer theirs.
    densities = [filled.density, *suggested_shapes(data.work, model)]
    candidates = [store.step(f"judged {k}", judge.candidate, each) for k, each in enumerate(densities)]
    best = (ranked(candidates) or [0])[0]
    return fitted_fill(judge, candidates[best].estimate.density, store) if best else filled


def _is_worse(judge: Judge, second: FirstMap, first: FirstMap, store: Store) -> bool:
    is_worse = not ties_with(*(judge.candidate(each.estimate.density, store) for each in (second, first)))
    if is_worse:
        log.info("The first search predicts the free set better, so its map is kept.")
    return is_worse
