"""What a NeXus file says of its pixel values: masks, their range, their scale, and a flat field."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.calibrate.mask_conventions import NEXUS, with_own_mask
from speden_hpc.io.frames.flags import Flags
from speden_hpc.io.frames.stack import Reader, Stack, frame_reader, one_for_all_frames
from speden_hpc.io.sources.nexus.chains import exact_text, members
from speden_hpc.settings.data import DataSettings


def one_channel(frames: Stored, group: Any, detector: Any, wanted: str | None) -> tuple[Stored, Any]:
    """Of frames with an axis for a counter's thresholds; with that channel's own group, if it has one."""
    groups = {
        each.name.rpartition("/")[2].removesuffix("_channel"): each
        for each in members(detector, "NXdetector_channel")
    }
    listed = hdf5.find(group, "channel")
    names = list(groups) if listed is None else [exact_text(each) for each in np.ravel(listed[()])]
    if not names or len(frames.shape) != 4 or frames.shape[1] != len(names):
        names = names if len(frames.shape) < 4 and len(names) == 1 else []
    if wanted is not None and wanted not in names:
        raise InputError(
            f"{frames.name} has no channel {wanted!r}.\n"
            f"Choose for data.channel among: {', '.join(names) or 'none'}."
        )
    if not names:
        return frames, None
    index, read = names.index(wanted or names[0]), frames.read
    if len(frames.shape) == 4:
        frames = frames.viewed((frames.shape[0], *frames.shape[2:]), lambda a, b: read(a, b)[:, index])
    note = f"Of the channels {', '.join(names)}, {names[index]} is read (data.channel)."
    return frames.noting(*[note] * (len(names) > 1)), groups.get(names[index])


def with_masks(stack: Stack, holders: list[Any], options: DataSettings) -> Stack:
    """`holders` are the groups that describe the detector, the most particular first."""
    for holder in holders:
        names = [name for name in holder if re.fullmatch(r"pixel_mask(_\d+)?", str(name))]
        nodes = [node for name in names if (node := hdf5.find(holder, name)) is not None]
        for node in nodes:
            stack = with_own_mask(stack, hdf5.stored(node), NEXUS, options)
        if nodes:
            break
    lowest = hdf5.scalar(holders, "underload_value")
    highest = hdf5.scalar(holders, "saturation_value", "countrate_correction_count_cutoff")
    if options.flag_values is not None or (not highest and lowest is None):
        return stack
    flags = Flags(below=-np.inf if lowest is None else lowest, above=highest or np.inf)
    return masks.without_values(stack, flags.pixels).noting(
        f"Values outside the detector's range, {flags.below:g} to {flags.above:.10g}, are left out "
        "(data.flag_values)."
    )


def with_flat_field(stack: Stack, holders: list[Any]) -> Stack:
    """A correction that was not made would multiply the counts, so it divides the response."""
    if (node := hdf5.find(holders, "flatfield")) is None:
        return stack
    is_applied = hdf5.scalar(holders, "flatfield_applied", "flatfield_correction_applied")
    if is_applied is None:
        return stack.noting(f"{node.name} is not used: the file does not say whether it has been applied.")
    if is_applied:
        return stack
    stack = _divided_by(stack, one_for_all_frames(hdf5.stored(node), stack.shape))
    return stack.noting(f"{node.name} was not applied to the frames, so it goes into the model.")


def _divided_by(stack: Stack, factors: Array) -> Stack:
    is_sound = (factors > 1e-30) & (factors < np.inf)
    flat = np.where(is_sound, 1 / np.where(is_sound, factors, 1), 0) * (
        1 if stack.flat is None else stack.flat
    )
    return replace(masks.without(stack, ~is_sound), flat=flat)


def with_scaling(stack: Stack, holders: list[Any]) -> Stack:
    """The value is (stored + offset) × factor. Each is one number, or one for each frame or pixel."""
    offset, factor = (hdf5.find(holders, f"data_{name}", name) for name in ("offset", "scaling_factor"))
    if offset is not None:
        read = _broadcast(stack, hdf5.stored(offset).real())
        stack = replace(stack, dark=lambda a, b: -read(a, b).astype(np.float32)).noting(
            f"{offset.name} is added."
        )
    if factor is None:
        return stack
    stored = hdf5.stored(factor).real()
    factors = stored.whole().ravel().astype(float) if stored.size in (1, stack.count) else None
    if factors is None:
        by_pixel = one_for_all_frames(stored, stack.shape)
        factors = np.array([np.median(by_pixel)])
        stack = _divided_by(stack, by_pixel / (factors[0] or 1))
    if not ((factors > 1e-30) & (factors < np.inf)).all():
        raise InputError(f"{stored.name} is not a positive number.\nCorrect it.")
    stack = replace(stack, gains=np.broadcast_to(1 / factors, stack.count))
    return stack.noting(f"The values are multiplied by {factor.name} (data.gain).")


def _broadcast(stack: Stack, array: Stored) -> Reader:
    if array.size not in (1, stack.count):
        return frame_reader(array, stack.count, stack.shape)
    values = np.broadcast_to(array.whole().reshape(-1, 1), (stack.count, stack.pixels))
    return lambda start, stop: values[start:stop]
