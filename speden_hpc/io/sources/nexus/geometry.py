"""Where a NeXus file puts its detector and how it rotates its sample."""

from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import rotations
from speden_hpc.diffraction.ewald import BEAM, METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.locate.panel_geometry import square_bases
from speden_hpc.io.frames.stack import Camera, PanelMap
from speden_hpc.io.sources import units
from speden_hpc.io.sources.nexus.chains import (
    WAY_OUT,
    BrokenChainError,
    Chains,
    Pose,
    leads_on,
    members,
    offset_of,
    pixel_step,
)

NOT_APPLIED = (
    "two_theta",
    "polar_angle",
    "azimuthal_angle",
    "x_pixel_offset",
    "y_pixel_offset",
    "angular_calibration",
)
"""Fields of a detector that place it in other ways than a chain does."""
NOTHING = 1e-9
"""Metres."""


def _module(chains: Chains, detector: Any, module: Any) -> tuple[Pose, Array] | None:
    """The pose of its corner, and its two steps before that pose.

    Dectris leaves the steps depending on nothing, and the chain then goes on from the module or the detector.
    """
    slow, fast = (hdf5.find(module, f"{name}_pixel_direction") for name in ("slow", "fast"))
    if slow is None or fast is None:
        return None
    offset = hdf5.find(module, "module_offset")
    if leads_on(fast.attrs.get("depends_on")):
        pose = chains.pose(module, fast.attrs["depends_on"])
    elif offset is not None and leads_on(offset.attrs.get("depends_on")):
        pose = chains.pose(module, "module_offset")
    else:
        inner = Pose() if offset is None else chains.pose(module, "module_offset")
        outer = chains.pose(detector, hdf5.find(detector, "depends_on"))
        pose = Pose(outer.rotation, outer.of(inner.shift))
    return Pose(pose.rotation, pose.of(offset_of(fast))), np.array([[pixel_step(slow), pixel_step(fast)]])


def _panel_map(modules: list[Any], shape: tuple[int, ...]) -> PanelMap:
    places = np.arange(np.prod(shape)).reshape(shape)
    blocks = []
    for module in modules:
        origin, size = (hdf5.needed_numbers(module, name).ravel() for name in ("data_origin", "data_size"))
        stride = np.ravel(
            np.ones(len(shape)) if (own := hdf5.numbers(module, "data_stride")) is None else own
        )
        fits = len(origin) == len(size) == len(stride) == len(shape)
        if not (
            fits
            and ((origin >= 0) & (size >= 1) & (stride >= 1) & (origin + (size - 1) * stride < shape)).all()
        ):
            raise InputError(
                f"data_origin and data_size of {module.file.filename}:{module.name} do not lie within frames "
                f"of {sides(shape)}.\nCorrect them, or give the geometry as --detector FILE.geom."
            )
        block = places[
            tuple(slice(*each) for each in np.c_[origin, origin + size * stride, stride].astype(int))
        ]
        blocks.append(block.reshape(-1, block.shape[-1]))
    return PanelMap.of(blocks, places.size)


def _is_whole_frame(module: Any) -> bool:
    """Its size is left aside, since some writers give it with the fast axis first."""
    origin, stride = (hdf5.numbers(module, name) for name in ("data_origin", "data_stride"))
    return (origin is None or not origin.any()) and (stride is None or bool((stride == 1).all()))


def _length(chains: Chains, detector: Any, *names: str) -> Array | None:
    """Writers leave zero for what they were not told."""
    node = hdf5.find(detector, *names)
    values = None if node is None else chains.by_frame(node) * (units.factor_of(node, units.METRES) or 1)
    return values if values is not None and values.any() else None


def _beam_offset(chains: Chains, detector: Any, steps: Array) -> Array | None:
    """(n, 3): from where the beam meets the detector to the outer corner of the first pixel."""
    offset = np.zeros((1, 3))
    for axis, step in zip("yx", np.moveaxis(steps, 1, 0), strict=True):
        if (node := hdf5.find(detector, f"beam_center_{axis}", f"beam_centre_{axis}")) is None:
            return None
        pixels = chains.by_frame(node)
        if hdf5.unit_of(node) not in ("", *units.PIXELS):
            pixels = pixels * units.factor_of(node, units.METRES) / np.linalg.norm(step, axis=1)
        offset = offset - pixels[:, None] * step
    return offset if offset.any() else None


