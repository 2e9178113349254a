"""Cross-validation of the B factor and the regularisation weight.

Each is changed in steps until the fit to the free set stops improving. Where each run begins
afresh, the best one also sets the number of iterations. The step sizes and the least gains were set
by trial on simulated shots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import FREE
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.errors import BRIGHT
from speden_hpc.refinement.refine import Hyperparameters, Misfit, Refined, Refiner, refine
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

REGULARISATION_STEP = 6.0
B_FACTOR_STEP = 6.0
"""In Δr²."""
MOST_STEPS = 3
PATIENCE, WARM_PATIENCE = 12, 6
"""Iterations without a gain on the free set that end a run: from the first map, and from the best run's."""
PACE_OVER = 3
"""The iterations over which a run's pace is measured."""
FINAL_ITERATIONS = 10
"""They take the free set into the best run's map."""
LEAST_GAIN = 1e-3
"""As a share of the free set's cost."""
TAIL_SHARE = 0.02
"""A first run that warm trials carry on may end once its last iterations add less than this to its gains,
and take less than this off the cost."""
FEWEST_ITERATIONS = 5
"""Even a start that cannot be bettered gets so many, to take in the free set."""

Move = Callable[[Hyperparameters, int], Hyperparameters]
"""One step up (+1) or down (−1) in one hyperparameter."""


@dataclass(frozen=True)
class Trial:
    """One refinement against the working set."""

    hyperparameters: Hyperparameters
    work: tuple[float, ...] = ()
    """The cost per observation at each iteration."""
    free: tuple[float, ...] = ()
    density: Density | None = None
    """The iterate that predicted the free set best. It is dropped once another trial is better."""


@dataclass(frozen=True)
class Choice:
    hyperparameters: Hyperparameters
    tested: Estimate | None = None
    """The best trial's map, which never saw the free set. None if nothing could be tried."""
    trials: tuple[Trial, ...] = ()
    best: int = 0
    is_warm: bool = False
    """Whether each trial carried on from the best one before it. The final refinement then does too."""


def cross_validate(
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    start: Estimate,
    first: Hyperparameters,
    may_be_warm: bool,
    store: Store,
) -> Choice:
    """The search for the best hyperparameters begins at `first`. Collective.

    With `may_be_warm`, a trial may carry on from the best one before it. With weak data or a user's model,
    stopping early restrains the map, so each trial must begin afresh.
    """
    first = replace(first, iterations=settings.refine.iterations)
    if not first.iterations or not data.team.any((data.observations.subset == FREE).any()):
        return Choice(first)
    moves = _moves(model, priors, settings)
    runs = _Runs(data, model, priors, settings, start, first, bool(moves) and may_be_warm)
    trials = [runs.run(0, first, None, store)]
    # After a run that was cut short, any trial would win by its further iterations. One that was in its
    # tail lends the next trial at most 2 %.
    runs.is_warm = may_be_warm and (has_stalled(trials[0], PATIENCE) or runs.hands_over(trials[0]))
    best = 0
    for move in moves:
        origin = best
        for way in (1, -1):
            for _ in range(MOST_STEPS):
                candidate = move(trials[best].hyperparameters, way)
                if candidate == trials[best].hyperparameters:
                    break
                trials.append(runs.run(len(trials), candidate, trials[best], store))
                latest = len(trials) - 1
                improves = min(trials[latest].free) < (1 - LEAST_GAIN) * min(trials[best].free)
                runs.drop_density(trials, best if improves else latest, store)
                if not improves:
                    break
                best = latest
            if best != origin:
                break
    return _choice(trials, best, data.about.size, runs.is_warm)


def has_stalled(trial: Trial, patience: int) -> bool:
    free = trial.free
    return len(free) > patience and min(free[-patience:]) > (1 - LEAST_GAIN) * min(free[:-patience])


def is_in_its_tail(trial: Trial) -> bool:
    """Whether its last iterations gained little of all that it has, and little of the cost."""
    free = np.log(np.minimum.accumulate(trial.free))
    if len(free) <= PATIENCE:
        return False
    return bool(free[-1 - PATIENCE] - free[-1] < TAIL_SHARE * min(free[0] - free[-1], 1))


def is_hopeless(trial: Trial, best: Trial, patience: int) -> bool:
    """Whether, at its present pace, it would not reach the best run in as many iterations again."""
    free = np.minimum.accumulate(trial.free)
    if len(free) <= patience:
        return False
    pace = (free[-1 - PACE_OVER] - free[-1]) / PACE_OVER
    return bool(free[-1] - pace * len(free) > min(best.free))


