"""What a few calibrated frames, spread over all inputs, say about the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.beam_centre import FriedelMatch, match_friedel_mates
from speden_hpc.diffraction.shots import Quantity
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.calibrate.sampling import Selection, groups_by_shape
from speden_hpc.settings.data import DataSettings

MOST_ZEROS_WITHOUT_ONES = 0.01
"""Photon counts with a larger share of zeros would also hold ones."""
SINGLE_PRECISION_RANGE = (1e-12, 1e14)
"""Values in this range can be squared and summed in single precision."""
TYPICAL_LARGEST = 0.99
"""The quantile that stands for the largest value, since the very largest may be one pixel's junk."""


@dataclass
class MeanFrame:
    picture: Array
    """Two axes, with NaN where no frame has a value."""
    files: int

    @cached_property
    def friedel(self) -> FriedelMatch:
        return match_friedel_mates(lambda start, stop: self.picture[start:stop], self.picture.shape)


@dataclass(frozen=True)
class Survey:
    quantity: Quantity
    unit: float
    """A power of ten that brings the values into the range in which their squares fit single precision."""
    means: dict[tuple[int, ...], MeanFrame]
    """For each shape of dense frames."""


def _are_counts(values: Array, has_gain: bool) -> bool:
    """Counts are whole and not negative. Zeros with no ones betray detector units cut at a threshold."""
    if not values.size or values.min() < 0 or values.max() >= 2**31 or (np.floor(values) < values).any():
        return False
    few_zeros = (values == 0).mean() <= MOST_ZEROS_WITHOUT_ONES
    return bool(has_gain or (values == 1).any() or few_zeros or not values.any())


def _unit(quantity: Quantity, largest: float) -> float:
    low, high = SINGLE_PRECISION_RANGE
    if quantity == "counts" or largest == 0 or low < largest < high:
        return 1.0
    return 10.0 ** max(np.floor(np.log10(largest)), -300)


def survey(name: str, selections: Sequence[Selection], options: DataSettings) -> Survey:
    stated = {options.quantity or each.stack.quantity for each in selections}
    if len(stated) > 1 and "amplitude" in stated:
        raise InputError(f"of {name}, only some hold amplitudes.\nGive files of one kind.")
    means = {}
    are_counts = True
    largest = 0.0
    for group in groups_by_shape(selections):
        sample = np.concatenate(
            [
                CalibratedFrames(each.stack, options.for_file(each.stack.name)).exact(shots)
                for each, shots in group.split(group.sample())
            ]
        )
        known = np.isfinite(sample)
        if not known.any() and len(sample) == sum(len(each.shots) for each in selections):
            raise InputError(
                f"every pixel of {name} is masked or missing.\n"
                "Check the frames, and the mask's polarity: --set data.mask_marks=good or bad."
            )
        values = sample[known]
        first = group.selections[0].stack
        has_gain = options.for_file(first.name).gain is not None or first.gains is not None
        are_counts &= _are_counts(values, has_gain)
        if values.any():
            sizes = np.abs(values[values != 0])
            largest = max(largest, float(np.quantile(sizes, TYPICAL_LARGEST, method="lower")))
        with np.errstate(invalid="ignore"):
            mean = (np.where(known, sample, 0) / len(sample)).sum(0, float) / known.mean(0)
        means[group.shape] = MeanFrame(mean.reshape(-1, group.shape[-1]), len(group.selections))
    quantity = next((each for each in stated if each), "counts" if are_counts else "intensity")
    return Survey(quantity, _unit(quantity, largest), means)
