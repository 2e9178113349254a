"""What the simulator Condor writes: CXI in name, with a layout of its own."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, sides
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.calibrate.mask_conventions import CONDOR, with_own_mask
from speden_hpc.io.frames.locate.panel_geometry import square_bases
from speden_hpc.io.frames.stack import Camera, Stack, per_shot
from speden_hpc.settings.data import DataSettings

PARTICLE = "particles/particle_00"


def is_condor(file: Any) -> bool:
    return all(name in file for name in ("particles", "source", "detector"))


def _for_each_shot(file: Any, name: str, count: int, shape: tuple[int, ...] = ()) -> Array:
    """Condor repeats even constants for each shot."""
    values = per_shot(file.filename, name, hdf5.needed_numbers(file, name), count, shape)
    return values[:1] if (values == values[0]).all() else values


def _binning(file: Any, frames: Stored) -> tuple[int, Array]:
    """The factor, and which bins are incomplete: Condor pads a frame with zeros until the factor fits it."""
    full = np.array([hdf5.needed_numbers(file, f"detector/{name}").flat[0] for name in ("ny", "nx")])
    centre, binned = (hdf5.needed_numbers(file, f"detector/{name}").flat[0] for name in ("cx", "cx_xxx"))
    factor = np.rint((centre + 0.5) / (binned + 0.5))
    if not (np.ceil(full / factor) == frames.shape[1:]).all():
        factor = np.ceil(full / frames.shape[1:]).max()
    if not (math.isfinite(factor) and factor >= 1 and (np.ceil(full / factor) == frames.shape[1:]).all()):
        raise InputError(
            f"{frames.name} is {sides(frames.shape)}, which no binning of {full[0]:g} × {full[1]:g} pixels "
            "gives.\nRead the unbinned frames, in /entry_1/data_1."
        )
    rows, columns = np.indices(frames.shape[1:]) + 1
    return int(factor), ((rows * factor > full[0]) | (columns * factor > full[1])).ravel()


def _camera(file: Any, count: int, binning: int | None) -> Camera:
    def detector(name: str) -> Array:
        return _for_each_shot(file, f"detector/{name}", count)

    pixel = detector("pixel_size") * (binning or 1)
    x, y = (-(detector(f"{name}_xxx" if binning else name) + 0.5) * pixel for name in ("cx", "cy"))
    # Condor heeds flat_ewald_sphere only for a particle of atoms.
    of_atoms = hdf5.words(hdf5.find(file, f"{PARTICLE}/particle_model")).startswith("atoms")
    return Camera(
        wavelength=_for_each_shot(file, "source/wavelength", count) / METRES_PER_ANGSTROM,
        corners=np.stack(np.broadcast_arrays(x, y, detector("distance")), axis=1)[:, None],
        bases=square_bases(pixel, pixel),
        polarisation="none",
        flat_sphere=of_atoms and bool(hdf5.scalar(file, "detector/flat_ewald_sphere")),
    )


def read_condor(path: str, file: Any, member: str | None, options: DataSettings) -> Stack:
    if "particles/particle_01" in file:
        raise InputError(f"{path} has several particles in a shot.\nSimulate one particle at a time.")
    data = hdf5.require(file, *([member, f"{member}/data"] if member else ["entry_1/data_1/data"]))
    frames = hdf5.stored(data).real()
    if len(frames.shape) != 3:
        raise InputError(f"{frames.name} is {sides(frames.shape)}.\nCondor's frames are (shot, y, x).")
    count = frames.shape[0]
    binning, incomplete = _binning(file, frames) if data.parent.name.endswith("data_2") else (None, None)
    stack = Stack(
        name=path,
        format="Condor",
        count=count,
        shape=frames.shape[1:],
        read=frames.read,
        layout="frames",
        camera=_camera(file, count, binning),
        files=(path,),
        notes=frames.notes,
    )
    if incomplete is not None and incomplete.any():
        note = f"Left out the {incomplete.sum()} bins at the edge that Condor padded with zeros."
        stack = masks.without(stack, incomplete).noting(note)
    if f"{PARTICLE}/extrinsic_quaternion" in file:
        quaternions = _for_each_shot(file, f"{PARTICLE}/extrinsic_quaternion", count, (4,))
        stack = replace(stack, quaternions=np.broadcast_to(quaternions, (count, 4)), stores_quaternions=True)
    if f"{PARTICLE}/intensity" in file:
        fluences = _for_each_shot(file, f"{PARTICLE}/intensity", count)
        stack = replace(stack, scales=np.broadcast_to(fluences, count))
    mask = hdf5.find(data.parent, "mask")
    return stack if mask is None else with_own_mask(stack, hdf5.stored(mask), CONDOR, options)
