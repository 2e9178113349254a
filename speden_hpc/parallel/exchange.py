"""Moving rows of arrays between ranks."""

from collections.abc import Iterable, Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.team import Team, pieces


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), max(one.start, other.start, min(one.stop, other.stop)))


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _swap(team: Team, sends: Iterable[tuple[int, Array]], receives: Iterable[tuple[int, Array]]) -> None:
    """Send and fill contiguous arrays. Between two ranks they are matched in order."""
    requests = []
    for post, parts in ((team.comm.Irecv, receives), (team.comm.Isend, sends)):
        for rank, part in parts:
            requests += [post(piece, rank) for piece in pieces(part.reshape(-1).view(np.uint8))]
    for request in requests:
        request.Wait()


class RowExchange:
    """Between rows that each rank holds, no two the same, and rows that each wants, which may overlap.

    One exchange serves halos, balance and empty ranks alike. Rows that nobody holds are zero.
    """

    def __init__(self, team: Team, held: Sequence[range], wanted: Sequence[range]) -> None:
        self.team = team
        self.held = held[team.rank]
        self.wanted = wanted[team.rank]
        self._trivial = list(held) == list(wanted)
        self._own = overlap(self.held, self.wanted)
        self._out: list[tuple[int, slice]] = []
        """Which of the held rows each other rank wants."""
        self._in: list[tuple[int, slice]] = []
        """Which of the wanted rows each other rank holds."""
        for rank in range(team.size):
            if rank == team.rank:
                continue
            if part := overlap(self.held, wanted[rank]):
                self._out.append((rank, _within(part, self.held)))
            if part := overlap(held[rank], self.wanted):
                self._in.append((rank, _within(part, self.wanted)))

    def fetch(self, rows: Array) -> Array:
        """The wanted rows, given the held ones. Where they are the same, no copy is made."""
        if self._trivial:
            return rows
        rows = np.ascontiguousarray(rows)
        fetched = self._with_own_rows(rows, self.held, self.wanted)
        if self._in or self._out:
            sends = [(rank, rows[cut]) for rank, cut in self._out]
            receives = [(rank, fetched[cut]) for rank, cut in self._in]
            _swap(self.team, sends, receives)
        return fetched

    def add_back(self, fetched: Array) -> Array:
        """The adjoint of `fetch`: the held rows, each the sum of all its copies."""
        if self._trivial:
            return fetched
        rows = self._with_own_rows(fetched, self.wanted, self.held)
        if self._in or self._out:
            copies = [(rank, np.empty_like(rows[cut])) for rank, cut in self._out]
            _swap(self.team, [(rank, fetched[cut]) for rank, cut in self._in], copies)
            for (_, cut), (_, copy) in zip(self._out, copies, strict=True):
                rows[cut] += copy
        return rows

    def _with_own_rows(self, source: Array, has: range, gets: range) -> Array:
        """Rows `gets`: those that need not travel, and zeros."""
        target = np.empty((len(gets), *source.shape[1:]), source.dtype)
        own = _within(self._own, gets) if self._own else slice(0, 0)
        target[: own.start] = target[own.stop :] = 0
        target[own] = source[_within(self._own, has) if self._own else own]
        return target


class Delivery:
    """Sends each row of any number of arrays to the rank named for it. Rows arrive in order of sender."""

    def __init__(self, team: Team, owners: Array) -> None:
        self.team = team
        self._order = np.argsort(owners.astype(np.min_scalar_type(team.size)), kind="stable")
        counts = np.bincount(owners, minlength=team.size)
        incoming = counts.copy()
        if team.size > 1:
            team.comm.Alltoall(counts, incoming)
        self._out = np.cumsum(counts)
        self._in = np.cumsum(incoming)

    def __call__(self, rows: Array) -> Array:
        if self.team.size == 1:
            return rows
        arrived = np.empty((self._in[-1], *rows.shape[1:]), rows.dtype)
        sends = np.split(rows.take(self._order, axis=0), self._out[:-1])
        _swap(self.team, enumerate(sends), enumerate(np.split(arrived, self._in[:-1])))
        return arrived


def sum_before(team: Team, counts: Array) -> Array:
    """The element-wise sum of integers over the ranks before this one."""
    total = np.zeros_like(counts)
    if team.size > 1:
        team.comm.Exscan(counts, total)
    return total if team.rank > 0 else np.zeros_like(counts)
