"""Where the CXI files of the hit finder Cheetah depart from the specification."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.stack import Camera, Stack
from speden_hpc.settings.data import DataSettings

VERSION = re.compile(r"(modular_)?(raw|detector_corrected|detector_and_photon_corrected)")
"""Cheetah keeps each stage of its corrections in a group of such a name."""


def is_cheetah(groups: list[Any]) -> bool:
    """By the groups that hold the frames."""
    marks = ("/cheetah", "mask_shared", "detector_corrected")
    return any(mark in group for group in groups for mark in marks)


def is_version(group: Any, of: Any) -> bool:
    """Whether `group` holds one version of the frames of a detector or image."""
    return bool(VERSION.fullmatch(group.name.rsplit("/", 1)[-1])) and group.parent == of


def in_cxi_terms(corners: Array, steps: Array) -> tuple[Array, Array]:
    """Cheetah's modules have their steps reversed, and the centre of their first pixel as their corner."""
    return corners + steps.sum(-2) / 2, -steps


def _sizes_of_frames(groups: list[Any]) -> list[tuple[int, ...]]:
    return [data.shape[1:] for group in groups if (data := hdf5.find(group, "data")) is not None]


def _downsampling(shape: tuple[int, ...], images: list[Any], detectors: list[Any]) -> int | None:
    """Cheetah does not store the factor. A finer copy of the same frames shows it."""
    finest = max(_sizes_of_frames(images), key=math.prod, default=shape)
    if finest != shape:
        return math.ceil(finest[-1] / shape[-1])
    if len(images) > 1:
        return 1
    for raw in _sizes_of_frames(detectors):
        factor = math.sqrt(math.prod(raw) / math.prod(shape))
        if factor <= 1 or (factor.is_integer() and raw[-1] == factor * shape[-1]):
            return math.ceil(factor)
    return None


def with_image_pixels(stack: Stack, images: list[Any], detectors: list[Any], options: DataSettings) -> Stack:
    """An assembled image links to its detector, whose pixels are smaller if the image was downsampled."""
    camera = stack.camera
    pixel = hdf5.scalar(detectors, "x_pixel_size")
    if camera.bases is None or pixel is None or options.detector is not None:
        return stack
    factor = 1 if options.pixel_size else _downsampling(stack.shape, images, detectors)
    if factor is None:
        size = f"{pixel * 1e6:.6g}"
        raise InputError(
            f"{stack.name} holds images of {sides(stack.shape)} that Cheetah assembled, and does not say "
            f"whether they were downsampled from the detector's pixels of {size} µm.\n"
            f"Give the side of an image's pixel: --set data.pixel_size={size}um if they were not, or "
            f"{2 * pixel * 1e6:.6g}um if they were downsampled by 2."
        )
    steps = factor * pixel * np.array([[[[0, -1, 0], [-1, 0, 0]]]])
    stack = replace(stack, camera=Camera(camera.wavelength, camera.distance, None, steps))
    return (
        stack.noting(f"Cheetah downsampled the images by {factor} (data.pixel_size).")
        if factor > 1
        else stack
    )
