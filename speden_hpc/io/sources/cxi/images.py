"""CXI's processed images and volumes, in `image_N`."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import picture_of
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.calibrate.mask_conventions import with_own_mask
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.sources import units
from speden_hpc.settings.data import DataSettings

NO_TWO_PI = "Reciprocal lengths are taken to have no factor of 2π; if not, give data.cell."
PLAUSIBLE_EXTENTS = (1e-9, 1e3)
"""In 1/Å. An image_size outside them was left unset, or is that of the detector in metres."""


def as_image(stack: Stack, image: Any, options: DataSettings) -> Stack:
    space, kind = (hdf5.words(hdf5.find(image, name)) for name in ("data_space", "data_type"))
    if space == "real" or kind in ("electron density", "autocorrelation"):
        raise InputError(
            f"{stack.name}:{image.name} is an image in real space, not diffraction.\n"
            "Give the measured data; a density to start from goes with --start."
        )
    dimensions = hdf5.scalar(image, "dimensionality")
    volume = stack.count > 1 and (dimensions == 3 or (dimensions is None and stack.layout is None))
    shape = (stack.count, *stack.shape) if volume else stack.shape
    shifted = hdf5.scalar(image, "is_fft_shifted")
    centre = hdf5.numbers(image, "image_center")
    stack = replace(
        stack,
        format="CXI image",
        layout="volume" if volume else "frames",
        quantity="amplitude" if "amplitude" in kind else stack.quantity,
        corner_origin=None if shifted is None else shifted == 1,
        centre=None if centre is None or centre.size < len(shape) else centre.flat[: len(shape)][::-1] - 0.5,
    )
    if (node := hdf5.find(image, "mask")) is not None:
        # The polarity is open: libspimage marks the good pixels with 1.
        stack = with_own_mask(stack, hdf5.stored(node), None, options)
    if (node := hdf5.find(image, "reciprocal_coordinates")) is not None and options.cell is None:
        return _with_coordinates(stack, node, shape)
    size = hdf5.find(image, "image_size")
    if size is not None and (size.size or 0) >= len(shape) and options.cell is None:
        per_angstrom, notes = units.per_angstrom(size)
        extents = hdf5.values_of(size).flat[: len(shape)] * per_angstrom
        if ((extents > PLAUSIBLE_EXTENTS[0]) & (extents < PLAUSIBLE_EXTENTS[1])).all():
            cell = np.resize(shape[::-1] / extents, 3)
            stack = replace(stack, cell=cell).noting(NO_TWO_PI, *notes)
    return stack


def _with_coordinates(stack: Stack, node: Any, shape: tuple[int, ...]) -> Stack:
    listed = hdf5.stored(node).real()
    path = node.file.filename
    member = node.name
    per_angstrom, notes = units.per_angstrom(node)
    if listed.shape != (3, *shape):
        raise InputError(
            f"{listed.name} is {sides(listed.shape)}, but the image is {sides(shape)}.\n"
            "It must hold three arrays of the image's shape; or give data.cell."
        )

    def vectors(start: int, stop: int) -> Array:
        with hdf5.open_hdf5(path) as file:
            return np.moveaxis(file[member][:, start:stop].astype(float), 0, -1) * per_angstrom

    stack = stack.noting(NO_TWO_PI, *notes)
    if stack.layout == "volume":
        return replace(stack, vectors=vectors)
    ones = np.ones(stack.pixels)
    return replace(
        stack, detector=Detector(vectors(0, shape[0]).reshape(-1, 3), ones, ones > 0, picture_of(shape))
    )
