"""NeXus's chains of transformations. NeXus has the axes of CXI: z along the beam and y up.

nxmx follows them too, but not through an NXlog or an NXcoordinate_system.
"""

import posixpath
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import rotations
from speden_hpc.io.containers import hdf5
from speden_hpc.io.frames.stack import per_shot
from speden_hpc.io.sources import units

LONGEST_CHAIN = 32
"""A longer chain of transformations goes round in a circle."""
WAY_OUT = "Correct the file, or give the geometry as --detector FILE.geom."


class BrokenChainError(InputError):
    """A link of it is missing."""


def members(group: Any, *classes: str) -> list[Any]:
    """The subgroups of these NeXus classes."""
    nodes = (group.get(name) for name in group)
    return [node for node in nodes if _is_of_class(node, *classes)]


def _is_of_class(node: Any, *classes: str) -> bool:
    return hasattr(node, "keys") and hdf5.words(node.attrs.get("NX_class")) in map(str.lower, classes)


def exact_text(value: Any) -> str:
    """A name or a path, with its letter case."""
    value = next(iter(np.ravel(value[()] if hasattr(value, "file") else value)), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def leads_on(depends_on: Any) -> bool:
    return depends_on is not None and exact_text(depends_on) not in (".", "")


@dataclass(frozen=True)
class Pose:
    """x ↦ rotation · x + shift. The first axis is 1, or one for each shot."""

    rotation: Array = field(default_factory=lambda: np.eye(3)[None])
    shift: Array = field(default_factory=lambda: np.zeros((1, 3)))
    """In metres."""

    def of(self, point: Array) -> Array:
        return (self.rotation @ point[..., None])[..., 0] + self.shift


def _three_numbers(node: Any, name: str, values: Any) -> Array:
    values = np.ravel(values)
    if values.size != 3 or values.dtype.kind not in "iuf":
        raise InputError(
            f"{node.file.filename}:{node.name} has no attribute {name} of three numbers.\n{WAY_OUT}"
        )
    return values.astype(float)


def offset_of(node: Any) -> Array:
    own = units.METRES.get(hdf5.unit_of(node), 1.0)
    stated = units.factor_of(node, units.METRES, "offset_units") if "offset_units" in node.attrs else None
    return _three_numbers(node, "offset", node.attrs.get("offset", np.zeros(3))) * (stated or own)


def pixel_step(node: Any) -> Array:
    length = per_shot(node.file.filename, node.name, hdf5.values_of(node), 1)[0]
    vector = _three_numbers(node, "vector", node.attrs.get("vector", ()))
    return length * (units.factor_of(node, units.METRES) or 1) * vector


@dataclass
class Chains:
    """Those of a file with `count` frames."""

    count: int
    is_cut_short: bool = False
    """Whether the collection was stopped, so that its lists are those of the frames that were planned."""
    notes: list[str] = field(default_factory=list)

    def by_frame(self, node: Any) -> Array:
        values = hdf5.values_of(node)
        values = values[: self.count] if self.is_cut_short else values
        values = per_shot(node.file.filename, node.name, values, self.count)
        return values[:1] if (values == values[0]).all() else values

    def pose(self, group: Any, depends_on: Any) -> Pose:
        """All the transformations from `depends_on` on, which stands in `group`."""
        pose = Pose()
        for _ in range(LONGEST_CHAIN):
            if not leads_on(depends_on):
                return pose
            name = exact_text(depends_on)
            paths = (posixpath.normpath(posixpath.join(group.name, name)), name)
            node: Any = next(
                (each for path in paths if (each := hdf5.follow(group.file, path)) is not None), None
            )
            if _is_of_class(node, "NXcoordinate_system"):
                step, group, depends_on = _basis(node), node, hdf5.find(node, "depends_on")
            elif (values := node if hdf5.is_dataset(node) else hdf5.find(node, "value")) is not None:
                described = node if "vector" in node.attrs else values
                step, group = self._transformation(described, values), node.parent
                depends_on = described.attrs.get("depends_on")
            else:
                break
            pose = Pose(step.rotation @ pose.rotation, step.of(pose.shift))
        raise BrokenChainError(
            f"{group.file.filename}:{group.name} depends on {exact_text(depends_on)[:200]}, which is "
            f"missing or leads in a circle.\n{WAY_OUT}"
        )

    def _transformation(self, described: Any, node: Any) -> Pose:
        """An NXlog has its values in a `node` of their own."""
        kind, offset = hdf5.words(described.attrs.get("transformation_type")), offset_of(described)
        if kind not in ("rotation", "translation"):
            if hdf5.unit_of(node) and np.nan_to_num(hdf5.values_of(node)).any():
                self.notes.append(
                    f"{node.name} is neither a rotation nor a translation, so it moves nothing."
                )
            return Pose(shift=offset[None])
        values, vector = (
            self.by_frame(node),
            _three_numbers(described, "vector", described.attrs.get("vector", ())),
        )
        if kind == "translation":
            return Pose(
                shift=(values * (units.factor_of(node, units.METRES) or 1))[:, None] * vector + offset
            )
        angles = values * (units.factor_of(node, units.RADIANS) or units.RADIANS["deg"])
        if not (np.isfinite(angles).all() and 0 < np.linalg.norm(vector) < np.inf):
            raise InputError(
                f"{node.file.filename}:{node.name} is no rotation.\nCorrect its values and axis."
            )
        return Pose(rotations.matrices_of(rotations.about_axis(vector, angles)), offset[None])


def _basis(system: Any) -> Pose:
    """Its axes in the system that it depends on."""
    stated = [hdf5.numbers(system, name) for name in "xyz"]
    axes = [
        np.eye(3)[k] if each is None else _three_numbers(system, "xyz"[k], each)
        for k, each in enumerate(stated)
    ]
    return Pose(np.array(axes).T[None])
