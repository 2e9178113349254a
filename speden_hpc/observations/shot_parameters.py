"""What was fitted for each shot, apart from the frames themselves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Batch
from speden_hpc.observations.free_set import SCORED_SHARE, FreeSet, detector_patches
from speden_hpc.observations.from_frames import usable_pixels
from speden_hpc.observations.observations import FREE
from speden_hpc.observations.placement import UNUSED, Placement
from speden_hpc.observations.provenance import Provenance


@dataclass(frozen=True)
class ShotParameters:
    """A row for each shot, the same on every rank. A column that is None is as the input gives it.

    A pixel at s expects  scale · response · |F(size · (s + shift) @ R)|² + level · background.
    """

    scales: Array | None = None
    """Over the fluence that the input states. Their mean over the good shots is 1."""
    weights: Array | None = None
    """The probability that the shot shows one whole particle."""
    orientations: Array | None = None
    """(shots, 4) quaternions."""
    relocated: Array | None = None
    """True where the given orientation was dropped for one from a fresh search."""
    sizes: Array | None = None
    shifts: Array | None = None
    """(shots, 2): of s_x and s_y in the laboratory."""
    levels: Array | None = None
    background: Array | None = None
    """By pixel, not by shot. It adds to any background that the input gives."""
    half: int | None = None
    """If set, only the shots of this half are used, and they are halved again."""

    @property
    def beyond_scales(self) -> bool:
        """Whether anything more than a scale was fitted to the shots' pixels."""
        columns = (self.weights, self.orientations, self.sizes, self.shifts, self.levels, self.background)
        return any(column is not None for column in columns)

    def subsets(self, batch: Batch, about: Provenance) -> Array:
        """Of whole shots. A free shot is `FREE`."""
        shots = batch.first + np.arange(len(batch))
        free = FreeSet.of(about).subsets(batch.first, len(batch)) == FREE
        subsets = np.where(free, FREE, self.halves(shots))
        if self.half is not None:
            subsets[shots % 2 != self.half] = UNUSED
        return subsets.astype(np.uint8)

    def halves(self, shots: Array) -> Array:
        """The half of the working set to which each shot belongs, or would belong if it were not free."""
        return shots % 2 if self.half is None else shots // 2 % 2

    def placement(self, batch: Batch, about: Provenance) -> Placement:
        rows = slice(batch.first, batch.first + len(batch))
        given = Placement.as_given(batch, self.subsets(batch, about))
        matrices = given.matrices
        if self.orientations is not None:
            matrices = matrices_of(self.orientations[rows].astype(float))
        if self.sizes is not None:
            matrices = matrices * self.sizes[rows, None, None]
        offsets = given.offsets
        if self.shifts is not None:
            offsets = np.einsum("fi,fij->fj", self.shifts[rows], matrices[:, :2])
        return Placement(
            matrices=matrices,
            offsets=offsets,
            scales=given.scales if self.scales is None else self.scales[rows],
            weights=given.weights if self.weights is None else self.weights[rows],
            subsets=given.subsets,
            levels=given.levels if self.levels is None else self.levels[rows],
            background=self.total_background(batch),
        )

    def total_background(self, batch: Batch) -> Array | None:
        given = batch.detector.background
        if self.background is None:
            return given
        count = len(batch.detector.good)
        fitted = self.background if len(self.background) == count else np.zeros(count)  # another detector
        return fitted if given is None else given + fitted

    def parts(self, batch: Batch, about: Provenance) -> Iterator[tuple[Placement, Array]]:
        """The frames with the numbers of their pixels, such that each part of a frame is in one subset.

        A free shot that has parameters of its own stays free only where its pixels did not set them.
        """
        placement = self.placement(batch, about)
        used = usable_pixels(batch.detector, about.s_max)
        free = placement.subsets == FREE
        if not self.beyond_scales or not free.any():
            yield placement, used
            return
        scored = detector_patches(batch.detector.vectors[used], about) < SCORED_SHARE
        halves = self.halves(batch.first + np.arange(len(batch)))
        for subsets, pixels in (
            (np.where(free, UNUSED, placement.subsets), used),
            (np.where(free, halves, UNUSED), used[~scored]),
            (np.where(free, FREE, UNUSED), used[scored]),
        ):
            yield replace(placement, subsets=subsets.astype(np.uint8)), pixels
