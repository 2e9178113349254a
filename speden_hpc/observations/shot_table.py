"""What was fitted for each shot. The rows are split over the ranks, in order."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import REJECTED_BELOW, Batch, Detector
from speden_hpc.parallel.slabs import Slabs


@dataclass(frozen=True)
class ShotTable:
    """A column that is None is as the input gives it. All are in single precision.

    A pixel at s expects  scale · response · |F(size · (s + shift) @ R)|² + level · background.
    """

    scales: Slab | None = None
    """Over the fluence that the input states. Their mean over the good shots is 1."""
    weights: Slab | None = None
    """The probability that the shot shows one whole particle."""
    orientations: Slab | None = None
    """(shots, 4) quaternions: the top of a sharp posterior, or a draw from a broad one."""
    errors: Slab | None = None
    """The width of that posterior, in degrees."""
    relocated: Slab | None = None
    """1 where the given orientation was dropped for one from a search."""
    sizes: Slab | None = None
    shifts: Slab | None = None
    """(shots, 2): of s_x and s_y in the laboratory."""
    levels: Slab | None = None
    dropped: Slab | None = None
    """1 where the user has left the shot out. Its weight stays 0."""
    background: Array | None = None
    """By pixel of the first detector, and whole on every rank. It adds to any that the input gives."""

    @classmethod
    def neutral(cls, count: int, names: Iterable[str]) -> "ShotTable":
        """These columns, with the values that change nothing."""
        rows: dict[str, Any] = {"orientations": (1, 0, 0, 0), "shifts": (0, 0), "errors": 0, "relocated": 0}
        return cls(**{name: np.repeat(np.array([rows.get(name, 1)], np.float32), count, 0) for name in names})

    @property
    def columns(self) -> dict[str, Array]:
        names = (field.name for field in fields(self) if field.name != "background")
        return {name: column for name in names if (column := getattr(self, name)) is not None}

    def each(self, change: Callable[[Array], Array]) -> "ShotTable":
        return replace(self, **{name: change(column) for name, column in self.columns.items()})

    def __getitem__(self, rows: Array | slice) -> "ShotTable":
        return self.each(lambda column: column[rows])

    def put(self, rows: Array, other: "ShotTable") -> None:
        """Overwrite these rows of each column that both tables have."""
        for name in self.columns.keys() & other.columns.keys():
            getattr(self, name)[rows] = getattr(other, name)

    def gathered(self, owners: Slabs, shots: Array) -> "ShotTable":
        """The rows of a few shots, on every rank. Collective."""
        return self.each(lambda column: owners.gathered(column, shots))

    @property
    def is_kept(self) -> Array:
        """Which shots are more likely a particle than junk."""
        return (
            np.ones(len(next(iter(self.columns.values()), ())), bool)
            if self.weights is None
            else self.weights >= REJECTED_BELOW
        )

    def without(self, dropped: Array | None) -> "ShotTable":
        if dropped is None:
            return self
        weights = (dropped == 0).astype(np.float32) * (1 if self.weights is None else self.weights)
        return replace(self, weights=weights, dropped=dropped)

    def matrices(self, batch: Batch) -> Array:
        """For the rows of `batch`: each rotation, times the particle's relative size."""
        found = batch.rotations if self.orientations is None else matrices_of(self.orientations.astype(float))
        for factors in (self.sizes, batch.stretches):
            found = found if factors is None else found * factors[:, None, None]
        return found

    def background_on(self, detector: Detector, first: Detector) -> Array | None:
        """What was fitted on the `first` detector. Another's pixels take that of the nearest in s."""
        if self.background is None or (
            len(detector.good) == len(first.good)
            and np.array_equal(np.asarray(detector.picture), np.asarray(first.picture))
        ):
            return self.background
        from scipy.spatial import cKDTree

        known = np.flatnonzero(first.good)
        nearest = known[cKDTree(first.vectors[known]).query(detector.vectors)[1]]
        return self.background[nearest] * detector.response / first.response[nearest]
