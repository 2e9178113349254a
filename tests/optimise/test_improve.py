from dataclasses import dataclass, replace

import numpy as np
import pytest

from speden_hpc import StoppedError
from speden_hpc.optimise.improve import GROUPS, Losses, gains, improve
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.store import Saver, Store

HELD_OUT = np.random.default_rng(0).normal(3.2, 1, (GROUPS, 20))


@dataclass(frozen=True)
class Guess:
    """Of the mean of the held-out numbers."""

    mean: float
    tried: tuple[float, ...] = ()

    @property
    def losses(self):
        return Losses(((HELD_OUT - self.mean) ** 2).sum(1), np.full(GROUPS, 20.0))

    def after(self, trial, is_kept):
        return replace(trial if is_kept else self, tried=(*self.tried, trial.mean))


def step(length):
    return lambda now, store: Guess(now.mean + length)


MOVES = [step(-1), lambda now, store: None, step(1), step(0.25)]


def test_each_move_is_repeated_while_it_gains_and_no_more_often_than_allowed():
    assert improve(Guess(0.0), MOVES, 9, Store(Team())) == Guess(3.25, (-1, 1, 2, 3, 4, 3.25, 3.5))
    assert improve(Guess(0.0), MOVES, 2, Store(Team())).mean == 2.5


def test_one_that_is_stopped_after_every_move_ends_alike():
    def stop(stopping):
        raise StoppedError("")

    store, stops = Store(Team(), saver=Saver(stop, seconds=0)), 0
    while True:
        try:
            found = improve(Guess(0.0), MOVES, 9, store)
            break
        except StoppedError:
            stops += 1
    assert (stops, found) == (8, improve(Guess(0.0), MOVES, 9, Store(Team())))


@pytest.mark.parametrize(("gain", "share_kept"), [(0, 0.16), (0.02, 1)])
def test_a_small_gain_shows_through_what_both_share_and_noise_is_kept_one_time_in_six(gain, share_kept):
    rng, counts = np.random.default_rng(1), np.full(GROUPS, 20.0)

    def is_kept():
        shared = rng.exponential(50, GROUPS)
        now, trial = shared * (1 + 0.03 * rng.normal(size=(2, GROUPS)))
        return gains(Losses((1 - gain) * trial, counts), Losses(now, counts))

    assert np.mean([is_kept() for _ in range(400)]) == pytest.approx(share_kept, abs=0.05)
