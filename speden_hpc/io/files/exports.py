"""A merge in the layouts of Dragonfly and PyNX. docs/outputs.md describes them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.diffraction.ewald import HC_JOULE_ANGSTROM, METRES_PER_ANGSTROM
from speden_hpc.observations.cube import CubicGrid, IntensityCube
from speden_hpc.parallel.files.hdf5_access import unlocked

NO_ROTATION = -1
PYNX_MULTIPLE = 4
PYNX_PRIMES = (2, 3, 5, 7)
"""PyNX transforms sizes that are a multiple of four and have no other factors than these."""
NOMINAL_DISTANCE_M = 1.0
NOMINAL_WAVELENGTH = 1.0


def write_dragonfly_output(
    path: Path, cube: IntensityCube, table: Mapping[str, Array], kept: Array, numbers: Array, stored: int
) -> None:
    """As an iteration's output, with a row of the table of rotations for each shot that is `kept`.

    `table` and `kept` have the shots with these `numbers` among all `stored` ones.
    """
    rotations = np.column_stack([*(table[name] for name in "wxyz"), np.ones(len(kept))])[kept]
    rotations[:, :4] /= np.linalg.norm(rotations[:, :4], axis=1, keepdims=True)
    rotations[:, 4] /= len(rotations)
    indices = np.full(stored, NO_ROTATION, np.int32)
    indices[numbers[kept]] = np.arange(len(rotations))
    scales = np.ones(stored)
    scales[numbers[kept]] = table["scale"][kept]
    with whole_file(path) as draft, unlocked(draft, "w") as file:
        file["intens"] = cube.intensity[None]
        file["inter_weight"] = cube.weight[None]
        file["quaternions"] = rotations
        file["orientations"] = indices
        file["scale"] = scales


def write_blacklist(path: Path, kept_numbers: Array, stored: int) -> None:
    """A line for each shot: 1 if Dragonfly is to leave it out."""
    listed = np.ones(stored, int)
    listed[kept_numbers] = 0
    with whole_file(path) as draft:
        np.savetxt(draft, listed, "%d")


def pynx_grid(grid: CubicGrid) -> CubicGrid:
    """The smallest that holds `grid` and that PyNX need not crop."""
    side = grid.side
    while side % PYNX_MULTIPLE or not _has_only_small_factors(side):
        side += 1
    return CubicGrid(side, grid.step)


def _has_only_small_factors(number: int) -> bool:
    for prime in PYNX_PRIMES:
        while number % prime == 0:
            number //= prime
    return number == 1


def write_pynx_cxi(path: Path, cube: IntensityCube, wavelength: float | None, in_angstrom: bool) -> None:
    """PyNX reads the detector's group, and readers that follow CXI the image's. They share their arrays."""
    side, step = cube.grid.side, cube.grid.step
    with whole_file(path) as draft, unlocked(draft, "w") as file:
        file["cxi_version"] = 150
        image = file.create_group("entry_1/image_1")
        image["data"] = cube.intensity.T.astype(np.float32)
        image["mask"] = (cube.weight.T == 0).astype(np.uint8)
        image["data_space"] = np.bytes_("diffraction")
        image["data_type"] = np.bytes_("intensity")
        image["dimensionality"] = 3
        image["is_fft_shifted"] = 0
        image["image_center"] = np.full(3, side // 2 + 0.5)
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector["data"] = file["entry_1/data_1/data"] = image["data"]
        detector["mask"] = image["mask"]
        if not in_angstrom:
            return
        image["image_size"] = np.full(3, side * step / METRES_PER_ANGSTROM)
        # PyNX works out its voxel from a camera, so it is given one whose pixel spans a step of the grid.
        wavelength = wavelength or NOMINAL_WAVELENGTH
        file["entry_1/instrument_1/source_1/energy"] = HC_JOULE_ANGSTROM / wavelength
        detector["distance"] = NOMINAL_DISTANCE_M
        detector["x_pixel_size"] = detector["y_pixel_size"] = NOMINAL_DISTANCE_M * wavelength * step
