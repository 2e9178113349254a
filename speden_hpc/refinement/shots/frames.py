"""Frames as photon counts on a common set of pixels, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Quantity
from speden_hpc.observations.free_set import SCORED_SHARE, detector_patches
from speden_hpc.observations.from_frames import (
    dense_values,
    known_scales,
    parts_of,
    usable_pixels,
    weigh,
)
from speden_hpc.observations.observations import FREE
from speden_hpc.observations.placement import UNUSED
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.shots.kernels import SCORED
from speden_hpc.refinement.shots.reference import Reference


@dataclass(frozen=True)
class Pixels:
    """The P usable pixels of a detector, from the beam outward."""

    numbers: Array
    vectors: Array
    """(3, P) float32, in Shannon pixels."""
    inner: int
    """How many the reference's table serves."""
    radial_mean: Array
    """The reference's."""
    response: Array
    background: Array
    """At a level of 1; zero if there is none."""
    patches: Array
    """A random number in [0, 1) that the pixels of a patch, and of its Friedel mate, share."""

    @property
    def radii(self) -> Array:
        return np.maximum.accumulate(np.linalg.norm(self.vectors, axis=0))  # in order despite rounding


@dataclass(frozen=True)
class PixelFrames:
    """F shots. A pixel expects  gain · (scale · known scale · response · |F|² + level · background)."""

    shots: Array
    """Their numbers."""
    halves: Array
    rotations: Array
    """As the input gives them."""
    known_scales: Array
    counts: Array
    """(F, P) float32."""
    gains: Array
    """(F, P) float32: counts for each unit of the pixel's value. Zero where it has none."""
    folds: Array
    """(F, P) uint8: 0 and 1 for two interleaved sets of pixels that are fitted, or `SCORED`."""
    pixels: Pixels

    def __len__(self) -> int:
        return len(self.shots)

    def __getitem__(self, rows: Array) -> "PixelFrames":
        columns = {name: column[rows] for name, column in vars(self).items() if name != "pixels"}
        return replace(self, **columns)

    def signal(self, scales: Array, intensity: Array) -> Array:
        """The counts that `intensity` gives, for each frame and pixel."""
        exposure = (scales * self.known_scales).astype(np.float32)[:, None] * self.pixels.response
        return self.gains * exposure * intensity

    def stray(self, levels: Array) -> Array:
        return self.gains * (levels.astype(np.float32)[:, None] * self.pixels.background)


def frames_of(batch: Batch, quantity: Quantity, data: Dataset, reference: Reference) -> Iterator[PixelFrames]:
    """Those of the batch that `data` uses."""
    pixels = _pixels(batch, data, reference)
    subsets = data.parameters.subsets(batch, data.about)
    for part in parts_of(batch, len(pixels.numbers)) if len(pixels.numbers) else ():
        values, gains = _values_and_gains(batch, quantity, pixels.numbers, part)
        gains *= np.float32(data.counts_per_value)
        shots = batch.first + np.arange(part.start, part.stop)
        folds = _folds(batch.rotations[part], subsets[part] == FREE, pixels, data)
        counts = gains * np.maximum(values, 0)
        frames = PixelFrames(
            shots,
            data.parameters.halves(shots),
            batch.rotations[part],
            known_scales(batch)[part],
            counts,
            gains,
            folds,
            pixels,
        )
        used = subsets[part] != UNUSED
        if used.any():
            yield frames if used.all() else frames[used]


def _pixels(batch: Batch, data: Dataset, reference: Reference) -> Pixels:
    detector = batch.detector
    numbers = usable_pixels(detector, data.about.s_max)
    radii = np.linalg.norm(detector.vectors[numbers], axis=1)
    numbers = numbers[np.argsort(radii, kind="stable")]
    radii.sort()
    background = data.parameters.total_background(batch)
    return Pixels(
        numbers=numbers,
        vectors=np.ascontiguousarray(detector.vectors[numbers].T * data.about.size, np.float32),
        inner=int(np.searchsorted(radii * data.about.size, reference.radius, side="right")),
        radial_mean=reference.profile.falling(radii).astype(np.float32),
        response=detector.response[numbers].astype(np.float32),
        background=(np.zeros(len(numbers)) if background is None else background[numbers]).astype(np.float32),
        patches=detector_patches(detector.vectors[numbers], data.about),
    )


def _values_and_gains(batch: Batch, quantity: Quantity, numbers: Array, part: slice) -> tuple[Array, Array]:
    if batch.sigmas is None and quantity != "amplitude":
        values = np.ascontiguousarray(dense_values(batch, numbers, part), np.float32)
        missing = np.isnan(values)
        return np.where(missing, np.float32(0), values), (~missing).astype(np.float32)
    intensity, weight, exposure = weigh(batch, quantity, numbers, part)
    return (intensity * exposure).astype(np.float32), (weight / exposure).astype(np.float32)


def _folds(rotations: Array, free: Array, pixels: Pixels, data: Dataset) -> Array:
    """The scored pixels are those that are in the free set, by whole shots or by patches."""
    folds = np.tile((pixels.patches * 4).astype(np.uint8) % 2, (len(free), 1))
    if data.free_set.free_shots:
        folds[free[:, None] & (pixels.patches < SCORED_SHARE)] = SCORED
    else:
        vectors = (pixels.vectors.T / data.about.size @ rotations).reshape(-1, 3)
        draws = data.free_set.patch_draws(vectors, data.about.size, data.about.s_max)
        folds[draws.reshape(folds.shape) < data.about.free_fraction] = SCORED
    return folds
