"""The even split of an array's first axis over ranks."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.team import Team


def share(length: int, parts: int, index: int) -> range:
    """Part `index` of `length` items. The first parts take the remainder, as in mpi4py-fft."""
    each, extra = divmod(length, parts)
    start = index * each + min(index, extra)
    return range(start, start + each + (index < extra))


@dataclass(frozen=True)
class Slabs:
    """`length` rows dealt to a team in order. With more ranks than rows, the last hold none."""

    team: Team
    length: int

    @property
    def ranges(self) -> list[range]:
        return [share(self.length, self.team.size, rank) for rank in range(self.team.size)]

    @property
    def mine(self) -> range:
        return share(self.length, self.team.size, self.team.rank)

    @property
    def slice(self) -> slice:
        return slice(self.mine.start, self.mine.stop)

    def own(self, rows: Array) -> Array:
        """Those of these numbers that this rank holds."""
        return rows[(rows >= self.mine.start) & (rows < self.mine.stop)]

    def gathered(self, slab: Array, rows: Array) -> Array:
        """A few rows, whose numbers are in order, on every rank. Collective."""
        return np.concatenate(self.team.gather_all(slab[self.own(rows) - self.mine.start]))
