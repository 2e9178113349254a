"""The classes' shares of the particles, which are not their shares of the hits.

A particle that scatters more is a hit at a lower fluence. But all classes meet the same beam, so the
logarithms of their photons have one distribution, shifted. The shares are counted above one fluence, at
which even the dimmest class is well seen.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.classes.mixture import Placed
from speden_hpc.parallel.team import Team
from speden_hpc.shots import junk
from speden_hpc.shots.among_classes import chances_among

UNSURE = 0.2
"""The dimmest share of the hits, among which some may have been missed."""
ROUNDS = 25
RESAMPLINGS = 60


@dataclass(frozen=True)
class Shares:
    values: Array
    errors: Array
    """Standard errors."""

    def __getitem__(self, order: Array) -> "Shares":
        return Shares(self.values[order], self.errors[order])


def shares_at_equal_fluence(sample: Placed, seen: Array, seed: int) -> Shares:
    """The errors are by the bootstrap. It needs no ranks."""
    rng, count = np.random.default_rng(seed), len(sample.shots)
    again = [_above_one_fluence(sample[rng.integers(count, size=count)], seen) for _ in range(RESAMPLINGS)]
    return Shares(_above_one_fluence(sample, seen), np.std(again, 0, ddof=1))


def _above_one_fluence(sample: Placed, shares: Array) -> Array:
    logs, good = np.log(sample.photons + 1e-9)[:, None], junk.chances_of(sample.junk_odds)[:, None] + 1e-9
    least = np.quantile(logs[:, 0], UNSURE, weights=good[:, 0], method="inverted_cdf")
    shifts = np.zeros(len(shares))
    for _ in range(ROUNDS):
        members = chances_among(sample.evidences, shares) * good
        shares, counted = members.sum(0) / members.sum(), members * (logs >= least + shifts) + 1e-12
        means = (counted * logs).sum(0) / counted.sum(0)
        shifts = means - means.min()
    return counted.sum(0) / counted.sum()


def shares_by_group(
    team: Team, evidences: Array, weights: Array, groups: Array, count: int, whole: Shares
) -> tuple[Array, Shares]:
    """The good shots in each of `count` groups, and their (groups, classes) shares. Collective.

    The arrays are of this rank's shots, and a group of -1 is none. All groups get the correction that makes
    the hits' shares the `whole`'s. Its error is the same for all, so it is left out.
    """

    def summed(values: Array, labels: Array) -> Array:
        kept = labels >= 0
        sums = [np.bincount(labels[kept], (weights * each)[kept], count) for each in values.T]
        return team.sum_array(np.array(sums, float)).T

    def likeliest(labels: Array) -> tuple[Array, Array]:
        shares = np.ones((count, len(whole.values)))
        for _ in range(ROUNDS):
            sums = summed(chances_among(evidences, shares[labels]), labels)
            shares = (sums + 0.5) / (sums + 0.5).sum(1, keepdims=True)
        return shares, sums.sum(1)

    (seen, shots), all_seen = likeliest(groups), likeliest(np.zeros(len(groups), int))[0][0]
    # Fisher's information, of which a shot that could be of either class has little.
    variances = seen * (1 - seen)
    squares = summed((chances_among(evidences, seen[groups]) - seen[groups]) ** 2, groups)
    errors = variances / np.sqrt(squares + variances)
    shares = seen * whole.values / all_seen
    shares /= shares.sum(1, keepdims=True)
    return shots, Shares(shares, errors * shares * (1 - shares) / variances)