@np.errstate(all="ignore")
def read_camera(
    chains: Chains, detector: Any, shape: tuple[int, ...], typed_distance: float | None
) -> Camera:
    """By its chain. The distance and the beam's centre stand in for what that chain leaves at zero."""
    modules = members(detector, "NXdetector_module")
    placed = [each for module in modules if (each := _module(chains, detector, module)) is not None]
    where = f"{detector.file.filename}:{detector.name}"
    if 0 < len(placed) < len(modules):
        raise InputError(f"only some modules of {where} have their pixels' directions.\n{WAY_OUT}")
    panels = (
        _panel_map(modules, shape)
        if len(placed) > 1 or (placed and not _is_whole_frame(modules[0]))
        else None
    )
    distance = _length(chains, detector, "distance", "detector_distance")
    if typed_distance is not None:  # so that the header's beam centre counts without its distance
        distance = np.array([typed_distance * METRES_PER_ANGSTROM])
    if not placed:
        pose = chains.pose(detector, hdf5.find(detector, "depends_on"))
        width, height = (
            _length(chains, detector, f"{a}_pixel_size", f"{b}_pixel_size") for a, b in ("xy", "yx")
        )
        if width is None or height is None:
            return _without_place(where, pose, Camera(distance=distance))
        placed = [(pose, square_bases(-height, -width)[:, 0])]
    pose, steps = placed[0]
    if not leads_on(hdf5.find(detector, "depends_on")) and np.allclose(pose.rotation, np.eye(3)):
        chains.notes += [
            f"{detector.name}/{name} is not applied; for an arm, give scan.detector or --detector FILE.geom."
            for name in NOT_APPLIED
            if (node := hdf5.find(detector, name)) is not None
            and node.dtype.kind in "iuf"
            and np.any(node[()])
        ]
    corners = np.stack(np.broadcast_arrays(*(each.shift for each, _ in placed)), 1)
    bases = np.stack(np.broadcast_arrays(*(own @ each.rotation.mT for each, own in placed)), 1)
    unplaced = Camera(distance=distance, bases=bases[:, :1])
    local = np.abs(corners @ pose.rotation)
    if not local[..., 2].max() > NOTHING and (len(placed) == 1 or not corners[..., 2].any()):
        if distance is None:
            return _without_place(where, pose, unplaced)
        corners = corners + (distance[:, None] * (pose.rotation @ BEAM))[:, None]
    elif distance is None:
        unplaced = Camera(distance=local[:, 0, 2], bases=bases[:, :1])
    if not local[..., :2].max() > NOTHING:
        if (offset := _beam_offset(chains, detector, steps)) is None:
            return _without_place(where, pose, unplaced)
        corners = corners + Pose(pose.rotation).of(offset)[:, None]
    return Camera(distance=distance, corners=corners, bases=bases, panels=panels)


def _without_place(where: str, pose: Pose, camera: Camera) -> Camera:
    """The settings can then give only a detector that is square to the beam."""
    if not np.allclose(np.abs(pose.rotation @ BEAM), BEAM):
        raise InputError(
            f"{where} is turned from the beam, but lacks its distance, centre or pixel size.\n{WAY_OUT}"
        )
    return camera


def read_rotations(chains: Chains, entry: Any) -> Array | None:
    """The sample's quaternion for each shot, if its goniometer moves."""
    for sample in members(entry, "NXsample"):
        try:
            pose = chains.pose(sample, hdf5.find(sample, "depends_on"))
        except BrokenChainError as error:
            chains.notes.append(f"The goniometer is not used: {str(error).splitlines()[0]}")
            continue
        if len(pose.rotation) > 1:
            return rotations.quaternions_of(pose.rotation)
    return None
