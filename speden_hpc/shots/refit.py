"""A pass that fits every shot, each on the rank that holds its row of the table."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.observations.observations import Subset
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.shots.binning import BinnedShots
from speden_hpc.shots.fitter import Fitter, Searching
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.junk import LEAST_KEPT
from speden_hpc.shots.survey import Sample, Survey
from speden_hpc.shots.unknowns import LEVEL, ROTATION, SCALE, SHIFT, SIZE

BLOCK = 1 << 12
"""The shots that a rank fits between two chances of a checkpoint."""


@dataclass(frozen=True)
class Pass:
    table: ShotTable
    done: Slab
    """1 for the rows that are filled in."""

    @classmethod
    def empty(cls, stream: Stream, flaws: Flaws) -> "Pass":
        """With the columns that are fitted under these flaws."""
        turns = flaws.fits(ROTATION) or flaws.lost or bool(flaws.grid)
        wanted = {
            "scales": flaws.fits(SCALE),
            "weights": flaws.junk,
            "levels": flaws.fits(LEVEL),
            "orientations": turns,
            "errors": turns,
            "relocated": flaws.lost,
            "sizes": flaws.fits(SIZE),
            "shifts": flaws.fits(SHIFT),
        }
        count = len(stream.owners.mine)
        return cls(ShotTable.neutral(count, filter(wanted.get, wanted)), np.zeros(count, np.uint8))


def refitted(sample: Sample, found: Survey, before: ShotTable, may_rotate: bool, store: Store) -> ShotTable:
    """Under the flaws and the background that the survey has found. Collective."""
    stream, flaws, source = sample.stream, found.flaws, sample.source
    fitter = sample.fitter(found.intensity, found.background, flaws, flaws.lost)
    if flaws.grid and may_rotate:
        fitter = replace(fitter, searching=Searching(flaws.grid[0], flaws.grid[1], sample.group))
    state = Pass.empty(stream, flaws)
    # A shot that this pass does not read, or does not turn, keeps what it has.
    state.table.put(np.arange(len(state.done)), before)
    is_used = sample.split.halves(np.array(stream.owners.mine, int)) != Subset.UNUSED
    table = every_shot_fitted(stream, source, fitter, before, state, store)
    if flaws.grid and not may_rotate:
        table = replace(table, errors=before.errors)
    table, level = normalised(stream.team, table, is_used)
    if not flaws.background:  # a given one has no pattern to take up the common level
        table = table if table.levels is None else replace(table, levels=table.levels * np.float32(level))
    background = source.added_on_pixels(level * found.background) if flaws.background else None
    return replace(table, background=background).without(before.dropped)


def every_shot_fitted(
    stream: Stream, source: BinnedShots, fitter: Fitter, before: ShotTable, state: Pass, store: Store
) -> ShotTable:
    """The rows that `state` lacks, from their values in `before`. Collective."""
    team, first = stream.team, stream.owners.mine.start
    state = store.recall("pass", Pass) or state
    with Progress(team, "Fitting shots", stream.shots.count, int(team.sum(state.done.sum()))) as progress:
        while team.any(not state.done.all()):
            block, found = np.flatnonzero(state.done == 0)[:BLOCK], []
            for frames in stream.in_step(source.read(first + block)):
                if frames is not None:
                    rows = frames.shots - first
                    found += [
                        (rows[part], fitter.rows_of(x)) for part, x in fitter.fitted(frames, before[rows])
                    ]
            for rows, values in found:
                state.table.put(rows, values)
            state.done[block] = 1
            progress.advance(int(team.sum(len(block))))
            store.keep("pass", state)
            store.mark()
    return state.table


def normalised(team: Team, table: ShotTable, is_used: Array) -> tuple[ShotTable, float]:
    """The intensity takes up a common scale or size. The common level is returned too. Collective."""
    if table.weights is not None and team.sum(table.weights @ is_used) < LEAST_KEPT * team.sum(is_used.sum()):
        table = replace(table, weights=np.ones_like(table.weights))
    if table.weights is not None:  # a tiny one becomes zero, since junk may be a thousand times as bright
        table = replace(table, weights=table.weights * (table.weights > 1e-3))
    weights = is_used * (1.0 if table.weights is None else table.weights.astype(float))
    columns = {
        name: column for name, column in table.columns.items() if name in ("scales", "sizes", "levels")
    }
    total = team.sum(weights.sum()) or 1
    means = {name: team.sum(weights @ column) / total or 1 for name, column in columns.items()}
    table = replace(table, **{name: column / np.float32(means[name]) for name, column in columns.items()})
    return table, means.get("levels", 1.0)
