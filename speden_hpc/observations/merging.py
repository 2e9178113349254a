"""Merging: sums of exposure and signal in small cubes of reciprocal space, at their weighted centroids."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import prefetch
from speden_hpc.diffraction.shots import Batch, Quantity, SparseFrames
from speden_hpc.observations.from_frames import dense_values, known_scales, parts_of, usable_pixels, weigh
from speden_hpc.observations.observations import FREE, Observations, joined
from speden_hpc.parallel.slabs import Slabs, share
from speden_hpc.parallel.team import Team

CUBES_PER_SPECKLE = 4
GRID_BYTES = 1 << 29
"""Each rank keeps a whole grid of its own up to this size. Beyond it, groups of ranks share one in slabs."""
RINGS = 12
"""Sparse frames are added a ring of pixels at a time, so that the shell which it fills stays in the cache."""
AHEAD = 24
CUBE_BYTES = (FREE + 1) * 6 * 8

at = np.uint64


@inlined
def _locate(pixels: Array, turn: Array, bounds: Array, places: Array, cubes: Array) -> None:
    """Each pixel's place, in cubes and with s_y ≥ 0, and its cube; the last one takes other slabs'."""
    half, depth, first, last = bounds[0], bounds[1], bounds[2], bounds[3]
    spare, middle, level = (last - first) * 2 * half * depth, np.float32(half), np.float32(depth // 2)
    a, b, c = turn[0], turn[1], turn[2]
    xx, xy, xz, yx, yy, yz, zx, zy, zz = a[0], a[1], a[2], b[0], b[1], b[2], c[0], c[1], c[2]
    for p in range(pixels.shape[1]):
        u, v, w = pixels[0, p], pixels[1, p], pixels[2, p]
        x, y, z = u * xx + v * yx + w * zx, u * xy + v * yy + w * zy, u * xz + v * yz + w * zz
        if y < 0:
            x, y, z = -x, -y, -z
        places[0, p], places[1, p], places[2, p] = x, y, z
        plane = np.int32(y)
        cube = ((plane - first) * 2 * half + np.int32(x + middle)) * depth + np.int32(z + level)
        cubes[p] = cube if first <= plane < last else spare


@compiled
def _add(
    pixels: Array, turns: Array, bounds: Array, subsets: Array, scales: Array, weights: Array, values: Array,
    background: Array, offsets: Array, entries: Array, counts: Array, moments: Array, signals: Array,
) -> None:  # fmt: skip
    """Rows of `weights`, `values` and `background` are frames; one row serves all, and none is nothing."""
    places, cubes = np.empty_like(pixels), np.empty(pixels.shape[1], np.uint32)
    for turn in range((FREE + 1) * len(turns)):  # one subset's sums at a time stay in the cache
        subset, frame = divmod(turn, len(turns))
        if subsets[frame] != subset:
            continue
        _locate(pixels, turns[frame], bounds, places, cubes)
        moment, signal = moments[subset].reshape(-1), signals[subset]
        row, scale = weights[frame % len(weights)], scales[frame]
        for p in range(len(cubes)):
            prefetch(moment, 4 * np.int64(cubes[min(p + AHEAD, len(cubes) - 1)]))
            weight, to = row[p] * scale, at(4) * cubes[p]
            moment[to] += weight
            moment[to + at(1)] += weight * places[0, p]
            moment[to + at(2)] += weight * places[1, p]
            moment[to + at(3)] += weight * places[2, p]
        for column, added in enumerate((values, background)):
            for p in range(len(cubes) if len(added) else 0):
                signal[column, cubes[p]] += added[frame % len(added), p]
        for entry in range(offsets[frame], offsets[frame + 1]):
            if entries[entry] >= 0:
                signal[0, cubes[entries[entry]]] += counts[entry]


@compiled
def _expect(pixels: Array, turns: Array, bounds: Array, weights: Array, table: Array) -> Array:
    places, cubes = np.empty_like(pixels), np.empty(pixels.shape[1], np.uint32)
    totals = np.zeros(len(turns))
    for frame in range(len(turns)):
        _locate(pixels, turns[frame], bounds, places, cubes)
        row, total = weights[frame % len(weights)], 0.0
        for p in range(len(cubes)):
            total += row[p] * table[cubes[p]]
        totals[frame] = total
    return totals


def cubes_within(size: float, limit: float, flat: bool) -> float:
    """How many cubes half a sphere of radius `limit` holds, or half a disc."""
    radius = CUBES_PER_SPECKLE * size * limit
    return math.pi / 2 * radius**2 if flat else 2 * math.pi / 3 * radius**3


def grid_layout(ranks: int, size: float, limit: float, flat: bool) -> tuple[int, int, int]:
    """The grid's planes (half its width), its depth, and how many ranks share one copy of it."""
    half = math.ceil(CUBES_PER_SPECKLE * size * limit) + 1
    depth = 1 if flat else 2 * half
    sharing = [n for n in range(1, ranks + 1) if ranks % n == 0]
    return (
        half,
        depth,
        next((n for n in sharing if 2 * half**2 * depth * CUBE_BYTES <= n * GRID_BYTES), ranks),
    )


