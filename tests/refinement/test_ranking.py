"""The rule between candidates."""

from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.optimise.improve import Losses, shortfall
from speden_hpc.parallel.team import Team
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import Candidate, challenges, ranked, ties_with
from speden_hpc.runtime.store import Store
from tests.support import volumes

SHARED = np.random.default_rng(0).exponential(50, 40)
"""What no candidate explains. It differs far more between the patches than the candidates do."""


def candidate(radius, worse=0.0, cost=1.0, seed=0):
    sums = SHARED * (1 + worse + 0.03 * np.random.default_rng(seed).normal(size=40))
    return Candidate(None, Losses(sums, np.full(40, 20.0)), cost, radius)


@pytest.mark.mpi
@pytest.mark.parametrize("are_counts", [True, False])
def test_under_a_floor_the_right_body_beats_those_that_are_too_small(team, are_counts):
    volume = volumes.counted(volumes.intensity(volumes.VIRUS, 0.02, floors=5))
    data, model, settings = volumes.volume_problem(team, volume if are_counts else volume * 0.37)
    judge = Judge(data, model, settings)
    balls = [volumes.on_lattice(team, model, [((0, 0, 0), radius, 1)]) for radius in (2.0, 4.0, 5.5)]
    candidates = [judge.candidate(ball, Store(team)) for ball in balls]
    assert data.about.counts == are_counts
    assert candidates[0].radius < candidates[1].radius < candidates[2].radius
    assert ranked(candidates)[0] == 2
    assert not any(ties_with(replace(small, cost=0), candidates[2]) for small in candidates[:2])


def test_an_empty_candidate_is_left_out():
    team = Team()
    data, model, settings = volumes.volume_problem(team, volumes.counted(volumes.intensity(volumes.VIRUS)))
    judge, body = Judge(data, model, settings), volumes.on_lattice(team, model, volumes.VIRUS)
    assert ranked([judge.candidate(each, Store(team)) for each in (0 * body, body, np.nan * body)]) == [1]


def test_a_small_loss_shows_through_a_large_misfit_that_both_share():
    assert ranked([candidate(1, worse=0.05, seed=1), candidate(2)]) == [1, 0]


def test_the_smallest_of_those_that_tie_wins():
    negative, body, speck = candidate(3), candidate(2, worse=0.005, seed=1), candidate(1, worse=1, seed=2)
    assert shortfall(body.losses, negative.losses).value > 0
    assert ranked([negative, body, speck]) == [1, 0, 2]


def test_a_speck_that_fits_far_worse_does_not_tie_by_the_luck_of_the_free_set():
    assert ranked([candidate(1, worse=0.005, cost=7, seed=1), candidate(2)]) == [1, 0]


def test_a_tie_challenges_the_winner_only_if_it_is_better_on_some_count():
    winner = candidate(2)
    assert challenges(candidate(3, worse=0.005, cost=0.9, seed=1), winner)
    assert not challenges(candidate(3, worse=0.005, cost=1.1, seed=1), winner)
    assert not challenges(candidate(3, worse=0.1, cost=0.9, seed=1), winner)
