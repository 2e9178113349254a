"""What the arrays are: the frames of many shots, one flat pattern, or a volume."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Layout
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.containers.numbering import refuse_gaps
from speden_hpc.io.frames.locate import pixel_geometry
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

ORIENTATIONS = "the orientations (--orientations FILE, or --set data.angles=FILE for a rotation series)"
BRIGHTER_MIDDLE = 3.0
"""How many times brighter the central plane of a volume is, at least, than its faces."""


def joined_planes(name: str, stacks: Sequence[Stack]) -> Sequence[Stack]:
    """A volume may come as one plain image for each plane, as a scan does."""
    first = stacks[0]
    if len(stacks) == 1 or not all(
        stack.count == 1 and stack.good is None and pixel_geometry.are_placed_alike(first, stack)
        for stack in stacks
    ):
        return stacks
    refuse_gaps([stack.name for stack in stacks], "Give every plane once, with NaN for one that is missing.")
    return [
        replace(
            first,
            name=name,
            count=len(stacks),
            read=lambda start, stop: np.concatenate([stack.dense(0, 1) for stack in stacks[start:stop]]),
            files=tuple(path for stack in stacks for path in stack.files),
        )
    ]


def _is_cube_with_bright_middle(stack: Stack) -> bool:
    """A camera speaks for frames, unless the planes fade from the middle to both ends as no shots do."""
    side = stack.count
    if stack.shape != (side, side):
        return False
    planes = (0, side // 4, side // 2, side - 1 - side // 4, side - 1)
    with np.errstate(all="ignore"):
        first, before, middle, after, last = (np.nansum(stack.dense(k, k + 1), dtype=float) for k in planes)
    return bool(first <= before < middle > after >= last and middle > BRIGHTER_MIDDLE * max(first, last))


def layout_of(
    name: str, stacks: Sequence[Stack], chosen: int, oriented: bool, options: DataSettings
) -> Layout:
    """`chosen` is how many of the frames are to be used."""
    stack = stacks[0]
    could_be_volume = len(stacks) == 1 and len(stack.shape) == 2 and stack.entries is None
    if (options.layout or stack.layout) == "volume":
        if not could_be_volume or options.binning > 1:
            raise InputError(
                f"a volume is one array with three axes, and is not binned; {name} has frames of "
                f"{sides(stack.shape)}.\n"
                "Give one such array, or one image for each plane, with no data.binning."
            )
        return "volume"
    if options.layout == "pattern" and chosen > 1:
        raise InputError(f"a pattern is one frame, but {name} has {chosen}.\nChoose one: --set data.shots=0.")
    if options.layout is not None:
        return options.layout
    if chosen == 1 and not oriented:
        return "pattern"
    if not could_be_volume or oriented or stack.layout or options.shots:
        return "frames"
    if pixel_geometry.lacking(stack, options.for_file(stack.name)):
        return "volume" if 2 * stack.count >= min(stack.shape) > 1 else "frames"
    return "volume" if _is_cube_with_bright_middle(stack) else "frames"


def refuse_incomplete(name: str, stacks: Sequence[Stack], oriented: bool, options: DataSettings) -> None:
    """Frames need their geometry, and their orientations unless those are to be found."""
    for stack in stacks:
        missing = (
            []
            if options.cell and len(stack.shape) == 2
            else pixel_geometry.lacking(stack, options.for_file(stack.name))
        )
        other = ""
        if not oriented:
            missing.append(ORIENTATIONS)
            other = " Or solve one frame as a pattern: --set data.shots=0."
            if len(stacks) == 1 and stack.layout is None and len(stack.shape) == 2:
                other += " If it is a volume: --set data.layout=volume."
        if missing:
            raise InputError(
                f"{name} holds {sum(each.count for each in stacks)} frames of {sides(stack.shape)} pixels, "
                f"but not all that is needed to use them.\nGive {'; '.join(missing)}.{other}"
            )
