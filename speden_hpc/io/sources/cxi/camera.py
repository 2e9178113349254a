"""The place of a CXI file's detector, for each shot and module."""

import math
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.ewald import BEAM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.frames.locate.panel_geometry import square_bases
from speden_hpc.io.frames.stack import Camera, per_shot
from speden_hpc.io.sources import units
from speden_hpc.io.sources.cxi import cheetah

LARGEST_PIXEL_M = 0.05
"""Longer basis vectors are not in metres: they give only the directions."""


def _at_distance(corners: Array, distance: Array) -> Array:
    """A stage that moves between shots is often logged in `distance` alone."""
    if not corners[..., 2].any():
        return corners + distance[:, None, None] * BEAM
    if len(corners) < len(distance) and np.ptp(distance) != 0:
        return corners + (distance - corners[0, :, 2].min())[:, None, None] * BEAM
    return corners


def read_camera(path: str, detectors: list[Any], shape: tuple[int, ...], is_cheetah: bool) -> Camera:
    """`shape` is that of the frames, shots first."""
    count = shape[0]
    modules = math.prod(shape[1:-2])

    def read(each: tuple[int, ...], *names: str) -> Array | None:
        values = units.metres(detectors, *names)
        return None if values is None else per_shot(path, names[0], values, count, each)

    width = read((), "x_pixel_size", "y_pixel_size")
    height = read((), "y_pixel_size", "x_pixel_size")
    square = None if width is None or height is None else square_bases(-height, -width)
    corners = read((modules, 3), "corner_position", "corner_positions")
    basis = hdf5.find(detectors, "basis_vectors")
    bases = read((1 if basis is not None and basis.size == 6 else modules, 2, 3), "basis_vectors")
    if bases is None:
        bases = square
    elif square is not None and np.abs(bases).max() > LARGEST_PIXEL_M:
        lengths, pixel = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (bases, square))
        bases = bases / lengths * pixel
        if is_cheetah and corners is not None:
            corners, bases = cheetah.in_cxi_terms(corners, bases)
    if modules == 1 or corners is None:
        distance = read((), "distance")
    else:  # one for each module adds nothing to their corners
        stated = units.metres(detectors, "distance")
        distance = stated.ravel() if stated is not None and stated.size in (1, count) else None
    if corners is not None and distance is not None:
        corners = _at_distance(corners, distance)
    return Camera(distance=distance, corners=corners, bases=bases)
