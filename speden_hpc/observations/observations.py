"""Measurements of |F|² at points of reciprocal space, and how ranks share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.exchange import Delivery, sum_before
from speden_hpc.parallel.team import Team

FREE = 2
"""The subset that is held out."""
WORK = (0, 1)
"""The two halves of the rest."""
HEIGHT_BINS = 1 << 14
HEIGHT_RUNS = 64
MOST_SLACK = 0.13


@dataclass(frozen=True)
class Observations:
    """This rank's M observations."""

    vectors: Array
    """(M, 3): s in the particle's frame."""
    intensity: Array
    """The measured |F|², background included. It may be negative."""
    weight: Array
    """The amplitude's variance is 1/(4 · weight). For photons, count = weight · intensity."""
    subset: Array
    shot: Array | None = None
    """None once shots have been merged."""
    background: Array | None = None
    """The part of `intensity` that is expected without a particle."""

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def radii(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.vectors, self.vectors))

    @property
    def signal(self) -> Array:
        return self.intensity if self.background is None else self.intensity - self.background

    @property
    def amplitude(self) -> Array:
        return np.sqrt(np.maximum(self.signal, 0))

    def each(self, change: Callable[[Array], Array]) -> "Observations":
        """Apply `change` to every column."""
        columns = (getattr(self, column.name) for column in fields(self))
        return Observations(*(None if column is None else change(column) for column in columns))  # type: ignore[arg-type]

    def where(self, chosen: Array) -> "Observations":
        return self if chosen.all() else self.each(lambda column: column.compress(chosen, axis=0))

    def with_more_background(self, more: Array) -> "Observations":
        return replace(self, background=more if self.background is None else self.background + more)

    def with_fluence(self, fluence: Array | float) -> "Observations":
        """The same readings, taken to have come from a beam `fluence` times as strong."""
        fluence = np.asarray(fluence, self.weight.dtype)
        background = None if self.background is None else self.background / fluence
        return replace(
            self, intensity=self.intensity / fluence, weight=self.weight * fluence, background=background
        )


def joined(parts: Sequence[Observations]) -> Observations:
    def column(name: str) -> Array | None:
        pieces = [getattr(part, name) for part in parts]
        return None if pieces[0] is None else np.concatenate(pieces)

    return Observations(*(column(field.name) for field in fields(Observations)))  # type: ignore[arg-type]


def fair_shares(counts: Array, slack: float) -> Array:
    """How much of the team each of some equal ranges of height should get, for `counts` observations in each.

    Sparse planes still cost their transforms. So up to `slack` more observations than the mean go to the
    ranks with crowded planes, and the ranks that this frees thin out the sparse ones.
    """
    least = counts / (max(counts.sum(), 1) * (1 + slack))
    ordered = np.sort(least)
    # Raising the k lowest shares to one level must bring the sum to 1.
    levels = (1 - least.sum() + np.cumsum(ordered)) / np.arange(1, len(least) + 1)
    return np.maximum(least, levels.min()) if slack else least


def owners_by_height(team: Team, heights: Array, parts: int, slack: float = 0.0) -> Array:
    """Cut all ranks' observations, in order of `heights`, into `parts` by `fair_shares`; say where each goes.

    The cuts fall within planes too, so even data that crowd into one plane are shared evenly.
    """
    top = max(team.max(heights.max(initial=0)), 1e-30)
    bins = (heights * ((HEIGHT_BINS - 1) / top)).astype(np.uint16)
    mine = np.bincount(bins, minlength=HEIGHT_BINS)
    everyone = team.sum_array(mine)
    # Shares are set for runs of bins, since a single bin's count is mostly chance.
    runs = everyone.reshape(HEIGHT_RUNS, -1).sum(1)
    shares = parts * fair_shares(runs, slack)
    each = np.repeat(shares / np.maximum(runs, 1), HEIGHT_BINS // HEIGHT_RUNS)
    earlier = np.cumsum(everyone.reshape(HEIGHT_RUNS, -1), axis=1).ravel() - everyone + sum_before(team, mine)
    first = np.repeat(np.cumsum(shares) - shares, HEIGHT_BINS // HEIGHT_RUNS)
    first += each * (earlier - (np.cumsum(mine) - mine) + 0.5)
    places = np.arange(len(bins), dtype=float)
    places *= np.repeat(each, mine)
    places += np.repeat(first, mine)
    owners = np.empty(len(bins), np.int32)
    owners[np.argsort(bins, kind="stable")] = places.clip(0, parts - 1, out=places)
    return owners


def slack_for(observations: float, cell_points: float) -> float:
    """The dearer the transforms are beside the observations, the more it pays to even them out instead."""
    return min(MOST_SLACK, 0.1 * cell_points / max(observations, 1))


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
        owners[size] = owners_by_height(team, np.abs(observations.vectors[:, 1]), size, slack)
    mine = observations
    for group, first in enumerate(np.cumsum(members) - members):
        arrived = observations.each(Delivery(team, first + owners[members[group]]))
        if group == team.group_of(team.rank, groups):
            mine = arrived
    return mine


def cell_numbers(vectors: Array, edge: float) -> Array:
    """A number for the cube of side `edge` that holds each vector, or its Friedel mate if s_y < 0."""
    sign = np.where(vectors[:, 1] < 0, -1 / edge, 1 / edge).astype(vectors.dtype)
    x, y, z = (np.floor(vectors[:, axis] * sign).astype(np.int64) + (1 << 20) for axis in range(3))
    return (y << 42) | (x << 21) | z


def coarsened(observations: Observations, edge: float) -> Observations:
    """This rank's observations merged in cubes of side `edge`, each at its weighted centroid."""
    cells = np.unique(cell_numbers(observations.vectors, edge), return_inverse=True)[1]
    dtype, weight = observations.weight.dtype, observations.weight
    total = np.bincount(cells, weight)

    def mean(values: Array) -> Array:
        return (np.bincount(cells, weight * values) / total).astype(dtype)

    sign = np.where(observations.vectors[:, 1] < 0, -1, 1).astype(dtype)
    return Observations(
        np.stack([mean(sign * observations.vectors[:, axis]) for axis in range(3)], axis=1),
        mean(observations.intensity),
        total.astype(dtype),
        np.zeros(len(total), np.uint8),
        background=None if observations.background is None else mean(observations.background),
    )
