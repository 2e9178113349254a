"""Where a NeXus file puts its detector and how it rotates its sample.

NeXus has the axes of CXI: z along the beam and y up.
"""

import posixpath
from dataclasses import dataclass
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import rotations
from speden_hpc.diffraction.ewald import BEAM, METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.locate.panel_geometry import square_bases
from speden_hpc.io.frames.stack import Camera, PanelMap, per_shot
from speden_hpc.io.sources import units

LONGEST_CHAIN = 32
"""A longer chain of transformations goes round in a circle."""


def members(group: Any, *classes: str) -> list[Any]:
    """The subgroups of these NeXus classes."""
    wanted = [name.lower() for name in classes]
    nodes = (group.get(name) for name in group)
    return [
        node for node in nodes if hasattr(node, "keys") and hdf5.words(node.attrs.get("NX_class")) in wanted
    ]


@dataclass(frozen=True)
class Pose:
    """x ↦ rotation · x + shift. The first axis is 1, or one for each shot."""

    rotation: Array
    shift: Array
    """In metres."""

    def of(self, point: Array) -> Array:
        return (self.rotation @ point[..., None])[..., 0] + self.shift


def exact_text(value: Any) -> str:
    """A name or a path, with its letter case."""
    value = next(iter(np.ravel(value[()] if hasattr(value, "file") else value)), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def _three_numbers(node: Any, name: str) -> Array:
    values = np.ravel(node.attrs.get(name, np.zeros(3) if name == "offset" else ()))
    if values.size != 3 or values.dtype.kind not in "iuf":
        raise InputError(
            f"{node.file.filename}:{node.name} has no attribute {name} of three numbers.\n"
            "Correct the file, or give the geometry as --detector FILE.geom."
        )
    return values.astype(float)


def _offset(node: Any) -> Array:
    own = units.METRES.get(hdf5.unit_of(node), 1.0)
    stated = units.factor_of(node, units.METRES, "offset_units") if "offset_units" in node.attrs else None
    return _three_numbers(node, "offset") * (stated or own)


def _transformation(node: Any, count: int) -> Pose:
    values = per_shot(node.file.filename, node.name, hdf5.values_of(node), count)
    values = values[:1] if (values == values[0]).all() else values
    vector = _three_numbers(node, "vector")
    if hdf5.words(node.attrs.get("transformation_type")) == "rotation":
        angles = values * (units.factor_of(node, units.RADIANS) or units.RADIANS["deg"])
        if not (np.isfinite(angles).all() and 0 < np.linalg.norm(vector) < np.inf):
            raise InputError(
                f"{node.file.filename}:{node.name} is no rotation.\nCorrect its values and axis."
            )
        return Pose(rotations.matrices_of(rotations.about_axis(vector, angles)), _offset(node)[None])
    lengths = values * (units.factor_of(node, units.METRES) or 1)
    return Pose(np.eye(3)[None], lengths[:, None] * vector + _offset(node))


def _chain(group: Any, depends_on: Any, count: int) -> Pose | None:
    """All the transformations from `depends_on` on; None if one of them is not in the file."""
    placement = Pose(np.eye(3)[None], np.zeros((1, 3)))
    for _ in range(LONGEST_CHAIN):
        name = "." if depends_on is None else exact_text(depends_on)
        if name in (".", ""):
            return placement
        node = hdf5.find(group.file, posixpath.normpath(posixpath.join(group.name, name)), name)
        if node is None:
            return None
        step = _transformation(node, count)
        placement = Pose(step.rotation @ placement.rotation, step.of(placement.shift))
        group = node.parent
        depends_on = node.attrs.get("depends_on")
    return None


def _module(module: Any, count: int) -> tuple[Array, Array] | None:
    """The corner (n, 3) and the steps (n, 2, 3) of an NXdetector_module."""
    slow = hdf5.find(module, "slow_pixel_direction")
    fast = hdf5.find(module, "fast_pixel_direction")
    placement = None if slow is None or fast is None else _chain(module, fast.attrs.get("depends_on"), count)
    if placement is None:
        return None
    steps = [_transformation(node, 1).shift[0] - _offset(node) for node in (slow, fast)]
    return placement.of(_offset(fast)), np.stack([placement.rotation @ step for step in steps], axis=1)


def _panel_map(modules: list[Any], shape: tuple[int, ...]) -> PanelMap:
    places = np.arange(np.prod(shape)).reshape(shape)
    blocks = []
    for module in modules:
        origin, size = (hdf5.needed_numbers(module, name).ravel() for name in ("data_origin", "data_size"))
        fits = len(origin) == len(size) == len(shape)
        if not (fits and ((origin >= 0) & (size >= 1) & (origin + size <= shape)).all()):
            raise InputError(
                f"data_origin and data_size of {module.file.filename}:{module.name} do not lie within frames "
                f"of {sides(shape)}.\nCorrect them, or give the geometry as --detector FILE.geom."
            )
        block = places[tuple(slice(int(low), int(low + n)) for low, n in zip(origin, size, strict=True))]
        blocks.append(block.reshape(-1, block.shape[-1]))
    return PanelMap.of(blocks, places.size)


def _of_modules(detector: Any, count: int, shape: tuple[int, ...]) -> Camera | None:
    modules = members(detector, "NXdetector_module")
    placed = [each for module in modules if (each := _module(module, count)) is not None]
    if not placed or len(placed) < len(modules):
        return None
    corners = np.stack(np.broadcast_arrays(*(corner for corner, _ in placed)), axis=1)
    bases = np.stack(np.broadcast_arrays(*(steps for _, steps in placed)), axis=1)
    if not corners[..., 2].any():  # the distance is not part of the chain
        return None
    return Camera(
        corners=corners, bases=bases, panels=_panel_map(modules, shape) if len(modules) > 1 else None
    )


def _beam_offset(path: str, detector: Any, axis: str, pixel: Array, count: int) -> Array | None:
    """In metres from the outer corner of the first pixel."""
    node = hdf5.find(detector, f"beam_center_{axis}", f"beam_centre_{axis}")
    if node is None:
        return None
    in_pixels = hdf5.unit_of(node) in ("", *units.PIXELS)
    values = per_shot(path, node.name, hdf5.values_of(node), count)
    return values * (pixel if in_pixels else units.factor_of(node, units.METRES))


def read_camera(
    path: str, detector: Any, count: int, shape: tuple[int, ...], typed_distance: float | None
) -> Camera:
    """The modules' own positions where they are given; otherwise a panel square to the beam."""
    if (camera := _of_modules(detector, count, shape)) is not None:
        return camera

    def length(*names: str) -> Array | None:
        """Writers leave zero for what they were not told."""
        values = units.metres(detector, *names)
        return None if values is None or not values.any() else per_shot(path, names[0], values, count)

    distance = length("distance", "detector_distance")
    if typed_distance is not None:  # so that the header's beam centre counts without its distance
        distance = np.array([typed_distance * METRES_PER_ANGSTROM])
    width = length("x_pixel_size", "y_pixel_size")
    height = length("y_pixel_size", "x_pixel_size")
    if width is None or height is None:
        return Camera(distance=distance)
    x = _beam_offset(path, detector, "x", width, count)
    y = _beam_offset(path, detector, "y", height, count)
    corners = None
    if x is not None and y is not None and distance is not None and (x.any() or y.any()):
        corners = (x[:, None] * [1, 0, 0] + y[:, None] * [0, 1, 0] + distance[:, None] * BEAM)[:, None]
    return Camera(distance=distance, corners=corners, bases=square_bases(-height, -width))


def read_rotations(entry: Any, count: int) -> Array | None:
    """The sample's quaternion for each shot, if its goniometer moves."""
    for sample in members(entry, "NXsample"):
        placement = _chain(sample, hdf5.find(sample, "depends_on"), count)
        if placement is not None and len(placement.rotation) > 1:
            return rotations.quaternions_of(placement.rotation)
    return None
