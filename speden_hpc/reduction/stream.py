"""Passes over the frames, with each rank reading its share a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from speden_hpc.diffraction.shots import Batch, Shots
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.progress import Progress


@dataclass(frozen=True)
class Stream:
    team: Team
    shots: Shots
    poll: Callable[[], None] = lambda: None
    """Called on all ranks between batches."""

    def batches(self, title: str, group: Team | None = None, most: int | None = None) -> Iterator[Batch]:
        """Each rank reads its share, or the first of it; all ranks of a `group` then see the same batches."""
        team = self.team
        total = min(self.shots.count, most or self.shots.count)
        first = share(self.shots.count, team.size, team.rank).start
        count = len(share(total, team.size, team.rank))
        mine = iter(self.shots.batches(first, first + count) if count else ())
        with Progress(team, title, total) as progress:
            while True:
                with team.together():
                    batch = next(mine, None)
                done = int(team.sum(0 if batch is None else len(batch)))
                if not done:
                    return
                self.poll()
                yield from (shared for shared in (group or Team()).gather_all(batch) if shared is not None)
                progress.advance(done)
