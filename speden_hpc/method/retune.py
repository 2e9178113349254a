"""The floor and the blur, a second search if there are any, and the hyperparameters of the refinement."""

from dataclasses import replace

from speden_hpc.method.phase import may_search_again, phase
from speden_hpc.model.estimate import Estimate
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.multistart import has_converged
from speden_hpc.phasing.shapes import suggested_shapes
from speden_hpc.reconstruction import Phased, Solved
from speden_hpc.reduction.for_search import for_trials
from speden_hpc.refinement.cross_validation import Choice, cross_validate, final_refinement
from speden_hpc.refinement.errors import with_estimated_errors
from speden_hpc.refinement.find_fill import fitted_fill, proven_fill
from speden_hpc.refinement.fit_fill import FillFreedom, without_fill
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import ranked, ties_with
from speden_hpc.refinement.refine import Hyperparameters
from speden_hpc.refinement.stray_light import with_stray_light
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store


def retune(now: Phased, store: Store) -> tuple[Phased, Choice]:
    """Whether to search again is settled first and once, whatever `refine.iterations` is. Collective."""
    if now.inherited is None:
        now, guess = with_fill(now, store)
    else:
        guess = now.inherited.hyperparameters
    if guess.fill is not None:
        now = replace(now, data=with_estimated_errors(now.data))
    if now.inherited is not None:
        return now, Choice(guess)
    return now, cross_validated(now, guess, store)


def cross_validated(now: Phased, guess: Hyperparameters, store: Store) -> Choice:
    """Collective."""
    is_easy = now.phases is not None and has_converged(now.phases, 1)
    arguments = now.data, now.model, now.priors, now.settings, now.estimate
    own_blur = now.orientations and FillFreedom.of(now.data, now.model, now.settings)
    return store.step("cross-validation", cross_validate, *arguments, guess, is_easy, own_blur)


def refined(now: Phased, choice: Choice, store: Store) -> Solved:
    """The whole is fitted to all its data, the held-out sets included. Collective."""
    data = now.data if now.inherited is None else for_trials(now.data.work)
    arguments = data, now.model, now.priors, now.settings, now.estimate
    return Solved(**vars(now), choice=choice, final=store.step("final", final_refinement, *arguments, choice))


def with_fill(now: Phased, store: Store) -> tuple[Phased, Hyperparameters]:
    model, settings = now.model, now.settings
    now = replace(now, data=with_stray_light(now.data, model, now.priors, settings, now.estimate, store))
    judge, guess = Judge(now.data, model, settings), Hyperparameters.first(model, settings.refine)
    filled = store.step("fill", _fill, judge, now)
    if filled is None and now.orientations is not None and judge.freedom.growing_blur:
        # Shots are merged at draws of their rotations. That blur is too slight to have bent the search.
        blurred = store.step("blur", fitted_fill, judge, now.estimate.density)
        return now, guess.with_fill_of(blurred, now.data.about.size)
    if filled is None:
        return now, guess
    # Found orientations always leave some blur. If the starts have agreed through it, it has bent nothing.
    is_sure = now.orientations is not None and now.phases is not None and has_converged(now.phases, 1)
    if may_search_again(now.phases) and not is_sure:
        # A search that takes filled minima at face value bends the particle to fill them.
        log.info("The minima are filled: searching again, over a floor and with a blur.")
        again, searched = store.child("filled"), without_fill(now.data, model, filled)
        second = phase(now, model, now.priors, again, Starts(settings.search.starts, unfilled=searched))
        now = replace(
            now if again.step("is worse", _is_worse, judge, second, now) else second, searched=searched
        )
        if filled.fill is not None:
            filled = again.step("fill", fitted_fill, judge, now.estimate.density)
    return now, guess.with_fill_of(filled, now.data.about.size)


def _fill(judge: Judge, now: Phased, store: Store) -> Estimate | None:
    """A map with the floor and the blur; None if the intensities are |F|² alone."""
    density, refine, filled = now.estimate.density, now.settings.refine, None
    if refine.floor:
        filled = fitted_fill(judge, density, store)
    elif (
        judge.freedom.is_open and refine.iterations and not now.priors.fix_b_factor and now.data.tuning.count
    ):
        filled = proven_fill(judge, density, store)
    if filled is None:
        return judge.start(density) if refine.coherence_width else None
    if now.model.kind != "positive" or not may_search_again(now.phases):
        return filled
    # A map that has bent to fill the minima understates the floor, so the suggested bodies may offer theirs.
    densities = [filled.density, *suggested_shapes(now.data.work, now.model)]
    candidates = [store.step(f"judged {k}", judge.candidate, each) for k, each in enumerate(densities)]
    best = (ranked(candidates) or [0])[0]
    return fitted_fill(judge, candidates[best].estimate.density, store) if best else filled


def _is_worse(judge: Judge, second: Phased, first: Phased, store: Store) -> bool:
    is_worse = not ties_with(*(judge.candidate(each.estimate.density, store) for each in (second, first)))
    if is_worse:
        log.info("The first search predicts the tuning set better, so its map is kept.")
    return is_worse
