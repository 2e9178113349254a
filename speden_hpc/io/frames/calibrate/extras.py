"""The mask, dark and background that the user gives beside the frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import Stored
from speden_hpc.io.frames.calibrate import mask_conventions, masks
from speden_hpc.io.frames.calibrate.sampling import Selection
from speden_hpc.io.frames.orientation_tables import Orientations
from speden_hpc.io.frames.stack import Reader, Stack, frame_reader, is_constant, one_for_all_frames
from speden_hpc.settings.data import DataSettings


@dataclass(frozen=True)
class Extras:
    """What the user gives beside the frames, already opened."""

    orientations: Orientations | None = None
    mask: Stored | None = None
    dark: Stored | None = None
    background: Stored | float | None = None
    files: tuple[str, ...] = ()
    mask_convention: mask_conventions.Convention | None = None
    """If the mask is known to be one of bits."""
    by_file: Callable[[Stack], "Extras | None"] = lambda stack: None
    """Those of a file that has settings of its own."""

    def of(self, stack: Stack) -> "Extras":
        return self.by_file(stack) or self

    @property
    def notes(self) -> list[str]:
        arrays = (each for each in (self.mask, self.dark, self.background) if isinstance(each, Stored))
        return [note for array in arrays for note in array.notes]

    def blanks_of(self, selection: Selection, total: int) -> Reader | None:
        """If the background has a frame for each of `total` shots."""
        stack = selection.stack
        if (
            not isinstance(self.background, Stored)
            or total == 1
            or is_constant(self.background, total, stack.shape)
        ):
            return None
        return frame_reader(_share(self.background, selection, total), stack.count, stack.shape)

    def background_of(self, stack: Stack) -> Array | None:
        if not isinstance(self.background, Stored):
            return None if self.background is None else np.full(stack.pixels, self.background)
        return one_for_all_frames(self.background, stack.shape)


def _share(array: Stored, selection: Selection, total: int) -> Stored:
    """The part that belongs to one file, of an array that may have a frame for each of `total` shots."""
    if is_constant(array, total, selection.stack.shape):
        return array
    rows = array.squeezed()
    first = selection.first
    return rows.viewed((selection.stack.count, *rows.shape[1:]), lambda a, b: rows.read(first + a, first + b))


def _mask_rule(stack: Stack, mask: Stored, extras: Extras, options: DataSettings) -> tuple[masks.Rule, str]:
    if options.mask_bits is None and (extras.mask_convention is None or options.mask_marks is not None):
        return mask_conventions.by_polarity(stack, mask, options.mask_marks)
    convention = extras.mask_convention or mask_conventions.CXI
    return mask_conventions.by_convention(stack, mask, convention, options.mask_bits, mask.name)


def _refuse_converting_photons(stack: Stack, options: DataSettings) -> None:
    converted = stack.dark or options.gain or options.threshold is not None
    if stack.entries is not None and (converted or stack.bad or options.quantity == "amplitude"):
        raise InputError(
            f"{stack.name} already holds photons, under one mask for all frames.\n"
            "Leave out data.dark, data.gain, data.threshold, data.quantity and any mask for each frame."
        )


def with_extras(
    selections: Sequence[Selection], total: int, common: Extras, settings: DataSettings
) -> list[Selection]:
    """`total` is the number of shots that all inputs hold."""
    rules: dict[str, masks.Rule] = {}
    completed = []
    for selection in selections:
        stack = selection.stack
        extras, options = common.of(stack), settings.for_file(stack.name)
        if stack.detector is not None:
            stack = masks.without(stack, ~stack.detector.good)
        if extras.mask is not None:
            mask = _share(extras.mask, selection, total)
            if extras.mask.name not in rules:  # decided once, so that it is the same for all files
                rules[extras.mask.name], note = _mask_rule(stack, mask, extras, options)
                stack = stack.noting(note)
            stack = masks.with_mask(stack, mask, rules[extras.mask.name])
        if extras.dark is not None:
            dark = _share(extras.dark, selection, total)
            stack = replace(stack, dark=frame_reader(dark, stack.count, stack.shape))
        _refuse_converting_photons(stack, options)
        completed.append(replace(selection, stack=masks.with_rectangles(stack, options)))
    return completed
