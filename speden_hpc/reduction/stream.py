"""Passes over the frames, with each rank reading its share a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from speden_hpc.diffraction.shots import Batch, Shots
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.progress import Progress

SAMPLED_RUNS = 4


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
        mine = range(first, first + len(share(total, team.size, team.rank)))
        with Progress(team, title, total) as progress:
            for batch, done in self._in_step([mine]):
                yield from (shared for shared in (group or Team()).gather_all(batch) if shared is not None)
                progress.advance(done)

    def sample(self, count: int) -> Iterator[Batch]:
        """This rank's part of about `count` shots, in runs from all through the data, whatever the ranks."""
        total = self.shots.count
        runs = [share(total, SAMPLED_RUNS, run)[: -(-count // SAMPLED_RUNS)] for run in range(SAMPLED_RUNS)]
        spans = [range(total)] if count >= total else runs
        mine = [span[part.start : part.stop] for span in spans for part in [self._share_of(len(span))]]
        yield from (batch for batch, _ in self._in_step(mine) if batch is not None)

    def _share_of(self, count: int) -> range:
        return share(count, self.team.size, self.team.rank)

    def _in_step(self, spans: list[range]) -> Iterator[tuple[Batch | None, int]]:
        """This rank's next batch, if it has one, and the number of frames that all ranks have just read."""
        mine = (batch for span in spans if span for batch in self.shots.batches(span.start, span.stop))
        while True:
            with self.team.together():
                batch = next(mine, None)
            done = int(self.team.sum(0 if batch is None else len(batch)))
            if not done:
                return
            self.poll()
            yield batch, done
