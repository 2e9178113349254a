"""Merging: sums of exposure and signal in small voxels of reciprocal space, at their weighted centroids."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Quantity
from speden_hpc.observations.from_frames import dense_values, known_scales, parts_of, weigh
from speden_hpc.observations.merging_kernels import (
    BACKGROUND,
    GridRows,
    Pixels,
    PlacedFrames,
    add_frames,
    means_of,
)
from speden_hpc.observations.observations import SUBSETS, Observations, Subset
from speden_hpc.observations.placement import Placement
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.team import Team

MERGING_OVERSAMPLING = 4
"""Merging voxels across a Shannon voxel. At 4, merging costs under 0.001 of mean FSC on simulated shots."""
GRID_BYTES = 1 << 29
"""Each rank keeps a whole grid of its own up to this size. Beyond it, groups of ranks share one."""
VOXEL_BYTES = SUBSETS * 6 * 8


def merging_voxels(size: float, s_max: float, flat: bool, friedel: bool = True) -> float:
    """How many merging voxels a sphere or disc of radius `s_max` holds. Friedel mates count once."""
    radius = MERGING_OVERSAMPLING * size * s_max
    return (math.pi * radius**2 if flat else 4 * math.pi / 3 * radius**3) / (2 if friedel else 1)


def ranks_to_a_grid(ranks: int, voxels: float) -> int:
    return next(
        (n for n in range(1, ranks + 1) if ranks % n == 0 and voxels * VOXEL_BYTES <= n * GRID_BYTES), ranks
    )


def grid_rows(about: Provenance, group: Team) -> GridRows:
    """The ranks take the rows in turn, so that each gets as many pixels."""
    half = math.ceil(MERGING_OVERSAMPLING * about.size * about.s_max) + 1
    below = 0 if about.friedel else half
    y, x = (np.abs(np.arange(-first, half) + 0.5) - 0.5 for first in (below, half))
    room = (half**2 - y[:, None] ** 2 - x**2).ravel()
    is_mine = (room > 0) & (
        (np.arange(len(y))[:, None] + np.arange(len(x))).ravel() % group.size == group.rank
    )
    reach = is_mine * (1 if about.flat else np.ceil(np.sqrt(np.maximum(room, 0))).astype(int))
    ends = np.cumsum(2 * reach)
    return GridRows(
        np.int32(half),
        np.int32(below),
        np.where(is_mine, ends - reach, -1).astype(np.int32),
        np.int32(ends[-1]),
    )


class MergeGrid:
    """The sums so far. All ranks of `group` must be given the same batches."""

    def __init__(self, team: Team, quantity: Quantity, about: Provenance, has_background: bool) -> None:
        self._quantity = quantity
        self._edge = 1 / (MERGING_OVERSAMPLING * about.size)
        sharing = ranks_to_a_grid(
            team.size, merging_voxels(about.size, about.s_max, about.flat, about.friedel)
        )
        self.group = team.group(team.size // sharing)
        self._across = team.across(team.size // sharing)
        self._rows = grid_rows(about, self.group)
        self._sums = np.zeros((SUBSETS, self._rows.voxels, BACKGROUND + has_background))

    def add(self, batch: Batch, placement: Placement) -> None:
        used, sums = placement.used, self._sums.reshape(-1, self._sums.shape[2])
        pixels = np.ascontiguousarray(batch.detector.vectors[used].T / self._edge, np.float32)
        for chosen in parts_of(batch, len(used)):
            values, stray = dense_values(batch, used, chosen), placement.background_of(chosen)
            known, weight = known_scales(batch)[chosen], batch.detector.response[None, used]
            if batch.sigmas is not None or self._quantity == "amplitude" or np.isnan(values.sum()):
                # Each pixel of each frame has a weight of its own, which holds the known scale too.
                intensity, weight, exposure = weigh(batch, self._quantity, used, chosen)
                known, values = np.ones(1), weight * intensity
                stray = None if stray is None else weight / exposure * stray
            stray = np.zeros((0, 0), np.float32) if stray is None or sums.shape[1] == BACKGROUND else stray
            given = Pixels(*map(np.ascontiguousarray, (weight, values, stray)))
            add_frames(pixels, self._frames(placement, known, chosen), given, self._rows, sums)

    def observations(self, dtype: np.dtype) -> Observations:
        """This rank's share of the merged observations, with the subsets apart. Collective."""
        mine = [self._across.summed_share(sums) for sums in self._sums]
        counts = [np.count_nonzero(sums[:, 0] > 0) for sums in mine]
        vectors, columns = np.empty((sum(counts), 3), dtype), np.empty((mine[0].shape[1] - 3, sum(counts)))
        for sums, stop, count in zip(mine, np.cumsum(counts), counts, strict=True):
            means_of(sums, self._edge, vectors[stop - count : stop], columns[:, stop - count : stop])
        weight, intensity, *background = columns
        subsets = np.repeat(np.arange(SUBSETS, dtype=np.uint8), counts)
        return Observations(vectors, intensity, weight, subsets, None, *background)

    def _frames(self, placement: Placement, known: Array, chosen: slice) -> PlacedFrames:
        halves, weights = placement.halves[chosen], placement.weights[chosen]
        order = np.argsort(halves, kind="stable")
        return PlacedFrames(
            np.ascontiguousarray(placement.matrices[chosen], np.float32),
            np.ascontiguousarray(placement.offsets[chosen] / self._edge, np.float32),
            np.ascontiguousarray(placement.scales[chosen] * known, float),
            np.ascontiguousarray(weights, float),
            np.ascontiguousarray(placement.levels[chosen], float),
            order[(halves[order] != Subset.UNUSED) & (weights[order] > 0)],
            placement.patches,
            np.ascontiguousarray(placement.subsets[chosen]),
        )
