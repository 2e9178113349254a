"""The lattice of Gaussian blobs (Eqs. 1–2)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.base.fast_length import fast_length
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

Triple = tuple[int, int, int]

Density = Slab
"""The electrons in each blob: this rank's x rows of an array with axes x, channel, y, z."""

ROUGH_CELL = 1.5
"""In a cell of so many boxes, interpolation is good to about 1 %. A search or a brief trial needs no more."""


@dataclass(frozen=True)
class Lattice:
    """Site (i, j, k) of channel c lies at ((i, j, k) − box // 2 + c/2) · spacing.

    An axis whose cell is one site long is flat: nothing depends on s along it.
    """

    box: Triple
    """The sites that hold unknowns."""
    cell: Triple
    """The period of the transform, in sites; no smaller than the box."""
    spacing: tuple[float, float, float]
    eta: float
    channels: int = 1
    """One for a simple lattice, two for a body-centred one."""

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that are not flat."""
        return tuple(axis for axis in range(3) if self.cell[axis] > 1)

    @property
    def step(self) -> float:
        """Δr: the root mean square of the spacings."""
        return math.sqrt(np.mean([self.spacing[axis] ** 2 for axis in self.axes]))

    @property
    def b_factor(self) -> float:
        """Of one blob, whose transform is exp(−B s²/4)."""
        return self.eta * (2 * math.pi * self.step) ** 2

    @property
    def sites(self) -> int:
        return self.channels * math.prod(self.box)

    @property
    def site_volume(self) -> float:
        return math.prod(self.spacing[axis] for axis in self.axes) / self.channels

    @property
    def periods(self) -> Array:
        """(3,): what turns s into the fractional index of the transform."""
        return np.array([n * d if n > 1 else 0.0 for n, d in zip(self.cell, self.spacing, strict=True)])

    def places(self, axis: int) -> Array:
        """(channels, box[axis]): the sites' coordinates along an axis, in steps."""
        offsets = np.arange(self.channels)[:, None] / 2 * (axis in self.axes)
        return np.arange(self.box[axis]) - self.box[axis] // 2 + offsets

    def slabs(self, team: Team) -> Slabs:
        return Slabs(team, self.box[0])

    def in_cell(self, ratio: float) -> "Lattice":
        """The same sites, in a cell that is at least `ratio` times the box and quick to transform."""
        x, y, z = (fast_length(ratio * n) if n > 1 else 1 for n in self.box)
        return replace(self, cell=(x, y, z))

    def zeros(self, team: Team, dtype: Any) -> Density:
        return np.zeros((len(self.slabs(team).mine), self.channels, *self.box[1:]), dtype)

    def coordinates(self, team: Team) -> tuple[Array, Array, Array]:
        """x, y and z of this rank's sites, shaped to broadcast against a density."""
        x, y, z = (self.places(axis) * self.spacing[axis] for axis in range(3))
        return x.T[self.slabs(team).slice, :, None, None], y[None, :, :, None], z[None, :, None, :]
