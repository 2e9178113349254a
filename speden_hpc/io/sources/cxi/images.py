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
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.locate.panel_geometry import METRES
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

NO_TWO_PI = "Reciprocal lengths are taken to be in 1/m with no factor of 2π; if not, give data.cell."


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
    shifted, centre = hdf5.scalar(image, "is_fft_shifted"), hdf5.numbers(image, "image_center")
    stack = replace(
        stack,
        format="CXI image",
        layout="volume" if volume else "frames",
        quantity="amplitude" if "amplitude" in kind else stack.quantity,
        corner_origin=None if shifted is None else shifted == 1,
        centre=None if centre is None or centre.size < len(shape) else centre.flat[: len(shape)][::-1] - 0.5,
    )
    if (node := hdf5.find(image, "mask")) is not None:
        mask, rule = hdf5.stored(node).real(), masks.cxi_rule(options)
        if options.mask_bits is None and np.isin(masks.sample_of(mask), (0, 1)).all():
            rule, note = masks.by_polarity(mask, options)  # libspimage marks the good pixels with 1
            stack = replace(stack, notes=(*stack.notes, note))
        stack = masks.with_mask(stack, mask, rule)
    if (node := hdf5.find(image, "reciprocal_coordinates")) is not None and options.cell is None:
        return _with_coordinates(stack, node, shape)
    size = hdf5.numbers(image, "image_size")
    if size is not None and size.size >= len(shape) and options.cell is None:
        extents = size.flat[: len(shape)] * METRES
        if ((extents > 1e-9) & (extents < 1e3)).all():
            cell = np.resize(shape[::-1] / extents, 3)
            stack = replace(stack, cell=cell, notes=(*stack.notes, NO_TWO_PI))
    return stack


def _with_coordinates(stack: Stack, node: Any, shape: tuple[int, ...]) -> Stack:
    listed, path, member = hdf5.stored(node).real(), node.file.filename, node.name
    if listed.shape != (3, *shape):
        raise InputError(
            f"{listed.name} is {sides(listed.shape)}, but the image is {sides(shape)}.\n"
            "It must hold three arrays of the image's shape; or give data.cell."
        )

    def vectors(start: int, stop: int) -> Array:
        with hdf5.open_hdf5(path) as file:
            return np.moveaxis(file[member][:, start:stop].astype(float), 0, -1) * METRES

    stack = replace(stack, notes=(*stack.notes, NO_TWO_PI))
    if stack.layout == "volume":
        return replace(stack, vectors=vectors)
    ones = np.ones(stack.pixels)
    return replace(
        stack, detector=Detector(vectors(0, shape[0]).reshape(-1, 3), ones, ones > 0, picture_of(shape))
    )
