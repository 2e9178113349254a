"""Which rank owns each observation.

Each rank owns a range of |s_y|, which is a run of planes in any cell, and must transform those planes.
Say 1,000 observations lie in four equal ranges as 700, 200, 60 and 40, and there are two ranks. An even
cut gives each 500, and leaves the second rank with nearly all the planes. With a slack of 0.1, the first
may take 550. The crowded ranges then count for less, and the sparse ones for the planes that they cost.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.observations import Observations
from speden_hpc.parallel.exchange import Delivery, sum_before
from speden_hpc.parallel.team import Team

BINS = 1 << 14
"""Of |s_y|. Within a bin, observations are taken in the order of their ranks."""
RANGES = 64
"""Shares are set for so many runs of bins, since a single bin's count is mostly chance."""
MOST_SLACK = 0.13
"""No rank may hold 15 % more observations than the mean; this leaves room for rounding."""
SLACK_PER_CELL_POINT = 0.1
"""For each cell point to an observation. From timings of the transform beside the interpolation."""


def fair_shares(counts: Array, slack: float) -> Array:
    """How much of the team each of some equal ranges of |s_y| should get, given their `counts`."""
    least = counts / (max(counts.sum(), 1) * (1 + slack))
    if not slack:
        return least
    # Raising the k lowest shares to one level must bring the sum to 1.
    levels = (1 - least.sum() + np.cumsum(np.sort(least))) / np.arange(1, len(least) + 1)
    return np.maximum(least, levels.min())


def owners_by_plane(team: Team, distances: Array, parts: int, slack: float = 0.0) -> Array:
    """Cut all ranks' observations, in order of their |s_y|, into `parts`; say where each of this rank's goes.

    The cuts fall within planes too, so even data that crowd into one plane are shared evenly.
    """
    top = max(team.max(distances.max(initial=0)), 1e-30)
    bins = (distances * ((BINS - 1) / top)).astype(np.uint16)
    mine = np.bincount(bins, minlength=BINS)
    everyone = team.sum_array(mine)
    by_range = everyone.reshape(RANGES, -1)
    shares = parts * fair_shares(by_range.sum(1), slack)
    # Each observation gets a place from 0 to `parts`, whose whole part is its owner.
    spacing = np.repeat(shares / np.maximum(by_range.sum(1), 1), BINS // RANGES)
    range_start = np.repeat(np.cumsum(shares) - shares, BINS // RANGES)
    earlier_in_range = np.cumsum(by_range, axis=1).ravel() - everyone + sum_before(team, mine)
    earlier_here = np.cumsum(mine) - mine
    places = np.arange(len(bins), dtype=float)
    places *= np.repeat(spacing, mine)
    places += np.repeat(range_start + spacing * (earlier_in_range - earlier_here + 0.5), mine)
    owners = np.empty(len(bins), np.int32)
    owners[np.argsort(bins, kind="stable")] = places.clip(0, parts - 1, out=places)
    return owners


def slack_for(observations: float, cell_points: float) -> float:
    """The dearer the transforms are beside the observations, the more it pays to even them out instead."""
    return min(MOST_SLACK, SLACK_PER_CELL_POINT * cell_points / max(observations, 1))


def distribute(team: Team, observations: Observations, groups: int = 1, cell_points: int = 0) -> Observations:
    """Give each of `groups` groups of ranks all the observations, a range of |s_y| to a rank. Collective.

    Such a range is a run of planes in any cell, so one split serves every lattice. It is the more
    uneven, the larger the cell that is to be transformed.
    """
    if team.size == 1:
        return observations
    members = np.bincount([team.group_of(rank, groups) for rank in range(team.size)])
    slack = slack_for(team.sum(len(observations)), cell_points)
    owners = {}
    for size in sorted(set(members.tolist())):
        owners[size] = owners_by_plane(team, np.abs(observations.vectors[:, 1]), size, slack)
    mine = observations
    for group, first in enumerate(np.cumsum(members) - members):
        arrived = observations.each(Delivery(team, first + owners[members[group]]))
        if group == team.group_of(team.rank, groups):
            mine = arrived
    return mine
