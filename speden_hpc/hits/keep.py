"""Sorting every frame, and storing the hits on pixels that are no finer than the size needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Reason, SparseFrames
from speden_hpc.diffraction.sparse import chosen_frames
from speden_hpc.hits.blocks import Block, Blocks
from speden_hpc.hits.cells import Cells, squares
from speden_hpc.hits.survey import Survey
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.files.hits_h5 import append
from speden_hpc.observations.from_frames import usable_pixels
from speden_hpc.parallel.gather import collect_in_turn
from speden_hpc.parallel.team import Team

WIDEST_BIN = 0.16
"""In Shannon pixels. It takes 4 % off the finest fringe of a particle, and 1 % off the usual one."""


@dataclass(frozen=True)
class Kept:
    """Of one block."""

    block: Block
    reasons: Array
    frames: SparseFrames
    levels: Array
    """These two are of its hits."""


def bins_of(survey: Survey, size: float | None, s_max: float) -> tuple[Cells, int]:
    """With their side in pixels. The keys are the rows and columns at which to draw them."""
    detector, side = survey.detector, 1
    if size is not None and np.isfinite(survey.pixel):
        side = max(1, int(WIDEST_BIN / size / survey.pixel))
    is_used = np.zeros(len(detector.good), bool)
    is_used[usable_pixels(detector, s_max)] = True
    if side > 1:
        coarse = squares(detector, survey.pixel, side)
        return Cells.of(detector, -coarse.keys[coarse.labels, ::-1], is_used), side
    keys = detector.picture
    if keys is None:
        keys = np.rint(-detector.vectors[:, 1::-1] / np.nan_to_num(survey.pixel, nan=1)).astype(int)
    labels = np.where(is_used, np.cumsum(is_used) - 1, -1).astype(np.int32)
    return Cells(labels, keys[is_used], detector.response), 1


def store_detector(file: h5py.File, number: int, survey: Survey, bins: Cells, side: int) -> None:
    given = survey.detector.background
    patterns = np.reshape([bins.totals(each) for each in survey.patterns], (len(survey.patterns), len(bins)))
    if given is not None:
        patterns = bins.totals(given)[None]
    columns = {
        "vectors": np.stack([bins.means(along) for along in survey.detector.vectors.T], axis=1),
        "response": bins.exposure / side**2,
        "picture": (bins.keys - bins.keys.min(0)).astype(np.int32),
        "background": patterns[:1].sum(0),
        "patterns": patterns.astype(np.float32),
        "offsets": np.zeros(1, np.int64),
    }
    append(file, {f"runs/{number}/{name}": column for name, column in columns.items()})


def keep_hits(
    team: Team,
    blocks: Blocks,
    surveys: Sequence[Survey],
    bins: Sequence[Cells],
    faults: Array,
    take: Callable[[Kept], None],
) -> None:
    """The first rank takes each block in turn. Collective."""

    def make(index: int) -> Kept:
        block = blocks.all[index]
        survey, cells, photons = surveys[block.run], bins[block.run], blocks.photons(block)
        reasons = faults[blocks.runs[block.run].first :][block.frames.start : block.frames.stop].copy()
        levels = np.ones(
            (len(reasons), max(len(survey.patterns), survey.detector.background is not None)), np.float32
        )
        step = 1 + BATCH_VALUES // (len(survey.sorter.rings.cells) if survey.sorter else 1)
        for first in range(0, len(reasons) if survey.sorter else 0, step):
            assert survey.sorter is not None
            rows = np.arange(first, min(first + step, len(reasons)))
            is_hit, fit = survey.sorter.sorted(chosen_frames(photons, rows))
            reasons[rows[~is_hit & (reasons[rows] == Reason.USED)]] = Reason.BLANK
            if len(survey.patterns):
                levels[rows] = np.c_[np.maximum(fit.levels[:, 0], 0.1), fit.levels[:, 1:]]
        hits = np.flatnonzero(reasons == Reason.USED)
        return Kept(block, reasons, cells.listed(chosen_frames(photons, hits)), levels[hits])

    collect_in_turn(team, len(blocks.all), make, take)


def store_block(file: h5py.File, kept: Kept, numbers: Array, stretches: Array | None) -> None:
    """`numbers` and `stretches` are of all the run's frames."""
    group, hits = (
        f"runs/{kept.block.run}",
        kept.block.frames.start + np.flatnonzero(kept.reasons == Reason.USED),
    )
    columns = {
        "offsets": len(file.get(f"{group}/pixels", ())) + kept.frames.offsets[1:],
        "pixels": kept.frames.pixels,
        "counts": kept.frames.counts,
        "numbers": numbers[hits],
        "levels": kept.levels,
        "stretches": None if stretches is None else stretches[hits],
    }
    append(file, {f"{group}/{name}": column for name, column in columns.items()})
