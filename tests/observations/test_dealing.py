from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from speden_hpc.observations.dealing import dealt, heads
from speden_hpc.observations.observations import Subset
from tests.support.problems import observations_at


def counted(mean, count=100_000):
    rng = np.random.default_rng(0)
    data = observations_at(rng.uniform(-1, 1, (count, 3)))
    return replace(data, intensity=rng.poisson(mean, count) / data.weight)


@pytest.mark.parametrize("tosses", [1, 7, 53, 54, 400])
def test_the_heads_are_binomial(tosses):
    found = heads(np.full(200_000, float(tosses)), np.random.default_rng(1).random(200_000))
    share = np.bincount(found.astype(int), minlength=tosses + 1) / len(found)
    assert share == pytest.approx(stats.binom.pmf(np.arange(tosses + 1), tosses, 0.5), abs=0.003)


@pytest.mark.parametrize("mean", [0.2, 5, 1000])
def test_the_halves_are_independent_poisson_counts_that_add_up_to_the_whole(mean):
    data = counted(mean)
    one, other = (half.weight * half.intensity for half in (dealt(data, k, 30, 0) for k in (0, 1)))
    assert one + other == pytest.approx(data.weight * data.intensity)
    assert one == pytest.approx(np.rint(one))
    assert (one.mean(), one.var(), other.var()) == pytest.approx([mean / 2] * 3, rel=0.04)
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.01


def test_an_observation_gets_the_same_coins_wherever_it_is_held_and_none_if_it_is_held_out():
    data = replace(counted(9, 1000), subset=np.repeat(np.uint8([Subset.FIRST_HALF, Subset.TUNING]), 500))
    half, odd = dealt(data, 0, 30, 0), np.arange(1000) % 2 > 0
    assert np.array_equal(dealt(data.where(odd), 0, 30, 0).intensity, half.intensity[odd])
    assert np.array_equal(half.intensity[500:], data.intensity[500:])
    assert not np.array_equal(half.intensity, dealt(data, 0, 30, 1).intensity)
