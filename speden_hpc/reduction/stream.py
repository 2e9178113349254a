"""Passes over the frames. Each rank reads the shots whose rows of the table it holds, a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.diffraction.shots import Batch, Shots
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.progress import Progress

T = TypeVar("T")

SAMPLED_RUNS = 64


@dataclass(frozen=True)
class Stream:
    team: Team
    shots: Shots
    poll: Callable[[], None] = lambda: None
    """Called on all ranks between batches."""

    @property
    def owners(self) -> Slabs:
        return Slabs(self.team, self.shots.count)

    def batches(
        self, title: str, table: ShotTable, group: Team | None = None
    ) -> Iterator[tuple[Batch, ShotTable]]:
        """Each with its rows of `table`. All ranks of a `group` see the same batches. Collective."""
        mine = self.owners.mine
        with Progress(self.team, title, self.shots.count) as progress:
            for batch in self.in_step(self.shots.batches(mine.start, mine.stop) if mine else ()):
                item = batch and (batch, table[batch.first - mine.start :][: len(batch)])
                yield from filter(None, (group or Team()).in_turn(item))
                progress.advance(int(self.team.sum(len(batch or ()))))

    def in_step(self, items: Iterable[T]) -> Iterator[T | None]:
        """This rank's next item, or None, until no rank has one. A failure is raised on all. Collective."""
        mine = iter(items)
        while True:
            with self.team.together():
                item = next(mine, None)
            if not self.team.any(item is not None):
                return
            self.poll()
            yield item

    def sample(self, count: int, seed: int) -> Array:
        """The numbers of about `count` shots, in runs from all through the data, whatever the ranks."""
        total, runs = self.shots.count, min(SAMPLED_RUNS, count)
        length = -(-count // runs)
        if length * runs >= total:
            return np.arange(total)
        offsets = uniform(key_of(seed, 8), np.arange(runs)) * (total // runs - length + 1)
        firsts = np.arange(runs) * total // runs + offsets.astype(int)
        return (firsts[:, None] + np.arange(length)).ravel()
