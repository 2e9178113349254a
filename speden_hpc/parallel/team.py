"""A set of ranks that work on one thing together."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import SpedenError

T = TypeVar("T")

PIECE_BYTES = 1 << 30
"""The most that one MPI call or one HDF5 write moves: both count in 32 bits."""


def pieces(flat: Array) -> Iterator[Array]:
    """Cut a one-dimensional array into views of at most `PIECE_BYTES`."""
    step = max(1, PIECE_BYTES // flat.itemsize)
    return (flat[first : first + step] for first in range(0, flat.size, step))


class Team:
    """An MPI communicator, or a lone process that needs no MPI. Every method is collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self._parts: dict[tuple[str, int], Team] = {}

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, value: Any) -> float:
        return float(self.sum_array(np.array([value]))[0])

    def max(self, value: float) -> float:
        return float(self.gather_array(np.array([value], float)).max())

    def min(self, value: float) -> float:
        return -self.max(-value)

    def any(self, flag: bool) -> bool:
        return self.sum(float(flag)) > 0

    def sum_array(self, values: Array) -> Array:
        """The element-wise sum over ranks, in double precision."""
        total = np.array(values, np.result_type(values, np.float64), order="C")
        if self.size > 1:
            for piece in pieces(total.reshape(-1)):
                self.comm.Allreduce(piece.copy(), piece)
        return total

    def summed_share(self, rows: Array) -> Array:
        """This rank's run of the rows, summed over all ranks. They must be under `PIECE_BYTES`."""
        if self.size == 1:
            return rows
        counts = np.diff(np.arange(self.size + 1) * len(rows) // self.size)
        mine = np.empty((counts[self.rank], *rows.shape[1:]), rows.dtype)
        self.comm.Reduce_scatter(rows, mine, (counts * math.prod(rows.shape[1:])).tolist())
        return mine

    def gather_array(self, values: Array) -> Array:
        """Every rank's small array, all of one shape, stacked by rank."""
        if self.size == 1:
            return values[None]
        stack = np.empty((self.size, *values.shape), values.dtype)
        self.comm.Allgather(np.ascontiguousarray(values), stack)
        return stack

    def gather_all(self, item: T) -> list[T]:
        """Every rank's small object, by rank."""
        return [item] if self.size == 1 else self.comm.allgather(item)

    def in_turn(self, item: T) -> Iterator[T]:
        """Every rank's object, one at a time. Together they may pass the 2 GiB that a gather can move."""
        for root in range(self.size):
            yield self.broadcast(item, root)

    def broadcast(self, item: T, root: int = 0) -> T:
        """One rank's small object."""
        return item if self.size == 1 else self.comm.bcast(item, root=root)

    def broadcast_into(self, values: Array, root: int) -> None:
        """Overwrite a contiguous array with that of one rank."""
        if self.size > 1:
            for piece in pieces(values.reshape(-1)):
                self.comm.Bcast(piece, root)

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def group_of(self, rank: int, groups: int) -> int:
        """Which of `groups` runs of neighbouring ranks holds `rank`. Not collective."""
        return rank * groups // self.size

    def group(self, groups: int) -> "Team":
        """This rank's share of the team when it is cut into `groups` runs of neighbouring ranks."""
        return self if groups == 1 else self._part(("groups", groups), self.group_of(self.rank, groups))

    def across(self, groups: int) -> "Team":
        """The ranks that have this one's place in each of `groups` equal groups."""
        each = self.size // groups
        return self if each == 1 else self._part(("across", groups), self.rank % each)

    def leading(self, count: int) -> "Team":
        """The first `count` ranks; the others get a team of their own."""
        return self if count >= self.size else self._part(("leading", count), int(self.rank >= count))

    def _part(self, key: tuple[str, int], colour: int) -> "Team":
        if key not in self._parts:  # kept, because MPI has few communicators to give
            self._parts[key] = Team(self.comm.Split(colour, self.rank))
        return self._parts[key]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on any. The block itself must not communicate."""
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        if not self.any(failure is not None):
            return
        first = int(self.min(self.size if failure is None else self.rank))
        shared = self.broadcast(_portable(failure) if self.rank == first else None, first)
        raised = failure if self.rank == first else shared
        assert raised is not None
        raise raised

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the first rank alone; all get its small result, or its error."""
        result: Any = None
        with self.together():
            if self.is_root:
                result = action()
        return self.broadcast(result)


def _portable(error: Exception | None) -> Exception | None:
    """A copy of `error` that is sure to survive the trip to another rank."""
    if error is None or isinstance(error, SpedenError | MemoryError):
        return error
    return RuntimeError(f"{type(error).__name__} on another rank: {error}")
