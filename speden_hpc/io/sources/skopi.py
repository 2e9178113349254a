"""The HDF5 files of skopi, cmtip and SpiniFEL."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.locate.panel_geometry import listed_detector
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

POSITIONS = "pixel_position_reciprocal"


def _quaternions(path: str, file: Any) -> Array | None:
    quaternions = hdf5.numbers(file, "orientations")
    if quaternions is None:
        return None
    if quaternions.shape[-1] != 4 or quaternions.size > 4 * len(quaternions) > 4:
        raise InputError(
            f"the orientations in {path} are {sides(quaternions.shape)}, not one quaternion a shot.\n"
            "Give shots of a single particle."
        )
    return quaternions.reshape(-1, 4)


def _stored_response(file: Any, pixels: int) -> Array | None:
    solid_angle = hdf5.numbers(file, "solid_angle")
    polarisation = hdf5.numbers(file, "polarization")
    if solid_angle is None or polarisation is None or not solid_angle.size == polarisation.size == pixels:
        return None
    return solid_angle.ravel() * polarisation.ravel()


def read_skopi(path: str, file: Any, member: str | None, options: DataSettings) -> Stack:
    frames = hdf5.stored(hdf5.require(file, *([member] if member else ["photons", "intensities"]))).real()
    count = frames.shape[0]
    shape = frames.shape[1:]
    positions = hdf5.needed_numbers(file, POSITIONS)
    # cmtip puts the components first, and divides the solid angle and the polarisation out of its frames.
    is_cmtip = positions.shape == (3, *shape) != (*shape, 3)
    if is_cmtip:
        positions = np.moveaxis(positions, 0, -1)
    if positions.shape != (*shape, 3):
        raise InputError(
            f"{frames.name} has frames of {sides(shape) or 1} pixels, but {POSITIONS} is "
            f"{sides(positions.shape)}.\nIt must hold three numbers for each pixel."
        )
    vectors = positions.reshape(-1, 3) * METRES_PER_ANGSTROM
    detector, note = listed_detector(path, vectors, shape, options, "none" if is_cmtip else "x", not is_cmtip)
    response = _stored_response(file, len(vectors))
    if response is not None and not is_cmtip and options.polarisation is None and options.solid_angle is None:
        detector = replace(detector, response=response, good=~(response <= 0))
        note = "The file's solid_angle and polarization are used (data.solid_angle, data.polarisation)."
    fluences = hdf5.find(file, "fluences")  # empty where the fluence was not varied
    has_fluences = fluences is not None and fluences.size == count
    return Stack(
        name=path,
        format="cmtip" if is_cmtip else "skopi",
        count=count,
        shape=shape,
        read=frames.read,
        layout="frames",
        detector=detector,
        quaternions=_quaternions(path, file),
        stores_quaternions=True,
        scales=hdf5.needed_numbers(file, "fluences").ravel() if has_fluences else None,
        files=tuple(dict.fromkeys([path, *frames.files])),
        notes=(*frames.notes, note),
    )
