"""Whether the inputs are the parts of one scan or several scans, and which files each has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.scan.frames import FEWEST_FRAMES
from speden_hpc.io.scan.spec import numbers_in_name

END = 0.1
"""The share of a scan's frames at either end, in which a whole peak stays below half of its height."""


def scans_among(stacks: Sequence[Stack], are_several: bool | None) -> list[list[Stack]]:
    """In the order of their first files."""
    groups: dict[object, list[Stack]] = {}
    for stack in stacks:
        groups.setdefault(_scan_of(stack), []).append(stack)
    if (
        not are_several
        and min((sum(stack.count for stack in each) for each in groups.values()), default=0) < FEWEST_FRAMES
    ):
        return [list(stacks)]
    if are_several is None and len(groups) > 1:
        are_several = 2 * sum(map(_holds_a_peak, groups.values())) > len(groups)
    return list(groups.values()) if are_several else [list(stacks)]


def _scan_of(stack: Stack) -> object:
    """Single frames go by their folder, and by the scan's number where that comes before their own."""
    if stack.count > 1:
        return stack.name
    path = Path(stack.name)
    return path.parent, *numbers_in_name([path.stem.rstrip("0123456789")])


def _holds_a_peak(stacks: Sequence[Stack]) -> bool:
    if any(stack.entries is not None for stack in stacks):
        return False
    sums = []
    for stack in stacks:
        step = max(1, BATCH_VALUES // stack.pixels)
        for start in range(0, stack.count, step):
            sums.append(np.nansum(stack.dense(start, min(start + step, stack.count)), 1, float))
    curve = np.concatenate(sums)
    curve -= curve.min()
    count = max(1, round(END * len(curve)))
    return bool(max(curve[:count].max(), curve[-count:].max()) < curve.max() / 2)
