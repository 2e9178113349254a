"""From shots to their classes. Every function is collective."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.base.errors import SpedenError
from speden_hpc.classes import plans
from speden_hpc.classes.asked import FEWEST_SHOTS
from speden_hpc.classes.choose import FEWEST_LEFT, MIXED, TRIED_AT_ONCE, Chooser
from speden_hpc.classes.known import from_models
from speden_hpc.classes.mixture import Mixture, Placed, fitted, next_stage, placed
from speden_hpc.classes.separation import Separation, separation_of
from speden_hpc.classes.shares import Shares, shares_at_equal_fluence
from speden_hpc.runtime.progress import Progress, log
from speden_hpc.runtime.store import Store
from speden_hpc.shots import junk
from speden_hpc.shots.ab_initio.find import first_stages, singles_of
from speden_hpc.shots.ab_initio.prepare import Search
from speden_hpc.shots.ab_initio.stage import Stage
from speden_hpc.shots.among_classes import among_classes, chances_among
from speden_hpc.shots.fitter import DRAWS

LEAST_GAIN = 3.0
"""Shots whose speckles add less to their log-likelihood are too dim to show that there are classes."""


@dataclass(frozen=True)
class Sorting:
    """The classes are in order of falling share."""

    evidences: Slab
    """(shots, classes), as in `Sorted`."""
    weights: Slab
    """The probability that the shot is no junk."""
    seen: Array
    """The classes' shares of the good shots."""
    shares: Shares
    separation: Separation
    origins: tuple[int, ...]
    """Which of the user's models each class began as."""

    @property
    def chances(self) -> Array:
        return chances_among(self.evidences, self.seen)


@dataclass(frozen=True)
class Hint:
    """What the search for one particle has left unexplained."""

    is_blend: bool
    singles: Array
    junk: Array


def sorted_shots(single: Search, wanted: int | None, of_orienting: Store, store: Store) -> Sorting | None:
    """None if they show one particle. The search for its orientations has then begun in `of_orienting`."""
    search = replace(single, depth=plans.SORTING_DEPTH, sampling=plans.SAMPLING)
    settings, is_oriented = search.settings, search.stream.shots.has_orientations
    if settings.sorting.models:
        return _every_shot(search, store.step("models", from_models, search), store)
    chooser = Chooser(search)
    if wanted is not None:
        particles = chooser.particles(None, wanted + 1, store) or [
            chooser.trial(None, 1, 0, store.child("one"))[1].mixture
        ]
    elif is_oriented:
        particles = chooser.particles(None, 1, store)
    elif (hint := store.step("hint", _hint, single, of_orienting)).is_blend:
        particles = chooser.particles(None, TRIED_AT_ONCE, store)
    elif len(hint.junk) >= FEWEST_LEFT and (
        particles := chooser.particles(hint.junk, TRIED_AT_ONCE, store, 1)
    ):
        particles.insert(0, chooser.trial(hint.singles, 1, 0, store.child("one"))[1].mixture)
    else:
        return None
    mixture = chooser.together(particles, wanted, store)
    return None if mixture is None else _every_shot(search, mixture, store)


def _hint(single: Search, of_orienting: Store, store: Store) -> Hint:
    attempt, none = first_stages(single, of_orienting), np.zeros(0, int)
    reading, problem = attempt.readings[-1], single.prepared[0]
    is_blend = reading.unexplained > MIXED and reading.gain >= LEAST_GAIN
    odds = attempt.state.junk_odds
    if is_blend or reading.gain < LEAST_GAIN or odds <= junk.prior_odds(0):
        return Hint(is_blend, none, none)
    singles = singles_of(problem, attempt, store)
    return Hint(False, singles, np.setdiff1d(problem.working.shots, singles))


def _every_shot(search: Search, mixture: Mixture, store: Store) -> Sorting:
    """Each half of the shots is sorted by intensities that are its own, beyond a low resolution."""
    stream, problem = search.stream, search.prepared[0]
    mixture = next_stage(problem, mixture, plans.sorting_plan(problem, mixture.plan))
    mixture = store.step("halves", fitted, problem, mixture, 1, "Classes, in each half")
    mixture, sample = placed(problem, mixture, mixture.plan.minibatches, store.poll)
    stage, mine = Stage(problem, mixture.plan), np.array(stream.owners.mine, int)
    fitters = [stage.fitter(state) for state in mixture.states]
    parts, left = [sample[np.isin(sample.shots, mine)]], np.setdiff1d(mine, sample.shots)
    with Progress(stream.team, "Sorting shots", stream.shots.count, len(sample.shots)) as progress:
        for frames in stream.in_step(search.source.read(left)):
            found = (
                among_classes(fitters, mixture.shares, frames, mixture.plan.radius, DRAWS) if frames else ()
            )
            parts += [Placed.of(each, fitters[each.index]) for each in found]
            progress.advance(int(stream.team.sum(len(frames or ()))))
    own = Placed.joined(parts)
    kept = _with_shots(sample, mixture.shares)
    own, sample = (replace(each, evidences=_rebased(each.evidences[:, kept])) for each in (own, sample))
    mixture = mixture.only(kept.tolist())
    shares = stream.team.on_root(
        lambda: shares_at_equal_fluence(sample, mixture.shares, search.settings.seed)
    )
    order = np.argsort(-shares.values, kind="stable")
    sample, seen = replace(sample, evidences=sample.evidences[:, order]), mixture.shares[order]
    return Sorting(
        evidences=own.evidences[:, order].astype(np.float32),
        weights=junk.chances_of(own.junk_odds),
        seen=seen,
        shares=shares[order],
        separation=separation_of(sample, seen),
        origins=tuple(kept[order].tolist()),
    )


def _with_shots(sample: Placed, shares: Array) -> Array:
    """A class that was asked for may find next to none."""
    likeliest = chances_among(sample.evidences, shares).argmax(1)
    counts = np.bincount(likeliest, sample.junk_odds < 1, len(shares))
    if counts.max() < FEWEST_SHOTS:
        raise SpedenError(
            f"no class has {FEWEST_SHOTS} shots that fit it.\nCheck --size, or give fewer classes."
        )
    if empty := np.sum(counts < FEWEST_SHOTS):
        log.warning(
            "%d of the %d classes found under %d shots, and are left out.", empty, len(counts), FEWEST_SHOTS
        )
    return np.flatnonzero(counts >= FEWEST_SHOTS)


def _rebased(evidences: Array) -> Array:
    return evidences - evidences.max(1, keepdims=True)
