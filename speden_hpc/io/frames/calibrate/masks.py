"""Adding masks to a stack: one for all frames, one for each frame, or rectangles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import picture_of
from speden_hpc.io.containers.lazy_array import Stored
from speden_hpc.io.frames.stack import Reader, Stack, frame_reader, is_constant
from speden_hpc.settings.data import DataSettings

Rule = Callable[[Array], Array]
"""From a mask's values to True where a pixel is bad."""


def by_bits(bad_bits: int, good_bits: int = 0) -> Rule:
    """A pixel is bad if it has any of `bad_bits`, or lacks any of `good_bits`."""

    def rule(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            bits = values.astype(np.int64)
        return (bits & bad_bits != 0) | (bits & good_bits != good_bits) | ~np.isfinite(values)

    return rule


def with_mask(stack: Stack, mask: Stored, rule: Rule) -> Stack:
    stack = replace(stack, files=tuple(dict.fromkeys([*stack.files, *mask.files])))
    if is_constant(mask.real(), stack.count, stack.shape):
        return without(stack, rule(mask.whole().ravel()))
    read = frame_reader(mask, stack.count, stack.shape)
    return without_in_each(stack, lambda start, stop: rule(read(start, stop)))


def without(stack: Stack, bad: Array) -> Stack:
    """Leave these of the P pixels out of every frame."""
    return replace(stack, good=~bad if stack.good is None else stack.good & ~bad)


def without_in_each(stack: Stack, bad: Reader) -> Stack:
    """Leave out what `bad` marks, as (F, P), in each frame."""
    earlier = stack.bad
    if earlier is None:
        return replace(stack, bad=bad)
    return replace(stack, bad=lambda a, b: bad(a, b) | np.reshape(earlier(a, b), (b - a, -1)))


def without_values(stack: Stack, test: Rule) -> Stack:
    """Leave out the stored values, given as (F, P), at which `test` is true."""
    return replace(stack, out_of_range=(*stack.out_of_range, test))


def without_above(stack: Stack, limits: Stored, holds: Rule) -> Stack:
    """Leave out the stored values that exceed their pixel's limit, where that limit `holds`."""
    read, frames = frame_reader(limits, stack.count, stack.shape), stack.dense
    stack = replace(stack, files=tuple(dict.fromkeys([*stack.files, *limits.files])))
    if is_constant(limits, stack.count, stack.shape):
        return without_values(stack, lambda values: (values > read(0, 1)) & holds(read(0, 1)))
    return without_in_each(stack, lambda a, b: (frames(a, b) > read(a, b)) & holds(read(a, b)))


def with_rectangles(stack: Stack, options: DataSettings) -> Stack:
    if not options.mask_rectangles:
        return stack
    picture = stack.detector.picture if stack.detector else picture_of(stack.shape)
    if picture is None:
        raise InputError(f"the pixels of {stack.name} have no rows and columns.\nGive --mask instead.")
    rows, columns = picture.T
    bad = np.zeros(stack.pixels, bool)
    for top, bottom, left, right in options.mask_rectangles:
        if top > rows.max() or left > columns.max():
            raise InputError(
                f"the rectangle {[top, bottom, left, right]} lies outside the {rows.max() + 1} × "
                f"{columns.max() + 1} pixels of {stack.name}.\n"
                "Give data.mask_rectangles as [[first row, last row, first column, last column]]."
            )
        bad |= (rows >= top) & (rows <= bottom) & (columns >= left) & (columns <= right)
    return without(stack, bad).noting(f"Left out the {bad.sum():,} pixels in data.mask_rectangles.")
