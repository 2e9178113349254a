"""A team cut into groups that work side by side, and the way of a volume between the team and a group."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Slab
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.slabs import Slabs, share
from speden_hpc.parallel.team import Team


@dataclass(frozen=True)
class Groups:
    """`count` runs of neighbouring ranks. The methods that move volumes are collective over the team."""

    team: Team
    count: int

    @property
    def mine(self) -> Team:
        return self.team.group(self.count)

    @property
    def index(self) -> int:
        """Which group this rank belongs to."""
        return self.team.group_of(self.team.rank, self.count)

    def members(self, group: int) -> range:
        first, last = (math.ceil(edge * self.team.size / self.count) for edge in (group, group + 1))
        return range(first, last)

    def to_group(self, group: int, slab: Slab) -> Slab:
        """From slabs over the team to slabs over one group. Other ranks get no rows."""
        return self._route(group, int(self.team.sum(len(slab)))).fetch(slab)

    def copied(self, slab: Slab) -> Slab:
        """From slabs over the team to a copy on each group."""
        return [self.to_group(group, slab) for group in range(self.count)][self.index]

    def from_group(self, group: int, slab: Slab | None) -> Slab:
        """The way back. Ranks outside the group pass None."""
        form = None if slab is None else (slab.shape[1:], slab.dtype.str)
        shape, dtype = self.team.broadcast(form, self.members(group).start) or ((), "")
        if slab is None:
            slab = np.zeros((0, *shape), dtype)
        return self._route(group, int(self.team.sum(len(slab)))).add_back(np.ascontiguousarray(slab))

    def _route(self, group: int, rows: int) -> RowExchange:
        members = self.members(group)
        wanted = [
            share(rows, len(members), rank - members.start) if rank in members else range(0)
            for rank in range(self.team.size)
        ]
        return RowExchange(self.team, Slabs(self.team, rows).ranges, wanted)
