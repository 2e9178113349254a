"""Masks: of either polarity or of bits, for all frames or for each, and rectangles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import picture_of
from speden_hpc.io.containers.lazy_array import Stored
from speden_hpc.io.frames.stack import Stack, frame_reader, is_constant
from speden_hpc.settings.data import DataSettings

CXI_BAD_BITS = 0x69F
Rule = Callable[[Array], Array]
"""From a mask's values to True where a pixel is bad."""


def by_bits(bits: int) -> Rule:
    def rule(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return (values.astype(np.int64) & bits != 0) | ~np.isfinite(values)

    return rule


def cxi_rule(options: DataSettings) -> Rule:
    return by_bits(CXI_BAD_BITS if options.mask_bits is None else options.mask_bits)


def sample_of(mask: Stored) -> Array:
    """All of a small mask, or a few planes spread through a large one."""
    if mask.size <= 1 << 22 or len(mask.shape) < 3:
        return mask.whole()
    return np.concatenate([mask.read(k, k + 1) for k in range(0, mask.shape[0], -(-mask.shape[0] // 8))])


def by_polarity(mask: Stored, options: DataSettings) -> tuple[Rule, str]:
    """Most pixels are good, so the commoner kind of value is taken to mark those."""
    marks, share = options.mask_marks, float(np.mean(sample_of(mask.real()) != 0))
    if marks is None and 0.5 < share < 0.7:
        raise InputError(
            f"{mask.name} marks {share:.0%} of the pixels, which may be the good ones or the bad.\n"
            "Say which with --set data.mask_marks=good or --set data.mask_marks=bad."
        )
    marks = marks or ("bad" if share <= 0.5 else "good")
    note = f"{mask.name} marks {share:.1%} of the pixels, taken as the {marks} ones (data.mask_marks)."
    return (lambda values: values != 0) if marks == "bad" else (lambda values: ~(np.abs(values) > 0)), note


def with_mask(stack: Stack, mask: Stored, rule: Rule) -> Stack:
    if is_constant(mask.real(), stack.count, stack.shape):
        return _without(stack, rule(mask.whole().ravel()))
    read, earlier = frame_reader(mask, stack.count, stack.shape), stack.bad
    return replace(stack, bad=lambda a, b: rule(read(a, b)) | (earlier(a, b) if earlier else False))


def _without(stack: Stack, bad: Array) -> Stack:
    return replace(stack, good=~bad if stack.good is None else stack.good & ~bad)


def with_rectangles(stack: Stack, options: DataSettings) -> Stack:
    if not options.mask_rectangles:
        return stack
    picture = stack.detector.picture if stack.detector else picture_of(stack.shape)
    if picture is None:
        raise InputError(f"the pixels of {stack.name} have no rows and columns.\nGive --mask instead.")
    rows, columns = picture.T
    for top, bottom, left, right in options.mask_rectangles:
        if top > rows.max() or left > columns.max():
            raise InputError(
                f"the rectangle {[top, bottom, left, right]} lies outside the {rows.max() + 1} × "
                f"{columns.max() + 1} pixels of {stack.name}.\n"
                "Give data.mask_rectangles as [[first row, last row, first column, last column]]."
            )
        stack = _without(stack, (rows >= top) & (rows <= bottom) & (columns >= left) & (columns <= right))
    return stack
