"""Merging: sums of exposure and signal in small voxels of reciprocal space, at their weighted centroids."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Quantity, SparseFrames
from speden_hpc.observations.from_frames import dense_values, known_scales, parts_of, usable_pixels, weigh
from speden_hpc.observations.merging_kernels import (
    BACKGROUND,
    SIGNAL,
    GridSlab,
    Photons,
    PlacedFrames,
    Sums,
    add_dense,
    add_sparse,
    expected_totals,
)
from speden_hpc.observations.observations import SUBSETS, Observations, joined
from speden_hpc.observations.placement import Placement
from speden_hpc.parallel.slabs import Slabs, share
from speden_hpc.parallel.team import Team

MERGING_OVERSAMPLING = 4
"""Merging voxels across a Shannon voxel. At 4, merging costs under 0.001 of mean FSC on simulated shots."""
GRID_BYTES = 1 << 29
"""Each rank keeps a whole grid of its own up to this size. Beyond it, groups of ranks share one in slabs."""
RINGS = 12
"""Sparse frames are added a ring of pixels at a time, so that the shell which it fills stays in the cache."""
VOXEL_BYTES = SUBSETS * 6 * 8


class Totals(NamedTuple):
    """Sums over the pixels of each frame."""

    observed: Array
    """Less the background."""
    expected: Array
    background: Array


class _DensePart(NamedTuple):
    """A few dense frames, as `add_dense` takes them."""

    frames: PlacedFrames
    response: Array
    values: Array
    background: Array | None


def merging_voxels(size: float, s_max: float, flat: bool, friedel: bool = True) -> float:
    """How many merging voxels a sphere or disc of radius `s_max` holds. Friedel mates count once."""
    radius = MERGING_OVERSAMPLING * size * s_max
    return (math.pi * radius**2 if flat else 4 * math.pi / 3 * radius**3) / (2 if friedel else 1)


def grid_layout(
    ranks: int, size: float, s_max: float, flat: bool, friedel: bool = True
) -> tuple[int, int, int]:
    """Half the grid's width, its depth, and how many ranks share one copy of it."""
    half = math.ceil(MERGING_OVERSAMPLING * size * s_max) + 1
    depth = 1 if flat else 2 * half
    needed = (2 if friedel else 4) * half**2 * depth * VOXEL_BYTES
    sharing = (n for n in range(1, ranks + 1) if ranks % n == 0 and needed <= n * GRID_BYTES)
    return half, depth, next(sharing, ranks)


