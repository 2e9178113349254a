"""The CXI files of PyNX, in which an array with three axes is a volume and not a stack of shots."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.io.containers import hdf5
from speden_hpc.io.frames.locate import panel_geometry
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings


def is_pynx(entry: Any) -> bool:
    writers = (entry.file.attrs.get("creator"), hdf5.find(entry, "program_name"))
    return any(hdf5.words(writer).startswith("pynx") for writer in writers)


def as_volume(stack: Stack, options: DataSettings) -> Stack:
    """The file has the camera, but not the step from one plane to the next. That of a cube is a pixel's."""
    shots_are_meant = options.orientations or options.angles or options.shots or stack.quaternions is not None
    if shots_are_meant or options.layout not in (None, "volume") or stack.count == 1 or len(stack.shape) != 2:
        return stack
    stack = replace(stack, layout="volume").noting("PyNX stores a volume, with axes z, y, x (data.layout).")
    typed = options.cell or options.wavelength or options.distance or options.pixel_size
    if typed or panel_geometry.lacking(stack.camera, stack.shape):
        return stack
    cell = panel_geometry.small_angle_cell(stack.camera)
    if not ((cell > 0) & (cell < np.inf)).all():
        return stack
    if stack.shape == (stack.count, stack.count):
        return replace(stack, cell=cell).noting(
            f"By the file's wavelength, distance and pixel size, a voxel is 1/({cell[0]:.5g} Å) on every "
            "axis; if it is not, give data.cell."
        )
    return stack.noting(
        "Lengths are in pixels, since the file does not hold the step between its planes. For Å, give "
        f"--set data.cell={cell[0]:.5g},{cell[1]:.5g},C, where 1/C is that step in 1/Å."
    )
