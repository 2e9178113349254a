"""The brighter hits of one run, looked at closely: their sizes, some pictures, and their class averages."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.sparse import chosen_frames, frame_numbers
from speden_hpc.hits.blocks import Blocks
from speden_hpc.hits.cells import radii_of, squares
from speden_hpc.hits.classes import Average, class_averages
from speden_hpc.hits.size import Sizes, sizes_of
from speden_hpc.hits.survey import Survey

FRAMES = (100, 400)
"""The brighter half of the sample's hits, within these numbers."""
SHOWN = 8
HALF_SIDE = 32
SHANNON_PIXELS = 8.0
"""The pictures have so many cells from the beam to the edge, and reach so far."""


@dataclass(frozen=True)
class Gallery:
    run: int
    sizes: Sizes | None = None
    frames: tuple[tuple[int, Array], ...] = ()
    """Each with its number in the run."""
    averages: tuple[Average, ...] = ()


def gallery_of(run: int, survey: Survey, sample: Array, blocks: Blocks, seed: int) -> Gallery:
    if not np.isfinite(survey.pixel):
        return Gallery(run)
    frames, detector, pixel = blocks.chosen(run, sample), survey.detector, survey.pixel
    totals = np.bincount(frame_numbers(frames), np.nan_to_num(frames.counts), len(sample))
    hits, levels = np.arange(len(sample)), np.zeros((len(sample), 0))
    if survey.sorter is not None:
        is_hit, fit = survey.sorter.sorted(frames)
        hits, totals, levels = hits[is_hit], fit.scales, fit.levels[:, : len(survey.patterns)]
    if not len(hits):
        return Gallery(run)
    hits = hits[np.argsort(-totals[hits], kind="stable")][: np.clip(len(hits) // 2, *FRAMES)]
    frames = chosen_frames(frames, hits)
    sizes = sizes_of(detector, pixel, frames, levels[hits], survey.patterns)
    radius = min(float(radii_of(detector).max()), SHANNON_PIXELS / sizes.diameter if sizes else np.inf)
    cells = squares(detector, pixel, max(1, round(radius / pixel / HALF_SIDE)), radius)
    if not (half := int(np.abs(cells.keys).max(initial=0))):
        return Gallery(run, sizes)
    pictures = np.full((len(hits), 2 * half + 1, 2 * half + 1), np.nan, np.float32)
    pictures[:, half + cells.keys[:, 1], half + cells.keys[:, 0]] = cells.sums(frames) / cells.exposure
    shown = np.unique(np.linspace(0, len(hits) - 1, SHOWN).round().astype(int))
    averages = class_averages(pictures, np.random.default_rng(seed))
    return Gallery(
        run, sizes, tuple((int(sample[hits[k]]), pictures[k].copy()) for k in shown), tuple(averages)
    )
