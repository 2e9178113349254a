"""What the simulator Condor writes: CXI in name, with a layout of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.locate.panel_geometry import METRES, square_bases
from speden_hpc.io.frames.stack import Camera, Stack, per_shot
from speden_hpc.settings.data import DataSettings

FAILED_CORRECTION = 0x1000


def is_condor(file: Any) -> bool:
    return all(name in file for name in ("particles", "source", "detector"))


def read_condor(path: str, file: Any, member: str | None, options: DataSettings) -> Stack:
    if "particles/particle_01" in file:
        raise InputError(f"{path} has several particles in a shot.\nSimulate one particle at a time.")
    data = hdf5.require(file, *([member, f"{member}/data"] if member else ["entry_1/data_1/data"]))
    frames = hdf5.stored(data).real()
    if len(frames.shape) != 3:
        raise InputError(f"{frames.name} is {sides(frames.shape)}.\nCondor's frames are (shot, y, x).")
    count = frames.shape[0]

    def each(name: str, shape: tuple[int, ...] = ()) -> Array:
        values = per_shot(path, name, hdf5.needed_numbers(file, name), count, shape)
        return values[:1] if (values == values[0]).all() else values

    binned = data.parent.name.endswith("data_2")
    pixel = each("detector/pixel_size") * (each("detector/nx")[0] / frames.shape[2] if binned else 1)
    x, y = (-(each(f"detector/{name}{'_xxx' * binned}") + 0.5) * pixel for name in ("cx", "cy"))
    corners = np.stack(np.broadcast_arrays(x, y, each("detector/distance")), axis=1)[:, None]
    camera = Camera(
        each("source/wavelength") / METRES, None, corners, square_bases(pixel, pixel),
        polarisation="none", flat_sphere=bool(hdf5.scalar(file, "detector/flat_ewald_sphere")),
    )  # fmt: skip
    stack = Stack(
        path, "Condor", count, frames.shape[1:], frames.read, None, "frames", camera=camera, files=(path,)
    )
    turns, fluence = (f"particles/particle_00/{name}" for name in ("extrinsic_quaternion", "intensity"))
    if turns in file:
        stack = replace(stack, quaternions=np.broadcast_to(each(turns, (4,)), (count, 4)))
    if fluence in file:
        stack = replace(stack, scales=np.broadcast_to(each(fluence), count))
    if (mask := hdf5.find(data.parent, "mask")) is not None:
        bits = masks.CXI_BAD_BITS | FAILED_CORRECTION if options.mask_bits is None else options.mask_bits
        stack = masks.with_mask(stack, hdf5.stored(mask), masks.by_bits(bits))
    return stack
