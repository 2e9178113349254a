"""What a CrystFEL geometry leaves out: its masks, bad regions and flagged values."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import Stored, split_member
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.flags import Flags
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.sources.crystfel.geom_file import GeomFile, Section
from speden_hpc.io.sources.crystfel.places import located
from speden_hpc.settings.data import DataSettings

MOST_MASKS = 8
MOST_MASK_VALUES = 1 << 22
"""A mask for each frame is read at once up to this size, to learn which pixels no frame has."""


def names_own_mask(geometry: GeomFile) -> bool:
    """Whether the geometry says how to read a mask that lies in the data file."""
    values = geometry.panels[0].values
    return any(f"mask{n}_data" in values and f"mask{n}_file" not in values for n in range(MOST_MASKS))


def _is_true(panel: Section, key: str) -> bool:
    words = {"true": True, "yes": True, "false": False, "no": False}
    word = panel.values.get(key, "no").lower()
    return words[word] if word in words else panel.number(key) != 0


def in_regions(geometry: GeomFile, panel: Section, shape: tuple[int, ...]) -> Array:
    """Which pixels of a panel its own settings and the bad regions leave out.

    A region in x and y tests a pixel's corner, without its ends; one in fs and ss has its ends.
    """
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    edge = panel.integer("mask_edge_pixels", 0)
    bad = (rows < edge) | (rows >= shape[0] - edge) | (columns < edge) | (columns >= shape[1] - edge)
    bad |= _is_true(panel, "no_index")
    for region in geometry.bad_regions:
        if "min_x" in region.values or "min_y" in region.values:
            steps = rows[..., None] * panel.direction("ss") + columns[..., None] * panel.direction("fs")
            places = {axis: steps[..., k] + panel.number(f"corner_{axis}") for k, axis in enumerate("xy")}
            is_before = np.less
        elif region.values.get("panel", panel.name) == panel.name:
            places = {"ss": rows + panel.integer("min_ss"), "fs": columns + panel.integer("min_fs")}
            is_before = np.less_equal  # type: ignore[assignment]
        else:
            continue
        first, second = (
            is_before(region.number(f"min_{axis}"), place) & is_before(place, region.number(f"max_{axis}"))
            for axis, place in places.items()
        )
        bad |= first & second
    return bad


def _open_mask(stack: Stack, geometry: GeomFile, file: str | None, member: str) -> Stored:
    """A relative name is looked for here, as CrystFEL does, and then beside the geometry file."""
    path = Path(split_member(stack.name)[0] if file is None else file)
    beside = Path(geometry.path).parent / (file or "")
    if file is not None and not path.is_file():
        path = beside if beside.is_file() else Path(geometry.path).parent / path.name
    if not path.is_file():
        raise InputError(
            f"{geometry.path} names the mask file {file}, which is missing.\n"
            "Put it beside the geometry file, or take its line out."
        )
    mask = open_array(located(str(path), member)).real()
    for shape in (stack.shape, (stack.count, *stack.shape)):  # it may be a slab where the frames are stacked
        if mask.size == math.prod(shape) and mask.shape[-1] == shape[-1] and mask.shape != shape:
            if shape == stack.shape:
                return mask.viewed(shape, lambda a, b: mask.whole().reshape(stack.shape)[a:b])
            return mask.viewed(shape, lambda a, b: mask.read(a, b).reshape(-1, *stack.shape))
    return mask


def _within(rule: masks.Rule, blocks: Sequence[Array], pixels: int) -> masks.Rule:
    """A rule that holds only on some panels."""
    inside = np.zeros(pixels, bool)
    inside[np.concatenate(blocks, axis=None)] = True
    return lambda values: rule(values) & inside


def with_masks(stack: Stack, geometry: GeomFile, blocks: list[Array], options: DataSettings) -> Stack:
    users = defaultdict(list)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        for key in (f"mask{n}" for n in range(MOST_MASKS)):
            if (member := panel.values.get(f"{key}_data")) is not None:
                good = panel.integer(f"{key}_goodbits", 0)
                bad = panel.integer(f"{key}_badbits", 0)
                bad = bad if options.mask_bits is None else options.mask_bits
                users[panel.values.get(f"{key}_file"), member, bad, good].append(block)
    for (file, member, bad, good), own in users.items():
        rule = _within(masks.by_bits(bad, good), own, stack.pixels)
        stack = masks.with_mask(stack, _open_mask(stack, geometry, file, member), rule)
        effect = f"pixels with the bits {bad:#x}" if bad or good else "nothing, since no bits are named"
        stack = stack.noting(f"The mask {member} leaves out {effect} (data.mask_bits).")
    if stack.bad is not None and stack.count * stack.pixels <= MOST_MASK_VALUES:
        stack = masks.without(stack, np.logical_and.reduce(stack.bad(0, stack.count)))
    return stack


def with_flags(stack: Stack, geometry: GeomFile, blocks: list[Array]) -> Stack:
    users = defaultdict(list)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        below = max(panel.flagged("flag_lessthan"), default=-np.inf)
        above = min((*panel.flagged("flag_morethan"), panel.number("max_adu", np.inf)))
        if (flags := Flags(panel.flagged("flag_equal"), below, above)) != Flags():
            users[flags].append(block)
    for flags, own in users.items():
        stack = masks.without_values(stack, _within(flags.pixels, own, stack.pixels))
        stack = stack.noting(f"The values that {geometry.path} flags are left out (data.flag_values).")
    return _without_saturated(stack, geometry, blocks)


def _without_saturated(stack: Stack, geometry: GeomFile, blocks: list[Array]) -> Stack:
    users = defaultdict(list)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        if (member := panel.values.get("saturation_map")) is not None:
            users[panel.values.get("saturation_map_file"), member].append(block)
    for (file, member), own in users.items():
        limits = _open_mask(stack, geometry, file, member)
        stack = masks.without_above(stack, limits, _within(np.isfinite, own, stack.pixels))
        stack = stack.noting(f"Values above the saturation map {member} are left out (data.flag_values).")
    return stack
