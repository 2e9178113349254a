"""Cross-validation of the B factor and the regularisation weight.

Each is changed in steps for as long as the tuning set gains. Where each run begins afresh, the best one also
sets the number of iterations. The step sizes were set by trial on simulated shots.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import BRIGHT
from speden_hpc.optimise.improve import Losses, gains, improve
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import for_trials
from speden_hpc.refinement.fit_fill import FillFreedom, with_best_fill
from speden_hpc.refinement.refine import Hyperparameters, Misfit, Refined, Refiner, refine
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

REGULARISATION_STEP = 6.0
B_FACTOR_STEP = 6.0
"""In Δr²."""
MOST_STEPS = 3
BLOCK = 10
"""Iterations, or half as many from a map that has converged. A run ends with the first block of them that
gains nothing. One block then takes the held-out sets into such a map."""
TAIL_SHARE = 0.02
"""On bright data every block gains. A run is in its tail once one takes less than this share off the loss."""


@dataclass(frozen=True)
class Trial:
    """One refinement against the working set."""

    hyperparameters: Hyperparameters
    work: tuple[float, ...] = ()
    """The cost per observation at each iteration."""
    free: tuple[float, ...] = ()
    """The same for the tuning set."""


@dataclass(frozen=True)
class Choice:
    hyperparameters: Hyperparameters
    tested: Estimate | None = None
    """The best trial's map, which has fitted the working set alone. None if nothing could be tried."""
    trials: tuple[Trial, ...] = ()
    best: int = 0
    is_warm: bool = False
    """Whether each trial carried on from the best one before it. The final refinement then does too."""


@dataclass(frozen=True)
class Tuning:
    """Some trials, with the iterate that predicted the tuning set best."""

    trials: tuple[Trial, ...]
    density: Density
    losses: Losses
    earlier: Losses
    """The best losses when the present block began."""
    best: int = 0

    def after(self, trial: "Tuning", is_kept: bool) -> "Tuning":
        winner = replace(trial, best=len(self.trials)) if is_kept else self
        return replace(winner, trials=self.trials + trial.trials)


