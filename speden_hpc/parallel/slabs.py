"""The even split of an array's first axis over ranks."""

from dataclasses import dataclass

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
