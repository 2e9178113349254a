"""The difference between two maps in one frame, and how large a one their noise alone would make."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.lattice_fsc import FILTER_EDGE
from speden_hpc.particle.density_map import DensityMap

SHELLS = 8
"""The two are brought to one scale in so many, since each has its own fluence and B factor."""


@dataclass(frozen=True)
class Difference:
    density: DensityMap
    """On the grid and the scale of the reference."""
    noise: float | None
    """The largest value of the same difference between the halves of each; None without half maps."""


def difference_of(
    maps: Sequence[DensityMap], references: Sequence[DensityMap], resolution: float
) -> Difference:
    """Each is a map, and then its half maps if it has any. It needs no ranks."""
    grid = references[0]
    shape = grid.values.shape
    along = [np.fft.fftfreq(n, edge) for n, edge in zip(shape[:2], grid.voxel, strict=False)]
    along.append(np.fft.rfftfreq(shape[2], grid.voxel[2]))
    radii = resolution * np.sqrt(sum(each**2 for each in np.ix_(*along)))
    passed = np.cos(np.pi / 2 * np.clip((radii - 1) / FILTER_EDGE + 0.5, 0, 1)) ** 2
    shells = np.minimum(radii * SHELLS, SHELLS).astype(int).ravel()

    def by_shell(values: Array) -> Array:
        return np.bincount(shells, np.broadcast_to(values, radii.shape).ravel(), SHELLS + 1)[:SHELLS] + 1e-30

    def spectrum(density: DensityMap) -> Array:
        return np.fft.rfftn(_on_grid(density, grid)) * passed

    wanted, middles = by_shell(np.abs(spectrum(grid)) ** 2), (np.arange(SHELLS) + 0.5) / SHELLS

    def scaled(density: DensityMap) -> Array:
        own = spectrum(density)
        logs = np.log(wanted / by_shell(np.abs(own) ** 2)) / 2
        # A scale and a B factor, and no more: a particle that opens has truly less power in some shells.
        slope, scale = np.polyfit(middles**2, logs, 1, w=np.sqrt(by_shell(np.ones(1)) > 0.5) + 1e-9)
        return np.fft.irfftn(own * np.exp(scale + slope * np.minimum(radii, 1.2) ** 2), shape, (0, 1, 2))

    own, others = ([scaled(each) for each in group] for group in (maps, references))
    noise = None
    if len(own) == len(others) == 3:
        noise = float(np.abs((own[1] - own[2]) - (others[1] - others[2])).max() / 2)
    return Difference(DensityMap((own[0] - others[0]).astype(np.float32), grid.voxel, grid.origin), noise)


def _on_grid(density: DensityMap, grid: DensityMap) -> Array:
    if density.values.shape == grid.values.shape and np.allclose(
        [density.voxel, density.origin], [grid.voxel, grid.origin]
    ):
        return density.values
    from scipy import ndimage

    steps, first = grid.voxel / density.voxel, (grid.origin - density.origin) / density.voxel
    return ndimage.affine_transform(density.values, np.diag(steps), first, grid.values.shape)
