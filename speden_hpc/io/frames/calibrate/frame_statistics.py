"""What a few frames, spread over all inputs, say about the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.beam_centre import Symmetry, find_symmetry
from speden_hpc.diffraction.shots import Quantity
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

SAMPLE_FRAMES = 16


@dataclass
class MeanFrame:
    picture: Array
    """Two axes, with NaN where no frame has a reading."""
    files: int

    @cached_property
    def symmetry(self) -> Symmetry:
        return find_symmetry(lambda start, stop: self.picture[start:stop], self.picture.shape)


@dataclass(frozen=True)
class Survey:
    quantity: Quantity
    unit: float
    """A power of ten that brings the values into the range in which their squares fit single precision."""
    means: dict[tuple[int, ...], MeanFrame]
    """For each shape of dense frames."""


def _sample(group: Sequence[tuple[Stack, Array]], options: DataSettings) -> Array:
    starts = np.cumsum([0, *(len(shots) for _, shots in group)])
    number = min(starts[-1], SAMPLE_FRAMES, max(3, 4 * BATCH_VALUES // group[0][0].pixels))
    picks = np.linspace(0, starts[-1] - 1, number).round().astype(int)
    owners = np.searchsorted(starts, picks, "right") - 1
    return np.concatenate(
        [
            CalibratedFrames(group[k][0], options).exact(group[k][1][picks[owners == k] - starts[k]])
            for k in sorted(set(owners.tolist()))
        ]
    )


def _are_counts(values: Array, calibrated: bool) -> bool:
    """Counts are whole and not negative. Zeros with no ones betray detector units cut at a threshold."""
    if not (
        values.size and values.min() >= 0 and values.max() < 2**31 and (np.floor(values) == values).all()
    ):
        return False
    return bool(calibrated or (values == 1).any() or (values == 0).mean() <= 0.01 or not values.any())


def survey(name: str, chosen: Sequence[tuple[Stack, Array]], options: DataSettings) -> Survey:
    """`chosen` pairs each stack with the numbers of its shots that are used."""
    stated = {options.quantity or stack.quantity for stack, _ in chosen}
    if len(stated) > 1 and "amplitude" in stated:
        raise InputError(f"of {name}, only some hold amplitudes.\nGive files of one kind.")
    dense = [pair for pair in chosen if pair[0].entries is None]
    means, counts, largest = {}, True, 0.0
    for shape in dict.fromkeys(stack.shape for stack, _ in dense):
        group = [pair for pair in dense if pair[0].shape == shape]
        sample = _sample(group, options)
        known = np.isfinite(sample)
        if not known.any() and len(sample) == sum(len(shots) for _, shots in chosen):
            raise InputError(
                f"every pixel of {name} is masked or missing.\n"
                "Check the frames, and the mask's polarity: --set data.mask_marks=good or bad."
            )
        values = sample[known]
        counts &= _are_counts(values, options.gain is not None or group[0][0].gains is not None)
        if values.any():  # not the very largest, which may be one pixel's junk
            largest = max(largest, float(np.quantile(np.abs(values[values != 0]), 0.99, method="lower")))
        with np.errstate(invalid="ignore"):
            mean = (np.where(known, sample, 0) / len(sample)).sum(0, float) / known.mean(0)
        means[shape] = MeanFrame(mean.reshape(-1, shape[-1]), len(group))
    quantity = next((each for each in stated if each), "counts" if counts else "intensity")
    fits = quantity == "counts" or largest == 0 or 1e-12 < largest < 1e14
    return Survey(quantity, 1.0 if fits else 10.0 ** max(np.floor(np.log10(largest)), -300), means)