class MergeGrid:
    """The sums so far. All ranks of `group` must be given the same batches."""

    def __init__(
        self, team: Team, quantity: Quantity, size: float, s_max: float, flat: bool, friedel: bool = True
    ) -> None:
        self._quantity = quantity
        self._s_max = s_max
        self._edge = 1 / (MERGING_OVERSAMPLING * size)
        half, depth, sharing = grid_layout(team.size, size, s_max, flat, friedel)
        self.group = team.group(team.size // sharing)
        self._across = team.across(team.size // sharing)
        below = 0 if friedel else half
        planes = Slabs(self.group, below + half).mine
        self._slab = GridSlab(*np.array([half, depth, planes.start, planes.stop, below], np.int32))
        voxels = len(planes) * 2 * half * depth + 1
        self._sums = Sums(np.zeros((SUBSETS, voxels, 4)), np.zeros((SUBSETS, 2, voxels)))

    def add(self, batch: Batch, placement: Placement, used: Array) -> None:
        """Add the pixels with the numbers `used`."""
        if not isinstance(batch.frames, SparseFrames):
            pixels = self._in_voxels(batch, used)
            for part in self._dense_parts(batch, placement, used):
                add_dense(pixels, *part, self._slab, self._sums)
            return
        frames = self._frames(placement, known_scales(batch), slice(None))
        for ring in _rings(batch, len(batch.frames.pixels), used):
            background = None if placement.background is None else placement.background[ring]
            photons = _photons(batch.frames, len(batch.detector.good), ring)
            response = batch.detector.response[ring]
            pixels = self._in_voxels(batch, ring)
            add_sparse(pixels, frames, response, photons, background, self._slab, self._sums)

    def table(self) -> Array:
        """The mean signal in each voxel of this rank's slab, over all subsets and groups. Collective."""
        moments, signals = self._sums
        weight = self._across.sum_array(moments[:, :, 0].sum(0))
        signal = self._across.sum_array(signals[:, SIGNAL].sum(0) - signals[:, BACKGROUND].sum(0))
        weight[-1] = 0
        return np.divide(signal, weight, out=np.zeros_like(signal), where=weight > 0).astype(np.float32)

    def totals(self, batch: Batch, placement: Placement, table: Array) -> Totals:
        """What the frames hold, beside what `table` predicts for them. Collective over `group`."""
        used = usable_pixels(batch.detector, self._s_max)
        pixels = self._in_voxels(batch, used)
        if isinstance(batch.frames, SparseFrames):
            photons = _photons(batch.frames, len(batch.detector.good), used)
            running = np.r_[0, np.cumsum(np.where(photons.pixels >= 0, photons.counts, 0), dtype=float)]
            values = np.diff(running[photons.offsets])
            frames = self._frames(placement, known_scales(batch), slice(None))
            expected = expected_totals(pixels, frames, batch.detector.response[used][None], self._slab, table)
            stray = 0.0 if placement.background is None else placement.background[used].sum()
            background = stray * placement.levels
        else:
            sums = [
                (
                    part.values.sum(1),
                    expected_totals(pixels, part.frames, part.response, self._slab, table),
                    part.frames.levels * (0.0 if part.background is None else part.background.sum(1)),
                )
                for part in self._dense_parts(batch, placement, used)
            ]
            values, expected, background = np.concatenate(sums, axis=1)
        return Totals(values - background, self.group.sum_array(expected), background)

    def observations(self, has_background: bool, dtype: np.dtype) -> Observations:
        """This rank's share of the merged observations, with the subsets apart. Collective."""
        mine = share(self._sums.moments.shape[1] - 1, self._across.size, self._across.rank)
        found = []
        for subset in range(SUBSETS):
            moments = self._sums.moments[subset]
            signals = self._sums.signals[subset, : 1 + has_background]
            if self._across.size > 1:
                moments = self._across.sum_array(moments)
                signals = self._across.sum_array(signals)
            filled = mine.start + np.flatnonzero(moments[mine.start : mine.stop, 0] > 0)
            moments = moments.take(filled, axis=0)
            signals = signals.take(filled, axis=1)
            weight = moments[:, 0].copy()
            vectors = (moments[:, 1:] * (self._edge / weight[:, None])).astype(dtype)
            background = signals[BACKGROUND] / weight if has_background else None
            labels = np.full(len(filled), subset, np.uint8)
            found.append(Observations(vectors, signals[SIGNAL] / weight, weight, labels, None, background))
        return joined(found)

    def _in_voxels(self, batch: Batch, used: Array) -> Array:
        return np.ascontiguousarray(batch.detector.vectors[used].T / self._edge, np.float32)

    def _frames(self, placement: Placement, known: Array | float, chosen: slice) -> PlacedFrames:
        return PlacedFrames(
            np.ascontiguousarray(placement.matrices[chosen], np.float32),
            np.ascontiguousarray(placement.offsets[chosen] / self._edge, np.float32),
            np.ascontiguousarray(placement.scales[chosen] * known, float),
            np.ascontiguousarray(placement.weights[chosen], float),
            np.ascontiguousarray(placement.levels[chosen], float),
            np.ascontiguousarray(placement.subsets[chosen], np.uint8),
        )

    def _dense_parts(self, batch: Batch, placement: Placement, used: Array) -> Iterator[_DensePart]:
        background = None if placement.background is None else placement.background[used][None]
        for chosen in parts_of(batch, len(used)):
            values = np.ascontiguousarray(dense_values(batch, used, chosen), float)
            if batch.sigmas is None and self._quantity != "amplitude" and not np.isnan(values.sum()):
                frames = self._frames(placement, known_scales(batch)[chosen], chosen)
                yield _DensePart(frames, batch.detector.response[used][None], values, background)
                continue
            # Each pixel of each frame has a weight of its own, which holds the known scale too.
            intensity, weight, exposure = weigh(batch, self._quantity, used, chosen)
            weighted = None if background is None else weight / exposure * background
            yield _DensePart(self._frames(placement, 1.0, chosen), weight, weight * intensity, weighted)


def _rings(batch: Batch, entries: int, used: Array) -> list[Array]:
    """One ring for all, unless the photons are so few that going through them for each ring is cheap."""
    if entries * RINGS >= len(batch) * len(used):
        return [used]
    outward = used[np.argsort(np.square(batch.detector.vectors[used]).sum(1))]
    return [np.sort(ring) for ring in np.array_split(outward, RINGS)]


def _photons(frames: SparseFrames, pixels: int, used: Array) -> Photons:
    slots = np.full(pixels, -1, np.int32)
    slots[used] = np.arange(len(used))
    return Photons(frames.offsets.astype(np.int64), slots[frames.pixels], np.array(frames.counts, np.float32))
