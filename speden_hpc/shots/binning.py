"""Frames on one working detector, whose pixels are binned to the sampling that fitting a shot needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.diffraction.label_sums import summed_by_label
from speden_hpc.diffraction.shots import Batch, Detector, Shots, SparseFrames
from speden_hpc.observations.from_frames import (
    dense_values,
    known_scales,
    parts_of,
    photon_value,
    usable_pixels,
    weigh,
)
from speden_hpc.observations.observations import BRIGHT, Subset
from speden_hpc.observations.placement import columns_at
from speden_hpc.observations.split import PATCH_WIDTH, Split

DETECTORS_KEPT = 8
WIDEST_GAP = 16
BINS_PER_SHANNON_PIXEL = 5 / PATCH_WIDTH
"""Intensities need two, and a patch holds whole bins. Pixels that are coarser are kept as they are."""
FLAT_DEPTH = 0.2
"""Where the Ewald sphere bends by fewer Shannon pixels, no shot shows it."""
SHARED = ("exposures", "excess")
"""The columns of `BinnedFrames` that may have one row for all."""


@dataclass(frozen=True, eq=False)
class Bins:
    """P bins in order of |s|, so that the first so many are the data to a lower resolution."""

    vectors: Array
    """(P, 3) float32: s times the particle's size, which makes a Shannon pixel 1 wide."""
    radii: Array
    exposure: Array
    """(P,) float32: the summed response of the first detector's pixels."""
    patches: Array
    width: float
    """The usual distance between neighbouring bins."""

    def __len__(self) -> int:
        return len(self.radii)

    def within(self, radius: float) -> "Bins":
        kept = slice(np.searchsorted(self.radii, radius, "right"))
        return Bins(self.vectors[kept], self.radii[kept], self.exposure[kept], self.patches[kept], self.width)

    @property
    def is_flat(self) -> bool:
        """Whether a half turn about the beam leaves a shot as it is."""
        return bool(np.abs(self.vectors[:, 2]).max() < FLAT_DEPTH)

    @property
    def folds(self) -> Array:
        """(P,) bool: two interleaved sets of patches, which each hold their Friedel mates."""
        steps = np.rint(self.vectors[:, :2] / PATCH_WIDTH) @ [1, 1 << 16]
        return uniform(key_of(4), np.abs(steps)) < 0.5


@dataclass(frozen=True)
class BinnedFrames:
    """F binned shots."""

    shots: Array
    """Their numbers."""
    halves: Array
    subsets: Array
    """(F, patches)."""
    rotations: Array
    known_scales: Array
    known_warps: Array
    """(F, 3): the logarithm of the size, and the shift, that take the bins to where its pixels are.
    These three are as the input gives them."""
    counts: Array
    """(F, P) float32, in photons."""
    exposures: Array
    """(F, P) float32: the summed response of the pixels that were read. (1, P) if all shots have the same."""
    excess: Array
    """The same for the given background, less that of the first detector, at an exposure of 1."""

    def __len__(self) -> int:
        return len(self.shots)

    def __getitem__(self, rows: Array) -> "BinnedFrames":
        shared = [name for name in SHARED if len(getattr(self, name)) == 1]
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if k not in shared})

    def stray(self, bins: Bins, background: Array) -> Array:
        """(F or 1, bins): for an exposure of 1, where the first detector has this `background`."""
        return np.maximum(background[: len(bins)] / bins.exposure + self.excess[:, : len(bins)], 0)

    def in_subset(self, bins: Bins, subset: Subset | None = None) -> tuple[Array, Array]:
        """The counts and exposures of the first `bins`, with zeros outside this subset or the working set."""
        chosen = self.subsets < Subset.FREE if subset is None else self.subsets == subset
        mask = chosen.astype(np.float32).take(bins.patches, axis=1)
        return mask * self.counts[:, : len(bins)], mask * self.exposures[:, : len(bins)]


