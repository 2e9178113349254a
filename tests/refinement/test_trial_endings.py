import numpy as np
import pytest

from speden_hpc.refinement.cross_validation import Hyperparameters, Trial, is_in_its_tail


def first_ending(costs):
    chosen = Hyperparameters(0, 1, 0, len(costs))
    return next(
        (n for n in range(1, len(costs)) if is_in_its_tail(Trial(chosen, free=tuple(costs[: n + 1])))), None
    )


@pytest.mark.parametrize("gain", [0.01, 0.5])
def test_a_run_hands_over_at_the_same_share_of_its_gain_however_noisy_the_free_set(gain):
    # Twelve iterations remove 3/4 of what is left, which is 2 % of the gain so far at n = 6 log₂ 151.
    costs = np.exp(gain * 0.5 ** (np.arange(100) / 6))
    assert first_ending(costs) == np.ceil(6 * np.log2(151))


def test_a_run_that_still_gains_as_much_as_coherence_must_does_not_hand_over():
    costs = np.r_[1e6, np.exp(-0.003 * np.arange(100))]
    assert first_ending(costs) is None