def _choice(trials: Sequence[Trial], best: int, size: float, is_warm: bool) -> Choice:
    chosen, density = trials[best].hyperparameters, trials[best].density
    iterations = int(np.argmin(trials[0 if is_warm else best].free))
    iterations = max(iterations, min(FEWEST_ITERATIONS, chosen.iterations))
    tested = None if density is None else chosen.estimate(density, size)
    curves = tuple(replace(trial, density=None) for trial in trials)
    return Choice(replace(chosen, iterations=iterations), tested, curves, best, is_warm)


def final_refinement(
    data: Dataset,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    start: Estimate,
    choice: Choice,
    store: Store,
) -> Refined:
    """Against all the data, the free set included. Collective."""
    chosen, warm = choice.hyperparameters, None
    if choice.is_warm and choice.tested is not None:
        chosen = replace(chosen, iterations=min(chosen.iterations, FINAL_ITERATIONS))
        warm = choice.tested.density
    return refine(data, model, priors, settings.refine, start, chosen, store, warm)


def _moves(model: DensityModel, priors: Priors, settings: Settings) -> list[Move]:
    """A move for each hyperparameter that the user has left open."""

    def b_factor(now: Hyperparameters, way: int) -> Hyperparameters:
        return replace(now, b_factor=now.b_factor - way * B_FACTOR_STEP * model.lattice.step**2)

    def regularisation(now: Hyperparameters, way: int) -> Hyperparameters:
        return replace(now, regularisation=now.regularisation * REGULARISATION_STEP**way)

    moves: list[Move] = []
    if settings.model.apodisation is None and not priors.fix_b_factor:
        moves.append(b_factor)
    if settings.refine.regularisation is None:
        moves.append(regularisation)
    return moves


@dataclass
class _Runs:
    """Runs candidates from one start. The samplers are built for the first that is not in the store."""

    data: Dataset
    model: DensityModel
    priors: Priors
    settings: Settings
    start: Estimate
    first: Hyperparameters
    warm_trials_follow: bool
    is_warm: bool = False

    def hands_over(self, first: Trial) -> bool:
        return self.warm_trials_follow and is_in_its_tail(first)

    def run(self, number: int, candidate: Hyperparameters, best: Trial | None, store: Store) -> Trial:
        """Each next candidate depends on the last result, so they run in turn on all the ranks."""
        return store.step(f"trial {number}", self.trial, candidate, best)

    def drop_density(self, trials: list[Trial], index: int, store: Store) -> None:
        trials[index] = replace(trials[index], density=None)
        store.keep(f"trial {index}", trials[index])

    def trial(self, candidate: Hyperparameters, best: Trial | None, store: Store) -> Trial:
        start = self._refiner.starting_from(self.start.density, candidate)
        free_term = self._free.term(start)
        trial = store.recall("so far", Trial) or Trial(candidate)
        warm = None
        if self.is_warm and best is not None and best.density is not None:
            warm = self._refiner.starting_from(best.density, candidate).density

        def watch(density: Density, cost: float) -> bool:
            nonlocal trial
            free = (*trial.free, self.data.team.sum(free_term.evaluate(density, None)) / self._free.count)
            work = (*trial.work, cost / self._refiner.misfit.count)
            trial = Trial(candidate, work, free, density if free[-1] <= min(free) else trial.density)
            store.keep("so far", trial)
            patience = PATIENCE if warm is None else WARM_PATIENCE
            if has_stalled(trial, patience):
                return True
            return self.hands_over(trial) if best is None else is_hopeless(trial, best, patience)

        title = (
            f"Cross-validation (B {self.model.lattice.b_factor - candidate.b_factor:.3g}, regularisation "
            f"{candidate.regularisation:.2g})"
        )
        self._refiner.refine(start, candidate, title, store, watch, warm)
        return trial

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(self.data.work, self.model, self.priors, self.settings.refine)

    @cached_property
    def _free(self) -> Misfit:
        """The free set with its bright shells weighted down, or those alone would judge every trial."""
        scatter = 1.0
        if not self.data.about.counts:
            start = self._refiner.starting_from(self.start.density, self.first)
            scatter = self._refiner.misfit.scatter(self._refiner.misfit.term(start), start.density) or 1.0
        free = self.data.free.observations
        photons = free.weight * self.data.profile.falling(free.radii) / scatter
        weight = (free.weight / (1 + photons / BRIGHT)).astype(self.model.dtype)
        return Misfit(self.data, self.model, replace(free, weight=weight))
