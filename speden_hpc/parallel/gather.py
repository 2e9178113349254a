"""Bringing what the ranks hold or make to the first rank, a little at a time."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

T = TypeVar("T")

BATCH_VALUES = 1 << 22
"""The first rank holds 16 MiB of gathered values at a time, or one section if that is more."""


def collect_sections(team: Team, slab: Array, batch_values: int = BATCH_VALUES) -> Iterator[Array | None]:
    """Yield (nx, ny, few) float32 pieces in z order on the first rank, and None as often on the others."""
    rows = team.gather_array(np.array([len(slab)]))[:, 0]
    height, depth = slab.shape[1:]
    step = max(1, batch_values // max(1, int(rows.sum()) * height))
    for first in range(0, depth, step):
        part = np.ascontiguousarray(slab[:, :, first : first + step], np.float32)
        if team.size == 1:
            yield part
        elif team.is_root:
            whole = np.empty((rows.sum(), *part.shape[1:]), np.float32)
            team.comm.Gatherv(part, (whole, (rows * height * part.shape[2]).tolist()))
            yield whole
        else:
            team.comm.Gatherv(part, None)
            yield None


def on_first_rank(team: Team, slab: Array) -> Array:
    """The whole of an array that is split evenly. The other ranks get no rows. Collective."""
    rows = Slabs(team, int(team.sum(len(slab))))
    return RowExchange(team, rows.ranges, [range(rows.length)] + [range(0)] * (team.size - 1)).fetch(slab)


def collect_in_turn(team: Team, count: int, make: Callable[[int], T], take: Callable[[T], None]) -> None:
    """Deal `make(0)` to `make(count − 1)` round the ranks; the first rank takes the results in order."""
    made: list[T] = []
    for first in range(0, count + team.size, team.size):
        with team.together():
            for item in made:
                take(item)
            made = [make(first + team.rank)] if first + team.rank < count else []
        if team.size > 1:
            made = [item for items in team.comm.gather(made) or () for item in items]
