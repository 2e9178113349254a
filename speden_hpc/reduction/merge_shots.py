"""Merging many shots, with a scale for each if the fluence varies."""

from collections.abc import Callable

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch
from speden_hpc.observations.free_set import FreeSet
from speden_hpc.observations.from_frames import usable_pixels
from speden_hpc.observations.merging import MergeGrid, Totals
from speden_hpc.observations.placement import Placement
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.scales import LEAST_SPREAD, shrunk, spread_of
from speden_hpc.reduction.stream import Stream

PROBED_SHOTS = 1000
"""So many tell whether the fluence varies. With more, one shot hardly moves the mean that it is scaled to."""
MOST_PASSES = 8
SCALES_CONVERGED = 0.005
"""The r.m.s. relative change that ends the passes: a tenth of the least spread that is fitted at all."""


def merged_with_scales(stream: Stream, about: Provenance, fit_scales: bool) -> tuple[MergeGrid, Array | None]:
    """Each pass scales the shots to the last pass's grid. The scales are None if the fluence is steady."""
    team, shots = stream.team, stream.shots
    free_set = FreeSet.of(about)

    def placed(batch: Batch) -> Placement:
        return Placement.as_given(batch, free_set.subsets(batch.first, len(batch)))

    grid = new_grid(stream, about)
    for batch in stream.batches("Merging", grid.group):
        grid.add(batch, placed(batch), usable_pixels(batch.detector, about.s_max))
    scales = None
    passes = 1 if shots.count > PROBED_SHOTS else MOST_PASSES
    for _ in range(passes if fit_scales else 0):
        table = grid.table()
        spread = _fluence_spread(stream, grid, table, placed)
        if spread < LEAST_SPREAD and scales is None:
            break
        grid = new_grid(stream, about)
        found = np.zeros(shots.count)
        for batch in stream.batches("Scaling", grid.group):
            totals = grid.totals(batch, placed(batch), table)
            fluence = shrunk(totals.observed, totals.expected, _variance(stream, totals), spread)
            grid.add(batch, placed(batch).with_scales(fluence), usable_pixels(batch.detector, about.s_max))
            found[batch.first : batch.first + len(batch)] = fluence * grid.group.is_root
        before = scales
        scales = team.sum_array(found)
        if before is not None and np.std(scales / before) < SCALES_CONVERGED:
            break
    return grid, scales


def new_grid(stream: Stream, about: Provenance) -> MergeGrid:
    return MergeGrid(stream.team, stream.shots.quantity, about.size, about.s_max, about.flat, about.friedel)


def _variance(stream: Stream, totals: Totals) -> Array:
    return (totals.observed + totals.background) * (stream.shots.quantity == "counts")


def _fluence_spread(
    stream: Stream, grid: MergeGrid, table: Array, placed: Callable[[Batch], Placement]
) -> float:
    batches = stream.batches("Comparing shots", grid.group, PROBED_SHOTS)
    mine = [grid.totals(batch, placed(batch), table) for batch in batches]
    gathered = stream.team.gather_all(mine if grid.group.is_root else [])
    totals = Totals(*np.concatenate([part for parts in gathered for part in parts], axis=1))
    return spread_of(totals.observed, totals.expected, _variance(stream, totals))