def joined(parts: list[BinnedFrames]) -> BinnedFrames:
    parts, columns = [part for part in parts if len(part)] or parts[:1], {}
    for name in vars(parts[0]):
        own = [getattr(part, name) for part in parts]
        if name in SHARED and all(len(each) == 1 and np.array_equal(each, own[0]) for each in own):
            own = own[:1]
        elif name in SHARED:
            own = [np.broadcast_to(getattr(part, name), part.counts.shape) for part in parts]
        columns[name] = np.concatenate(own)
    return BinnedFrames(**columns)


class BinnedShots:
    """Reads the shots that `split` uses into the bins of their first detector. Nothing is communicated."""

    def __init__(
        self, shots: Shots, split: Split, s_max: float, sampling: float = BINS_PER_SHANNON_PIXEL
    ) -> None:
        self.shots = shots
        self._split = split
        self._s_max = s_max
        pixels = usable_pixels(shots.detector, s_max)
        patches, self._places = split.patches(shots.detector.vectors[pixels])
        self.bins, members = _bins_of(shots.detector, pixels, patches, split.about.size, sampling)
        self._labels = np.full(len(shots.detector.good), -1, np.int32)
        self._labels[pixels] = members
        self._labelled = [(shots.detector, self._labels, np.zeros(2))]
        self.photon = 1.0
        """What one photon reads as."""
        if shots.quantity != "counts":
            self.photon = photon_value(shots) or self._nominal_photon()

    def read(self, shots: Array) -> Iterator[BinnedFrames]:
        """`shots` are in order. Near neighbours are read together, with those between them."""
        for run in np.split(shots, np.flatnonzero(np.diff(shots) > WIDEST_GAP) + 1) if len(shots) else ():
            for batch in self.shots.batches(int(run[0]), int(run[-1]) + 1):
                labels, shift = self._labels_of(batch.detector)
                for rows in parts_of(batch, len(labels)):
                    frames = self._binned(batch, rows, labels, shift)
                    is_used = (frames.halves != Subset.UNUSED) & np.isin(frames.shots, run)
                    yield frames if is_used.all() else frames[np.flatnonzero(is_used)]

    def held(self, shots: Array) -> BinnedFrames:
        """The same, all at once."""
        return joined(list(self.read(shots)) or [next(self.read(np.arange(1)))[np.arange(0)]])

    def background(self, added: Array | None = None) -> Array:
        """(P,) in photons: that which came with the data, and what was `added` to it by pixel."""
        used, total = self._labels >= 0, np.zeros(len(self.bins), np.float32)
        for part in (self.shots.detector.background, added):
            if part is not None:
                total += np.bincount(self._labels[used], part[used]) / self.photon
        return total

    def added_on_pixels(self, background: Array) -> Array:
        """The way back: each bin's excess is shared among its pixels, in the units of the data."""
        excess = (background - self.background()) * self.photon / self.bins.exposure
        return np.where(self._labels >= 0, excess[self._labels] * self.shots.detector.response, 0)

    def _nominal_photon(self) -> float:
        """The outer bins then pass for bright, so that the model's error and not noise sets their weights."""
        counts, exposures = next(self.read(np.arange(min(self.shots.count, 16)))).in_subset(self.bins)
        outer = np.s_[:, len(self.bins) // 2 :]
        return (
            float(np.abs(counts[outer]).sum(dtype=float) / max(np.count_nonzero(exposures[outer]), 1))
            / BRIGHT
            or 1.0
        )

    def _labels_of(self, detector: Detector) -> tuple[Array, Array]:
        """Each pixel of another detector goes to the nearest bin, if that is close by and in its patch.

        Also returns how far they lie from their bins on average.
        """
        if not any(detector is known for known, _, _ in self._labelled):
            from scipy.spatial import cKDTree

            pixels, size = usable_pixels(detector, self._s_max), self._split.about.size
            distance, nearest = cKDTree(self.bins.vectors).query(detector.vectors[pixels] * size)
            patches, places = self._split.patches(detector.vectors[pixels])
            is_alike = (places[patches] == self._places[self.bins.patches[nearest]]).all(1)
            labels = np.full(len(detector.good), -1, np.int32)
            is_used = (distance <= self.bins.width) & is_alike
            labels[pixels[is_used]] = nearest[is_used]
            offsets = (detector.vectors[pixels] * size - self.bins.vectors[nearest])[is_used, :2]
            shift = offsets.sum(0) / max(len(offsets), 1)
            self._labelled = [*self._labelled[-DETECTORS_KEPT:], (detector, labels, shift)]
        return next((labels, shift) for known, labels, shift in self._labelled if known is detector)

    def _binned(self, batch: Batch, rows: slice, labels: Array, shift: Array) -> BinnedFrames:
        pixels, count = np.flatnonzero(labels >= 0), len(self.bins)
        shots, known = np.arange(rows.start, rows.stop) + batch.first, known_scales(batch)[rows]
        weights = batch.detector.response[None, pixels]
        if isinstance(batch.frames, SparseFrames):
            counts = summed_by_label(batch.frames, rows.start, rows.stop, labels, count)
        else:
            values = dense_values(batch, pixels, rows)
            if batch.sigmas is not None or self.shots.quantity == "amplitude" or np.isnan(values.sum()):
                intensity, weight, _ = weigh(batch, self.shots.quantity, pixels, rows)
                values, weights = weight * intensity, weight / known[:, None]
            counts = _bin_sums(values, labels[pixels], count)
        counts /= self.photon
        halves, subsets = self._split.halves(shots), self._split.subsets(shots, self._places)
        exposures = _bin_sums(np.ascontiguousarray(weights), labels[pixels], count)
        stretches = np.ones(len(shots)) if batch.stretches is None else batch.stretches[rows]
        warps = np.c_[np.log(stretches), np.tile(shift, (len(shots), 1))]
        excess = self._excess(batch, rows, pixels, labels[pixels])
        return BinnedFrames(
            shots, halves, subsets, batch.rotations[rows], known, warps, counts, exposures, excess
        )

    def _excess(self, batch: Batch, rows: slice, pixels: Array, labels: Array) -> Array:
        given, count = batch.background_rows, len(self.bins)
        if batch.backgrounds is None and batch.detector.background is self.shots.detector.background:
            return np.zeros((1, count), np.float32)
        given = np.zeros((1, len(batch.detector.good))) if given is None else given
        sums = _bin_sums(columns_at(given if len(given) == 1 else given[rows], pixels), labels, count)
        exposure = np.bincount(labels, batch.detector.response[pixels], count) * self.photon + 1e-30
        sums *= (1 / exposure).astype(np.float32)
        return sums - self.background() / self.bins.exposure


@compiled
def _bin_sums(values: Array, labels: Array, count: int) -> Array:
    sums = np.zeros((len(values), count), np.float32)
    for frame in range(len(values)):
        for p in range(len(labels)):
            sums[frame, np.uint32(labels[p])] += values[frame, p]
    return sums


def _bins_of(
    detector: Detector, pixels: Array, patches: Array, size: float, sampling: float
) -> tuple[Bins, Array]:
    """The bins, and the bin of each of these pixels."""
    vectors, response = detector.vectors[pixels] * size, detector.response[pixels]
    squares = np.rint(vectors[:, :2] * sampling).astype(np.int64)
    keys = np.c_[patches, squares] @ [1 << 40, 1 << 20, 1]
    _, firsts, members = np.unique(keys, return_index=True, return_inverse=True)
    exposure = np.bincount(members, response)
    centres = np.stack([np.bincount(members, response * along) / exposure for along in vectors.T], axis=1)
    radii = np.linalg.norm(centres, axis=1)
    order = np.argsort(radii, kind="stable")
    # Each Shannon pixel that is wholly measured holds about 1/width² bins.
    crowds = np.unique(np.rint(centres[:, :2] / 2) @ [1 << 20, 1], return_counts=True)[1]
    width = 2 / np.sqrt(np.quantile(crowds, 0.6))
    single = (each[order].astype(np.float32) for each in (centres, exposure))
    bins = Bins(next(single), radii[order], next(single), patches[firsts][order], float(width))
    return bins, np.argsort(order)[members]
