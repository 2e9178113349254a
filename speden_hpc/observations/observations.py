"""Measurements of |F|² at points of reciprocal space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.base.jit.lengths import squared_lengths
from speden_hpc.observations.voxels import filled_voxels


class Subset(IntEnum):
    """As `Split` deals them. Merged files store these numbers."""

    FIRST_HALF = 0
    SECOND_HALF = 1
    FREE = 2
    TUNING = 3
    UNUSED = 4


WORK = (Subset.FIRST_HALF, Subset.SECOND_HALF)
SUBSETS = int(Subset.UNUSED)
BRIGHT = 100.0
"""Photons. With so many, noise is as small as a good model's error. Values that are no counts pass for it."""


@dataclass(frozen=True)
class Observations:
    """This rank's M observations."""

    vectors: Array
    """(M, 3): s in the particle's frame."""
    intensity: Array
    """The measured |F|², background included. It may be negative."""
    weight: Array
    """The amplitude's variance is 1/(4 · weight). For photons, count = weight · intensity."""
    subset: Array
    shot: Array | None = None
    """None once shots have been merged."""
    background: Array | None = None
    """The part of `intensity` that is expected without a particle."""

    @classmethod
    def none(cls, dtype: np.dtype, has_background: bool) -> "Observations":
        """No observations, with the types of unmerged ones."""
        empty = np.zeros(0)
        background = empty if has_background else None
        return cls(np.zeros((0, 3), dtype), empty, empty, empty.astype("u1"), empty.astype("i4"), background)

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def radii(self) -> Array:
        return np.sqrt(squared_lengths(self.vectors))

    @property
    def is_held_out(self) -> Array:
        return self.subset >= Subset.FREE

    @property
    def signal(self) -> Array:
        return self.intensity if self.background is None else self.intensity - self.background

    @property
    def amplitude(self) -> Array:
        return np.sqrt(np.maximum(self.signal, 0))

    def each(self, change: Callable[[Array], Array]) -> "Observations":
        """Apply `change` to every column."""
        columns = (getattr(self, column.name) for column in fields(self))
        return Observations(*(None if column is None else change(column) for column in columns))  # type: ignore[arg-type]

    def where(self, chosen: Array) -> "Observations":
        return self if chosen.all() else self.each(lambda column: column.compress(chosen, axis=0))

    def within(self, s_max: float) -> "Observations":
        return self.where(self.radii <= s_max * (1 + 1e-6))

    def astype(self, dtype: np.dtype) -> "Observations":
        return self.each(
            lambda column: column.astype(dtype, copy=False) if column.dtype.kind == "f" else column
        )

    def with_weights_times(self, factor: float) -> "Observations":
        return self if factor == 1 else replace(self, weight=self.weight * factor)

    def with_more_background(self, more: Array) -> "Observations":
        return replace(self, background=more if self.background is None else self.background + more)

    def with_fluence(self, fluence: Array | float) -> "Observations":
        """The same pixel values, taken to have come from a beam `fluence` times as strong."""
        fluence = np.asarray(fluence, self.weight.dtype)
        background = None if self.background is None else self.background / fluence
        return replace(
            self, intensity=self.intensity / fluence, weight=self.weight * fluence, background=background
        )


def joined(parts: Sequence[Observations]) -> Observations:
    def column(name: str) -> Array | None:
        pieces = [getattr(part, name) for part in parts]
        return None if pieces[0] is None else np.concatenate(pieces)

    return Observations(*(column(field.name) for field in fields(Observations)))  # type: ignore[arg-type]


def coarsened(
    observations: Observations, edge: float, friedel: bool = True, voxels: Array | None = None
) -> Observations:
    """This rank's observations merged in `voxels` of side `edge`, each at its weighted centroid."""
    if voxels is None:
        voxels = filled_voxels(observations.vectors, edge, friedel)
    weight, background = observations.weight, observations.background
    vectors, (total, intensity, stray) = _means(
        observations.vectors,
        friedel,
        weight,
        observations.intensity,
        weight[:0] if background is None else background,
        voxels,
    )
    subset = np.full(len(total), observations.subset.min(initial=Subset.TUNING), np.uint8)
    return Observations(vectors, intensity, total, subset, None, None if background is None else stray)


@compiled
def _means(
    vectors: Array, friedel: bool, weight: Array, intensity: Array, background: Array, voxels: Array
) -> tuple[Array, Array]:
    """The centroids; and the summed weight, the mean intensity and the mean background, if there is one."""
    count = voxels.max() + 1 if len(voxels) else 0
    sums = np.zeros((count, 6))
    for m in range(len(vectors)):
        own, share = sums[voxels[m]], np.float64(weight[m])
        for axis in range(3):
            own[axis] += (-share if friedel and vectors[m, 1] < 0 else share) * vectors[m, axis]
        own[3] += share
        own[4] += share * intensity[m]
        own[5] += share * background[m] if len(background) else 0
    centroids, columns = np.empty((count, 3), weight.dtype), np.empty((3, count), weight.dtype)
    for voxel in range(count):
        for k in range(3):
            centroids[voxel, k] = sums[voxel, k] / sums[voxel, 3]
            columns[k, voxel] = sums[voxel, 3 + k] / (sums[voxel, 3] if k else 1)
    return centroids, columns
