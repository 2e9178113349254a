"""How much of reciprocal space has been measured, in Shannon voxels."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.base.view import View
from speden_hpc.observations.shells import shell_of
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.team import Team

NAMES = ("s_x", "s_y", "s_z")
RECENT_KEYS = 1 << 16
"""So many fit in the second-level cache."""


@dataclass(frozen=True)
class SampledShells:
    measured: Array
    """By shell, the Shannon voxels that hold an observation; a Friedel pair counts once, if the law holds."""
    possible: Array

    @property
    def by_shell(self) -> Array:
        return np.divide(
            self.measured, self.possible, out=np.full(len(self.measured), np.nan), where=self.possible > 0
        )

    @property
    def overall(self) -> float:
        return float(self.measured.sum() / max(self.possible.sum(), 1))


def measured_voxels(team: Team, vectors: Array, size: float, s_max: float, friedel: bool) -> Array:
    """(N, 3): this rank's share of the Shannon voxels within `s_max` that hold any rank's vector."""
    half = math.ceil(size * s_max) + 1
    side = 2 * half + 1
    keys = np.unique(_keys(vectors, vectors.dtype.type(size), half, friedel))
    keys = np.unique(Delivery(team, keys % team.size)(keys))
    voxels = np.transpose(np.unravel_index(keys + half * (side**2 + side + 1), (side,) * 3)) - half
    return voxels[(voxels**2).sum(1) <= (size * s_max) ** 2]


@compiled
def _keys(vectors: Array, size: float, half: int, friedel: bool) -> Array:
    """A number for each vector's voxel. Most repeats are left out, which spares sorting them."""
    side = 2 * half + 1
    seen = np.full(min(len(vectors), RECENT_KEYS) | 1, side**3)
    keys = np.empty(len(vectors), np.int64)
    count = 0
    for m in range(len(vectors)):
        key = 0
        for axis in range(3):
            key = key * side + int(min(max(np.rint(vectors[m, axis] * size), -half), half))
        key = abs(key) if friedel else key  # a Friedel mate has the opposite key
        if seen[key % len(seen)] != key:
            seen[key % len(seen)] = keys[count] = key
            count += 1
    return keys[:count]


def completeness_of(
    team: Team, vectors: Array, size: float, s_max: float, shells: int, flat: bool, friedel: bool = True
) -> SampledShells:
    """Voxels have side 1/`size`, are centred on the origin, and count if their middle is within `s_max`."""
    radius = size * s_max
    half = math.ceil(radius) + 1
    voxels = measured_voxels(team, vectors, size, s_max, friedel)

    def by_shell(squares: Array) -> Array:
        radii = np.sqrt(squares[(squares > 0) & (squares <= radius**2)])
        return np.bincount(shell_of(radii, radius, shells), minlength=shells)

    line = np.arange(-half, half + 1) ** 2
    sheet = line if flat else line[:, None] + line
    possible = sum((by_shell(sheet + row) for row in line[team.rank :: team.size]), np.zeros(shells))
    return SampledShells(
        team.sum_array(by_shell((voxels**2).sum(1))), team.sum_array(possible) / (2 if friedel else 1)
    )


def completeness_views(
    team: Team, vectors: Array, size: float, s_max: float, flat: bool, friedel: bool = True
) -> tuple[View, ...]:
    """Central sections, one Shannon voxel thick, with the number of observations in each Shannon voxel."""
    half = math.ceil(size * s_max)
    side, views = 2 * half + 1, []
    beyond = np.hypot(*(np.indices((side, side)) - half)) > size * s_max
    for across, up, through in ((0, 1, 2), (0, 2, 1), (1, 2, 0))[: 1 if flat else 3]:
        near = vectors[np.abs(vectors[:, through]) <= 0.5 / size]
        column, row = (
            np.rint(near[:, axis] * size).astype(int).clip(-half, half) + half for axis in (across, up)
        )
        counts = team.sum_array(np.bincount(row * side + column, minlength=side**2)).reshape(side, side)
        image = np.where(beyond, np.nan, counts + friedel * counts[::-1, ::-1])
        views.append(View(f"{NAMES[through]} = 0", image, 1 / size, (NAMES[across], NAMES[up])))
    return tuple(views)
