"""Where in the data file a CrystFEL geometry finds each panel's pixels."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides, split_member
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.sources.crystfel.geom_file import GeomFile, Section

MOST_AXES = 8


def located(path: str, member: str) -> str:
    """A dataset as `open_array` names it."""
    return f"{path}:/{member.strip('/')}"


def data_name(name: str, geometry: GeomFile) -> str:
    """The input's name, with the dataset that the geometry names."""
    path, member = split_member(name)
    if member is not None or not hdf5.is_hdf5(path):
        return name
    members = {panel.values.get("data", "/data/data") for panel in geometry.panels}
    if len(members) > 1:
        raise InputError(
            f"the panels of {geometry.path} lie in {len(members)} datasets, and only one can be read.\n"
            "Stack them in one, as a virtual dataset perhaps, and number them with dim1 = 0, 1 and so on."
        )
    member = members.pop()
    with hdf5.open_hdf5(path) as file:
        if "%" in member:
            return located(path, member)
        if hdf5.find(file, member) is not None:
            return f"{path}:{member}"
    if "data" in geometry.panels[0].values:
        raise InputError(
            f"{geometry.path} has its frames in {member}, which {path} lacks.\n"
            f"Correct its data, or name other frames yourself, as {path}:/DATASET."
        )
    return name


def axes_of(panel: Section) -> list[str | int]:
    """For each axis of one frame: `ss`, `fs`, or the index at which the panel lies."""
    keys = [key for n in range(MOST_AXES) if (key := f"dim{n}") in panel.values]
    words = [panel.values[key] for key in keys] or ["ss", "fs"]
    if words.count("ss") != 1 or words.count("fs") != 1 or "%" in words[1:]:
        raise InputError(
            f"panel {panel.name} of {panel.path} has the axes {', '.join(words)}.\n"
            "Give ss and fs once each, and % only as dim0."
        )
    if not keys:
        return list(words)
    pairs = zip(keys, words, strict=True)
    return [word if word in ("ss", "fs") else panel.integer(key) for key, word in pairs if word != "%"]


def _slices(panel: Section) -> tuple[slice, ...]:
    return tuple(
        slice(panel.integer(f"min_{axis}"), panel.integer(f"max_{axis}") + 1)
        if isinstance(axis, str)
        else slice(axis, axis + 1)
        for axis in axes_of(panel)
    )


def frame_shape(stack: Stack, geometry: GeomFile) -> tuple[int, ...]:
    """The shape of a frame as the geometry indexes it. A slab of modules is their stack, and the reverse."""
    ends = [[part.stop for part in _slices(panel)] for panel in geometry.panels]
    if len(set(map(len, ends))) > 1:
        raise InputError(f"the panels of {geometry.path} differ in their axes.\nGive all the same dimN.")
    needed = tuple(np.max(ends, axis=0).tolist())
    if len(needed) == len(stack.shape) and all(n <= m for n, m in zip(needed, stack.shape, strict=True)):
        return stack.shape
    if math.prod(needed) == stack.pixels and (len(stack.shape) == 1 or needed[-1] == stack.shape[-1]):
        return needed
    raise InputError(
        f"{stack.name} has frames of {sides(stack.shape)} pixels, but the panels of {geometry.path} need "
        f"{sides(needed)}.\nGive --detector the geometry that these frames were recorded with."
    )


def panel_blocks(geometry: GeomFile, shape: tuple[int, ...]) -> list[Array]:
    """For each panel, the places of its pixels in a flattened frame, with axes ss and fs."""
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    blocks = []
    taken = 0
    for panel in geometry.panels:
        axes = axes_of(panel)
        block = np.moveaxis(places[_slices(panel)], (axes.index("ss"), axes.index("fs")), (-2, -1))
        if not block.size:
            raise InputError(f"panel {panel.name} of {panel.path} has no pixels.\nCorrect its ranges.")
        blocks.append(block.reshape(block.shape[-2:]))
        taken += block.size
        if taken > places.size:
            break
    if taken > places.size or np.bincount(np.concatenate(blocks, axis=None)).max() > 1:
        raise InputError(f"some panels of {geometry.path} share pixels.\nCorrect their ranges.")
    return blocks