def cross_validate(
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    start: Estimate,
    first: Hyperparameters,
    may_be_warm: bool,
    own_blur: FillFreedom | None,
    store: Store,
) -> Choice:
    """The search for the best hyperparameters begins at `first`. Collective.

    With `may_be_warm`, a trial may carry on from the best one before it. With weak data or a user's model,
    stopping early restrains the map, so each trial must begin afresh.

    With `own_blur`, the tuning set is blurred as it fits best. Its pixels did not help to find their shots'
    rotations, so they are the more blurred, and would otherwise favour a smooth map.
    """
    first = replace(first, iterations=settings.refine.iterations)
    if not first.iterations or not data.tuning.count or not data.free.count:
        return Choice(first)
    steps = _steps(model, priors, settings)
    runs = _Runs(data, model, priors, settings, start, first, bool(steps) and may_be_warm, own_blur)
    if "now" not in store:
        store.keep("now", runs.trial(first, None, store.child("now")))
    now = store.recall("now", Tuning)
    assert now is not None
    # After a run that was cut short, any trial would win by its further iterations.
    is_warm = may_be_warm and len(now.trials[0].free) <= first.iterations
    now = improve(now, [partial(runs.move, step, is_warm) for step in steps], MOST_STEPS, store)
    chosen = now.trials[now.best].hyperparameters
    iterations = max(
        int(np.argmin(now.trials[0 if is_warm else now.best].free)), min(BLOCK // 2, first.iterations)
    )
    tested = chosen.estimate(now.density, data.about.size)
    return Choice(replace(chosen, iterations=iterations), tested, now.trials, now.best, is_warm)


def final_refinement(
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    start: Estimate,
    choice: Choice,
    store: Store,
) -> Refined:
    """Against all of `data`. Collective."""
    chosen, warm = choice.hyperparameters, None
    if choice.is_warm and choice.tested is not None:
        chosen = replace(chosen, iterations=min(chosen.iterations, BLOCK))
        warm = choice.tested.density
    return refine(data, model, priors, settings.refine, start, chosen, store, warm)


Step = Callable[[Hyperparameters], Hyperparameters]


def _steps(model: DensityModel, priors: Priors, settings: Settings) -> list[Step]:
    """Up and down, in each hyperparameter that the user has left open."""

    def b_factor(way: int, now: Hyperparameters) -> Hyperparameters:
        return replace(now, b_factor=now.b_factor - way * B_FACTOR_STEP * model.lattice.step**2)

    def regularisation(way: int, now: Hyperparameters) -> Hyperparameters:
        return replace(now, regularisation=now.regularisation * REGULARISATION_STEP**way)

    changes = [b_factor] * (settings.model.apodisation is None and not priors.fix_b_factor)
    changes += [regularisation] * (settings.refine.regularisation is None)
    return [partial(change, way) for change in changes for way in (1, -1)]


@dataclass
class _Runs:
    """Runs candidates from one start. The samplers are built for the first that is not in the store."""

    data: Dataset
    model: DensityModel
    priors: Priors
    settings: Settings
    start: Estimate
    first: Hyperparameters
    ends_in_tail: bool
    own_blur: FillFreedom | None

    def move(self, step: Step, is_warm: bool, now: Tuning, store: Store) -> Tuning | None:
        candidate = step(now.trials[now.best].hyperparameters)
        tried = [
            (trial.hyperparameters.b_factor, trial.hyperparameters.regularisation) for trial in now.trials
        ]
        if np.isclose(tried, (candidate.b_factor, candidate.regularisation)).all(1).any():
            return None
        return self.trial(candidate, now.density if is_warm else None, store)

    def trial(self, candidate: Hyperparameters, warm: Density | None, store: Store) -> Tuning:
        start, held = self._refiner.starting_from(self.start.density, candidate), self._held
        seen = start if self.own_blur is None else with_best_fill(held, start, self.own_blur)
        incoherent, likelihood = seen.incoherent_intensities(held.sampler), held.likelihood_of(seen)
        scale = held.team.sum(abs(seen.density).sum()) / (held.team.sum(abs(start.density).sum()) or 1)
        none, block = Losses.unjudged(), BLOCK if warm is None else BLOCK // 2
        now = store.recall("so far", Tuning) or Tuning((Trial(candidate),), start.density, none, none)

        def watch(density: Density, cost: float) -> bool:
            nonlocal now
            coherent = scale**2 * replace(start, density=density).coherent_intensities(held.sampler)
            losses, before = held.losses(coherent + incoherent, likelihood), now.trials[0]
            trial = Trial(
                candidate, (*before.work, cost / self._refiner.misfit.count), (*before.free, losses.mean)
            )
            now = replace(now, trials=(trial,))
            if losses.mean <= min(trial.free):
                now = replace(now, density=density, losses=losses)
            ends = False
            if len(before.free) % block == 0:
                is_in_tail = now.losses.mean > (1 - TAIL_SHARE) * now.earlier.mean > 0
                ends = not gains(now.losses, now.earlier) or (self.ends_in_tail and is_in_tail)
                now = replace(now, earlier=now.losses)
            store.keep("so far", now)
            return ends

        title = (
            f"Cross-validation (B {self.model.lattice.b_factor - candidate.b_factor:.3g}, regularisation "
            f"{candidate.regularisation:.2g})"
        )
        warm = None if warm is None else self._refiner.starting_from(warm, candidate).density
        self._refiner.refine(start, candidate, title, store, watch, warm)
        return now

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(for_trials(self.data.work), self.model, self.priors, self.settings.refine)

    @cached_property
    def _held(self) -> Misfit:
        scatter = 1.0
        if not self.data.about.counts:
            start = self._refiner.starting_from(self.start.density, self.first)
            scatter = self._refiner.misfit.scatter(self._refiner.misfit.term(start), start.density) or 1.0
        return bright_weighted_down(self.data, self.model, scatter)


def bright_weighted_down(data: Dataset, model: DensityModel, scatter: float = 1.0) -> Misfit:
    """The tuning set, whose bright shells alone would otherwise judge every trial. Collective."""
    tuning = data.tuning.observations
    photons = tuning.weight * data.profile.falling(tuning.radii) / scatter
    weight = (tuning.weight / (1 + photons / BRIGHT)).astype(model.dtype)
    return Misfit(data, model, replace(tuning, weight=weight))
