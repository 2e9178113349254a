"""The one pass over the frames. Their photons are kept in blocks, which a stopped job finds again."""

import zipfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import draft_of, write_error
from speden_hpc.diffraction.shots import SparseFrames
from speden_hpc.diffraction.sparse import chosen_frames, joined_frames
from speden_hpc.hits.calibration import Calibration
from speden_hpc.hits.runs import Run
from speden_hpc.hits.screening import MARKS, marks_of
from speden_hpc.io.containers.hdf5 import keeping_open
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.progress import Progress

BLOCK_VALUES = 1 << 23
MOST_FRAMES = 4096
FEWEST_BLOCKS = 8
"""Of a run, so that a short one is shared among ranks too."""
HELD_ENTRIES = 1 << 22
"""A rank holds its first blocks in memory, up to so many lit pixels."""


@dataclass(frozen=True)
class Block:
    run: int
    frames: range
    """Numbered within the run."""


class Blocks:
    """Any rank can get any block: from its memory, from the `folder`, or else from the frames again."""

    def __init__(self, runs: Sequence[Run], calibrations: Sequence[Calibration], folder: Path | None) -> None:
        self.runs = runs
        self.calibrations = calibrations
        self.all = [Block(number, frames) for number, run in enumerate(runs) for frames in _ranges(run)]
        self._folder = folder
        self._held: dict[Block, SparseFrames] = {}
        self._room = HELD_ENTRIES

    def read_all(self, team: Team, poll: Callable[[], None]) -> Array:
        """Returns the marks of all frames. Collective."""
        marks = np.zeros(sum(run.count for run in self.runs), MARKS)
        with Progress(team, "Counting photons", len(marks)) as progress:
            for first in range(0, len(self.all), team.size):
                poll()
                turn, mine = self.all[first : first + team.size], None
                with team.together():
                    mine = self._get(turn[team.rank])[1] if team.rank < len(turn) else None
                for block, found in zip(turn, team.gather_all(mine), strict=False):
                    marks[self.runs[block.run].first :][block.frames.start : block.frames.stop] = found
                    progress.advance(len(block.frames))
        return marks

    def photons(self, block: Block) -> SparseFrames:
        return self._held.get(block) or self._get(block)[0]

    def of_run(self, run: int) -> list[Block]:
        return [block for block in self.all if block.run == run]

    def chosen(self, run: int, frames: Array) -> SparseFrames:
        """Increasing frames of one run."""
        parts = []
        for block in self.of_run(run):
            if len(own := frames[slice(*np.searchsorted(frames, [block.frames.start, block.frames.stop]))]):
                parts.append(chosen_frames(self.photons(block), own - block.frames.start))
        return joined_frames(parts)

    def _get(self, block: Block) -> tuple[SparseFrames, Array]:
        is_dense, path = self.runs[block.run].segments[0].entries is None, None
        if self._folder is not None and is_dense:
            path = self._folder / f"{block.run}-{block.frames.start}.npz"
        found = _loaded(path) if path else None
        if found is None:
            found = self._counted(block)
            if path is not None:
                _save(path, *found)
        if len(found[0].pixels) <= self._room:
            self._held[block], self._room = found[0], self._room - len(found[0].pixels)
        return found

    def _counted(self, block: Block) -> tuple[SparseFrames, Array]:
        run, frames = self.runs[block.run], np.array(block.frames)
        step = max(1, BATCH_VALUES // frame_values(run))
        with keeping_open() if len(run.segments) == 1 else nullcontext():
            parts = [
                self.calibrations[block.run].photons(run.values(frames[first : first + step]))
                for first in range(0, len(frames), step)
            ]
        photons = joined_frames([part[0] for part in parts])
        return photons, marks_of(photons, np.concatenate([part[1] for part in parts]) / len(run.pixels))


def frame_values(run: Run) -> int:
    """That reading one frame takes, or as much work."""
    entries = run.segments[0].entries
    return max(len(run.pixels) if entries is None else 4 * entries, 1)


def _ranges(run: Run) -> list[range]:
    step = max(1, min(BLOCK_VALUES // frame_values(run), MOST_FRAMES, -(-run.count // FEWEST_BLOCKS)))
    return [range(first, min(first + step, run.count)) for first in range(0, run.count, step)]


def _save(path: Path, photons: SparseFrames, marks: Array) -> None:
    """It is not flushed to the disk: the archive's checksums tell one that a crash has cut short."""
    try:
        with draft_of(path).open("wb") as file:
            np.savez(file, offsets=photons.offsets, pixels=photons.pixels, counts=photons.counts, marks=marks)
        draft_of(path).replace(path)
    except OSError as error:
        raise write_error(path, error) from error


def _loaded(path: Path) -> tuple[SparseFrames, Array] | None:
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as file:
        return SparseFrames(file["offsets"], file["pixels"], file["counts"]), file["marks"]
    return None
