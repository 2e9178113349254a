"""The one rule for every change: it is kept if its paired gain on the tuning set beats its standard error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.store import Store

GROUPS = 256
"""The tuning set is dealt into so many, by patch or by shot, and their losses are kept."""


@dataclass(frozen=True)
class Losses:
    """On the tuning set, by group."""

    sums: Array
    """Of the negative log-likelihood; NaN for a fit that failed."""
    counts: Array
    """Of the observations."""

    @classmethod
    def summed(cls, team: Team, sums_and_counts: Array) -> "Losses":
        """From the first rank, since nodes that round differently must still choose alike. Collective."""
        return cls(*team.broadcast(team.sum_array(sums_and_counts)))

    @classmethod
    def unjudged(cls) -> "Losses":
        return cls(np.zeros(GROUPS), np.zeros(GROUPS))

    @property
    def mean(self) -> float:
        return float(self.sums.sum() / max(self.counts.sum(), 1))


@dataclass(frozen=True)
class Shortfall:
    """By how much one fit predicts the tuning set worse than another, as a share of the loss."""

    value: float
    error: float


def shortfall(losses: Losses, other: Losses) -> Shortfall:
    """From paired differences between the groups, so that what neither explains cancels."""
    used = other.counts > 0
    shares = other.counts[used] / other.counts.sum()
    unit = min(losses.sums.sum(), other.sums.sum()) * shares + np.finfo(float).tiny
    # The errors within a group go together, so each has a heavy tail and none can decide alone.
    differences = 2 * np.log((unit + losses.sums[used]) / (unit + other.sums[used]))
    value = float(shares @ differences)
    groups = len(shares)
    variance = np.sum((shares * (differences - value)) ** 2) * groups / max(groups - 1, 1)
    return Shortfall(value, math.sqrt(variance))


def gains(trial: Losses, now: Losses) -> bool:
    """Where nothing is held out to judge it, a change is kept."""
    if not now.counts.any():
        return True
    gain = shortfall(now, trial)
    return gain.value > gain.error


class State(Protocol):
    """A dataclass that a store can keep."""

    @property
    def losses(self) -> Losses: ...

    def after(self, trial: Any, is_kept: bool) -> Any:
        """The one of the two that goes on, with a note of the trial."""


T = TypeVar("T", bound=State)
Move = Callable[[T, Store], T | None]
"""Gives None if it has nothing to try."""


def improve(now: T, moves: Sequence[Move[T]], most: int, store: Store) -> T:
    """Make each move in turn, again and again while it `gains`, but at most so often. Collective."""
    now = store.recall("now", type(now)) or now
    index, made = store.recall("turn", list) or (0, 0)
    while index < len(moves):
        trial = moves[index](now, store.child("trial")) if made < most else None
        is_kept = trial is not None and gains(trial.losses, now.losses)
        if trial is not None:
            now = now.after(trial, is_kept)
        index, made = (index, made + 1) if is_kept else (index + 1, 0)
        store.forget("trial")
        store.keep("now", now)
        store.keep("turn", [index, made])
        store.mark()
    return now