class MergeGrid:
    """The sums so far. All ranks of `group` must be given the same batches."""

    def __init__(self, team: Team, quantity: Quantity, size: float, limit: float, flat: bool) -> None:
        self._quantity, self._limit, self._edge = quantity, limit, 1 / (CUBES_PER_SPECKLE * size)
        half, depth, sharing = grid_layout(team.size, size, limit, flat)
        self.group, self._across = team.group(team.size // sharing), team.across(team.size // sharing)
        planes = Slabs(self.group, half).mine
        self._bounds = np.array([half, depth, planes.start, planes.stop], np.int32)
        cubes = len(planes) * 2 * half * depth + 1
        self._moments, self._signals = np.zeros((FREE + 1, cubes, 4)), np.zeros((FREE + 1, 2, cubes))

    def add(self, batch: Batch, subsets: Array, fluence: Array) -> None:
        """Add frames whose beam was `fluence` times what the batch says."""
        for frames, pixels, turns, weights, values, background, photons in self._rings(batch):
            _add(
                pixels, turns, self._bounds, subsets[frames], fluence[frames] * photons.scales, weights,
                values, background, photons.offsets, photons.entries, photons.counts, self._moments,
                self._signals,
            )  # fmt: skip

    def table(self) -> Array:
        """The mean signal in each cube of this rank's slab, over all subsets and groups. Collective."""
        weight = self._across.sum_array(self._moments[:, :, 0].sum(0))
        signal = self._across.sum_array(self._signals[:, 0].sum(0) - self._signals[:, 1].sum(0))
        weight[-1] = 0
        return np.divide(signal, weight, out=np.zeros_like(signal), where=weight > 0).astype(np.float32)

    def totals(self, batch: Batch, table: Array) -> Array:
        """(3, frames): each frame's summed signal, what `table` predicts, and its background. Collective."""
        totals, used = np.zeros((3, len(batch))), usable_pixels(batch.detector, self._limit)
        for frames, pixels, turns, weights, values, background, photons in self._parts(batch, used):
            sums = np.r_[0, np.cumsum(np.where(photons.entries >= 0, photons.counts, 0), dtype=float)]
            totals[2, frames] = background.sum(1) if len(background) else 0
            totals[0, frames] = values.sum(1) if len(values) else np.diff(sums[photons.offsets])
            totals[1, frames] = _expect(pixels, turns, self._bounds, weights, table) * photons.scales
        return np.array([totals[0] - totals[2], self.group.sum_array(totals[1]), totals[2]])

    def observations(self, has_background: bool, dtype: np.dtype) -> Observations:
        """This rank's share of the merged observations, with the subsets apart. Collective."""
        mine, found = share(self._moments.shape[1] - 1, self._across.size, self._across.rank), []
        for subset in range(FREE + 1):
            moments, signals = self._moments[subset], self._signals[subset, : 1 + has_background]
            if self._across.size > 1:
                moments, signals = self._across.sum_array(moments), self._across.sum_array(signals)
            used = mine.start + np.flatnonzero(moments[mine.start : mine.stop, 0] > 0)
            moments, signals = moments.take(used, axis=0), signals.take(used, axis=1)
            weight = moments[:, 0].copy()
            vectors = (moments[:, 1:] * (self._edge / weight[:, None])).astype(dtype)
            background = signals[1] / weight if has_background else None
            labels = np.full(len(used), subset, np.uint8)
            found.append(Observations(vectors, signals[0] / weight, weight, labels, None, background))
        return joined(found)

    def _rings(self, batch: Batch) -> Iterator["_Part"]:
        used = usable_pixels(batch.detector, self._limit)
        rings = [used]
        if isinstance(batch.frames, SparseFrames) and len(batch.frames.pixels) * RINGS < len(batch) * len(
            used
        ):
            rings = np.array_split(used[np.argsort(np.square(batch.detector.vectors[used]).sum(1))], RINGS)
        for ring in rings:
            yield from self._parts(batch, np.sort(ring))

    def _parts(self, batch: Batch, used: Array) -> Iterator["_Part"]:
        detector = batch.detector
        pixels = np.ascontiguousarray(detector.vectors[used].T / self._edge, np.float32)
        turns, nothing = np.ascontiguousarray(batch.rotations, np.float32), np.zeros((0, len(used)))
        if isinstance(batch.frames, SparseFrames):
            slots = np.full(len(detector.good), -1, np.int32)
            slots[used] = np.arange(len(used))
            photons = _Photons(
                known_scales(batch), batch.frames.offsets.astype(np.int64), slots[batch.frames.pixels],
                np.array(batch.frames.counts, np.float32),
            )  # fmt: skip
            background = nothing if detector.background is None else detector.background[used][None]
            yield slice(None), pixels, turns, detector.response[used][None], nothing, background, photons
            return
        for frames in parts_of(batch, len(used)):
            values, scales = dense_values(batch, used, frames).astype(float), known_scales(batch)[frames]
            weight = detector.response[used][None]
            background = nothing if detector.background is None else detector.background[used][None]
            if batch.sigmas is not None or self._quantity == "amplitude" or np.isnan(values.sum()):
                intensity, weight, exposure = weigh(batch, self._quantity, used, frames)
                values, scales = weight * intensity, np.ones(len(weight))
                background = weight / exposure * background if len(background) else nothing
            none = _Photons(scales, np.zeros(len(values) + 1, np.int64), np.zeros(0, "i4"), np.zeros(0, "f4"))
            yield frames, pixels, turns[frames], weight, values, background, none


class _Photons(NamedTuple):
    """Sparse frames by the usable pixels' own numbers (−1: not usable), with their known scales."""

    scales: Array
    offsets: Array
    entries: Array
    counts: Array


_Part = tuple[slice, Array, Array, Array, Array, Array, _Photons]
"""Which frames; the pixels in cubes; the rotations; weights, values and background by frame; the photons."""
