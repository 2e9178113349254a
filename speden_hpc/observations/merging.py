"""Merging: sums of exposure and signal in small voxels of reciprocal space, at their weighted centroids."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Quantity, SparseFrames
from speden_hpc.observations.from_frames import dense_values, known_scales, parts_of, weigh
from speden_hpc.observations.merging_kernels import (
    BACKGROUND,
    SIGNAL,
    GridSlab,
    Photons,
    PlacedFrames,
    Sums,
    add_dense,
    add_sparse,
)
from speden_hpc.observations.observations import SUBSETS, Observations, Subset, joined
from speden_hpc.observations.placement import Placement
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.slabs import Slabs, share
from speden_hpc.parallel.team import Team

MERGING_OVERSAMPLING = 4
"""Merging voxels across a Shannon voxel. At 4, merging costs under 0.001 of mean FSC on simulated shots."""
GRID_BYTES = 1 << 29
"""Each rank keeps a whole grid of its own up to this size. Beyond it, groups of ranks share one in slabs."""
RINGS = 12
"""Sparse frames are added a ring of pixels at a time, so that the shell which it fills stays in the cache."""
VOXEL_BYTES = SUBSETS * 6 * 8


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

    def __init__(self, team: Team, quantity: Quantity, about: Provenance) -> None:
        self._quantity = quantity
        self._edge = 1 / (MERGING_OVERSAMPLING * about.size)
        half, depth, sharing = grid_layout(team.size, about.size, about.s_max, about.flat, about.friedel)
        self.group = team.group(team.size // sharing)
        self._across = team.across(team.size // sharing)
        below = 0 if about.friedel else half
        planes = Slabs(self.group, below + half).mine
        self._slab = GridSlab(*np.array([half, depth, planes.start, planes.stop, below], np.int32))
        voxels = SUBSETS * (len(planes) * 2 * half * depth + 1)
        self._sums = Sums(np.zeros((voxels, 4)), np.zeros((2, voxels)))

    def add(self, batch: Batch, placement: Placement) -> None:
        used, background = placement.used, placement.background
        pixels = np.ascontiguousarray(batch.detector.vectors[used].T / self._edge, np.float32)
        response = batch.detector.response[used]
        if isinstance(batch.frames, SparseFrames):
            frames = self._frames(placement, known_scales(batch), slice(None))
            for ring in _rings(pixels, len(batch.frames.pixels) / len(batch)):
                add_sparse(
                    pixels.take(ring, axis=1),
                    frames._replace(patches=placement.patches[ring]),
                    response[ring],
                    _photons(batch.frames, len(batch.detector.good), used[ring]),
                    None if background is None else background.take(ring, axis=1),
                    self._slab,
                    self._sums,
                )
            return
        for chosen in parts_of(batch, len(used)):
            values = np.ascontiguousarray(dense_values(batch, used, chosen), float)
            known, weight, share_of_stray = known_scales(batch)[chosen], response[None], np.ones((1, 1))
            if batch.sigmas is not None or self._quantity == "amplitude" or np.isnan(values.sum()):
                # Each pixel of each frame has a weight of its own, which holds the known scale too.
                intensity, weight, exposure = weigh(batch, self._quantity, used, chosen)
                known, values, share_of_stray = np.ones(1), weight * intensity, weight / exposure
            own = placement.background_of(chosen)
            stray = None if own is None else share_of_stray * own
            frames = self._frames(placement, known, chosen)
            add_dense(pixels, frames, weight, values, stray, self._slab, self._sums)

    def observations(self, has_background: bool, dtype: np.dtype) -> Observations:
        """This rank's share of the merged observations, with the subsets apart. Collective."""
        voxels = len(self._sums.moments) // SUBSETS
        mine = share(voxels - 1, self._across.size, self._across.rank)
        found = []
        for subset in range(SUBSETS):
            own = slice(subset * voxels, (subset + 1) * voxels)
            moments, signals = self._sums.moments[own], self._sums.signals[: 1 + has_background, own]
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


def _rings(pixels: Array, entries_per_frame: float) -> list[Array]:
    """One ring for all, unless the photons are so few that going through them for each ring is cheap."""
    if entries_per_frame * RINGS >= pixels.shape[1]:
        return [np.arange(pixels.shape[1])]
    return [np.sort(ring) for ring in np.array_split(np.argsort(np.square(pixels).sum(0)), RINGS)]


def _photons(frames: SparseFrames, pixels: int, used: Array) -> Photons:
    slots = np.full(pixels, -1, np.int32)
    slots[used] = np.arange(len(used))
    return Photons(frames.offsets.astype(np.int64), slots[frames.pixels], np.array(frames.counts, np.float32))
