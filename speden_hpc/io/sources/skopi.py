"""The HDF5 files of skopi, cmtip and SpiniFEL."""

from typing import Any

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.locate.panel_geometry import METRES, listed_detector
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

POSITIONS = "pixel_position_reciprocal"


def read_skopi(path: str, file: Any, member: str | None, options: DataSettings) -> Stack:
    frames = hdf5.stored(hdf5.require(file, *([member] if member else ["photons", "intensities"]))).real()
    positions, shape = hdf5.needed_numbers(file, POSITIONS), frames.shape[1:]
    cmtip = "reciprocal_extent" in file.attrs
    if positions.shape == (3, *shape) and (cmtip or positions.shape != (*shape, 3)):
        positions, cmtip = np.moveaxis(positions, 0, -1), True
    if positions.shape != (*shape, 3):
        raise InputError(
            f"{frames.name} has frames of {sides(shape) or 1} pixels, but {POSITIONS} is "
            f"{sides(positions.shape)}.\nIt must hold three numbers for each pixel."
        )
    # cmtip divides both factors out of its frames.
    vectors = positions.reshape(-1, 3) * METRES
    detector, note = listed_detector(path, vectors, shape, options, "none" if cmtip else "x", not cmtip)
    quaternions = hdf5.numbers(file, "orientations")
    if quaternions is not None:
        if quaternions.shape[-1] != 4 or quaternions.size > 4 * len(quaternions) > 4:
            raise InputError(
                f"the orientations in {path} are {sides(quaternions.shape)}, not one quaternion a shot.\n"
                "Give shots of a single particle."
            )
        quaternions = quaternions.reshape(-1, 4)
    return Stack(
        path, "cmtip" if cmtip else "skopi", frames.shape[0], shape, frames.read,
        layout="frames", detector=detector, quaternions=quaternions, files=(path,), notes=(note,),
    )  # fmt: skip
