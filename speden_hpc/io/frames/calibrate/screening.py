"""Finding what is stored like a measurement and is none: flag values, filler frames and dead pixels.

Each is a guess from frames spread over the inputs, with a note that names the setting that overrules it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.calibrate.dead_pixels import Exposure, dead_pixels
from speden_hpc.io.frames.calibrate.masks import without
from speden_hpc.io.frames.calibrate.pixel_values import gather, masked
from speden_hpc.io.frames.calibrate.sampling import FrameGroup, Selection, groups_by_shape, shot_list
from speden_hpc.io.frames.flags import Flags
from speden_hpc.settings.data import DataSettings

SCREENED_VALUES = 1 << 23
"""Every rank reads this many pixel values on opening, which takes about a tenth of a second."""
MOST_SCREENED_FRAMES = 512
SEARCHED_VALUES = 1 << 28
"""Once a filler frame is seen, data up to this size are searched for all the others."""
COUNTER_BITS = (12, 14, 16, 20, 24, 31, 32)
"""The depths of detectors' counters, whose largest value may be stored in a wider type."""
FEWEST_ALIKE = 3
"""A measured maximum occurs once, or twice with its Friedel mate."""
MOST_NEGATIVE_FLAGS = 4
"""Detectors use −1 to −3. Noise about zero has more values, or has them in other pixels in each frame."""
RARE_NEGATIVES = 1e-3
"""Leaving out so small a share does no harm even if it was noise."""
FAR_BELOW_NOISE = 10.0
"""A whole number that is this many times lower than any other, such as −9999, is a flag."""
BRIGHT_PIXELS = (50, 1000)
"""A frame is bright if half of its pixels are lit, taken within these bounds."""
CONTRAST_PHOTONS = 2.0
"""Pixels that average so many in a frame show whether the speckles move."""
LEAST_CONTRAST = 0.05
"""A pixel's variance over its squared mean. Moving speckles approach 1, and a sphere's rings give 0."""


@dataclass(frozen=True)
class Screened:
    selections: list[Selection]
    """With their flags and dead pixels, and without their filler frames."""
    notes: list[str]


def _ceiling(values: Array) -> tuple[float, ...]:
    """The largest value, if many pixels hold it and it is the end of a counter's range."""
    largest = values.max()
    ends = [2.0**bits - 1 for bits in COUNTER_BITS]
    is_end = largest in ends or largest in np.array(ends, np.float32)
    return (float(largest),) if is_end and np.sum(values == largest) >= FEWEST_ALIKE else ()


def _lie_together(negative: Array, columns: int) -> bool:
    """Whether most negative values are in the same pixels in all frames, or for one frame, in bands."""
    if len(negative) > 1:
        together = negative.all(0).sum() * len(negative)
    else:
        picture = negative.reshape(-1, columns)
        together = sum(picture[:, picture.all(0)].size for picture in (picture, picture.T))
    return bool(2 * together >= negative.sum())


def _negative_flags(sample: Array, columns: int) -> Flags:
    """`sample` is (F, P), with NaN for what is already left out."""
    negative = sample < 0
    kinds, counts = np.unique(sample[negative], return_counts=True)
    if not kinds.size:
        return Flags()
    if len(kinds) <= MOST_NEGATIVE_FLAGS and (kinds == np.floor(kinds)).all():
        fractional = (np.floor(sample) < sample).any()  # then noise would not be whole
        if fractional or negative.mean() < RARE_NEGATIVES or _lie_together(negative, columns):
            return Flags(below=0)
    lowest = kinds[0]
    if len(kinds) > 1 and lowest == np.floor(lowest) and lowest < FAR_BELOW_NOISE * kinds[1]:
        return Flags(values=(float(lowest),) if counts[0] >= FEWEST_ALIKE else ())
    return Flags()


def _stored(group: FrameGroup, picks: Array) -> Iterator[tuple[Selection, Array, Array]]:
    """The picked frames a batch at a time, each with its file and its shot numbers there."""
    step = max(1, BATCH_VALUES // group.pixels)
    for selection, shots in group.split(picks):
        for start in range(0, len(shots), step):
            own = shots[start : start + step]
            yield selection, own, gather(selection.stack.dense, own)


def _sample(group: FrameGroup, flags: Flags) -> Array:
    """Stored values in floating point, with NaN where they are masked or flagged."""
    parts = []
    for selection, shots, stored in _stored(group, group.sample()):
        missing = flags.pixels(stored) | ~np.isfinite(stored) | masked(selection.stack, shots, stored)
        parts.append(np.where(missing, np.nan, stored.astype(float)))
    return np.concatenate(parts)


def _guess_flags(group: FrameGroup, are_shots: bool, options: DataSettings) -> tuple[Flags, Array]:
    """The flags, and a sample of the frames without them."""
    flags = Flags(options.flag_values or (), type_limits=options.flag_values is None)
    sample = _sample(group, flags)
    varied = np.fmax.reduce(sample, 1) > np.fmin.reduce(sample, 1)
    if not varied.any():
        return flags, sample[:0]
    sample = sample[varied]
    if options.flag_values is None:
        negatives = _negative_flags(sample, group.shape[-1])
        values = _ceiling(sample[np.isfinite(sample)]) + negatives.values
        flags = replace(flags, values=values, below=negatives.below)
        sample[flags.pixels(sample)] = np.nan
    if are_shots and not options.keep_filler_frames:
        lit = np.median((np.abs(sample) > 0).sum(1))
        bright = lit >= np.clip(np.isfinite(sample).sum(1).max() / 2, *BRIGHT_PIXELS)
        flags = replace(flags, constant_frames=True, zero_frames=bool(bright))
    if options.zeros == "missing":
        flags = replace(flags, values=(*flags.values, 0.0))
    return flags, sample


def _photon_value(sample: Array) -> float:
    """Erring on the high side, which makes zeros look more natural and not less."""
    sizes = np.abs(sample[np.abs(sample) > 0])
    if not sizes.size or (sizes.min() == 1 and (sizes == np.floor(sizes)).all()):
        return 1.0
    # Where noise is not cut off at zero, an exact zero is unnatural even beside faint pixels.
    return float(np.quantile(sizes, 0.1 if (sample < 0).any() else 0.5, method="lower"))


def _speckles_move(photons: Array) -> bool:
    """Whether (F, P) frames differ by more than their fluence and their noise."""
    totals = np.nansum(np.abs(photons), 1, keepdims=True)
    if len(photons) < 2:
        return False
    fluences = totals / totals.mean()
    mean = photons.mean(0)
    bright = mean >= CONTRAST_PHOTONS
    expected = fluences * mean[bright]
    excess = ((photons[:, bright] - expected) ** 2 - expected).sum(0) / (expected**2).sum(0)
    return bool(bright.any() and np.median(excess) > LEAST_CONTRAST)


class _Tally:
    """What the screened frames add up to."""

    def __init__(self, group: FrameGroup, flags: Flags, drops_empty: bool) -> None:
        self.group = group
        self.flags = flags
        self.drops_empty = drops_empty
        self.frames = 0
        self.signal = np.zeros(group.pixels)
        self.measured = np.zeros(group.pixels, int)
        self.lit = np.zeros(group.pixels, int)
        self.flagged = np.zeros(group.pixels, int)
        self.flag_values: set[float] = set()
        self.fillers: list[Array] = [np.zeros(0, int)]

    def add(self, picks: Array) -> None:
        for selection, shots, stored in _stored(self.group, picks):
            flagged = self.flags.pixels(stored)
            missing = flagged | ~np.isfinite(stored)
            fillers = self.flags.frames(stored) | (missing.all(1) & self.drops_empty)
            self.fillers.append(selection.first + shots[fillers])
            usable = ~fillers[:, None] & ~masked(selection.stack, shots, stored)
            measured = usable & ~missing
            flagged &= usable
            self.frames += int(np.sum(~fillers))
            self.signal += np.abs(np.where(measured, stored, 0).sum(0, float))
            self.measured += measured.sum(0)
            self.lit += (measured & (stored != 0)).sum(0)
            self.flagged += flagged.sum(0)
            self.flag_values.update(np.unique(stored[flagged])[: 2 * MOST_NEGATIVE_FLAGS].tolist())

    def exposure(self, sample: Array, are_shots: bool) -> Exposure:
        """The planes of a volume are one view, in which a crystal's minima may run along an axis."""
        photon = _photon_value(sample)
        has_pedestal = photon > 1 and not (np.abs(sample[sample != 0]) < photon / 2).any()
        views = self.frames if has_pedestal or (are_shots and _speckles_move(sample / photon)) else 1
        photons = np.maximum(self.signal / photon, np.minimum(self.lit, 1))
        pictures = (each.reshape(-1, self.group.shape[-1]) for each in (photons, self.measured, self.lit))
        return Exposure(views, *pictures)


def _tally(group: FrameGroup, flags: Flags, drops_empty: bool) -> _Tally:
    picks = group.blocks(min(MOST_SCREENED_FRAMES, SCREENED_VALUES // group.pixels))
    tally = _Tally(group, flags, drops_empty)
    tally.add(picks)
    if any(map(len, tally.fillers)) and group.count * group.pixels <= SEARCHED_VALUES:
        tally.add(np.setdiff1d(np.arange(group.count), picks))
    return tally


def _screen_group(group: FrameGroup, layout: str, options: DataSettings) -> tuple[list[Selection], list[str]]:
    flags, sample = _guess_flags(group, layout == "frames", options)
    tally = _tally(group, flags, layout == "frames" and not options.keep_filler_frames)
    fillers = np.sort(np.concatenate(tally.fillers))
    everything = tally.frames + len(fillers) == group.count
    where = "" if everything else f" in the {tally.frames} frames that were checked"
    notes = []
    bad = np.zeros(group.pixels, bool)
    if tally.flagged.any():
        listed = ", ".join(f"{value:.10g}" for value in sorted(tally.flag_values)[: 2 * MOST_NEGATIVE_FLAGS])
        setting = "data.zeros" if tally.flag_values == {0} and options.zeros else "data.flag_values"
        notes.append(
            f"Left out the value {listed}, which marks a gap, a bad pixel or an overflow: "
            f"{np.count_nonzero(tally.flagged):,} pixels hold it{where} ({setting})."
        )
        if layout != "volume":
            bad |= (tally.flagged > 0) & (tally.measured == 0)
    if options.zeros is None and len(group.shape) > 1:
        dead = dead_pixels(tally.exposure(sample, layout == "frames")).ravel()
        bad |= dead
        if dead.any():
            notes.append(
                f"Left out {dead.sum():,} pixels that are always zero{where} although their neighbours are "
                "bright, as in a gap or behind a beamstop (data.zeros)."
            )
    if fillers.size:
        others = "" if everything else " Others may remain; they keep their number but give no data."
        notes.append(
            f"Left out {len(fillers)} filler frames that hold one value throughout, or none: shots "
            f"{shot_list(fillers)} (data.keep_filler_frames).{others}"
        )
    selections = []
    for each in group.selections:
        stack = replace(each.stack, flags=flags)
        kept = each.shots[~np.isin(each.first + each.shots, fillers)]
        selections.append(Selection(without(stack, bad) if bad.any() else stack, each.first, kept))
    return selections, notes


@np.errstate(all="ignore")
def screen(name: str, selections: Sequence[Selection], layout: str, options: DataSettings) -> Screened:
    """Frames that list their photons hold nothing else, and pass unchanged."""
    screened = [each for each in selections if each.stack.entries is not None]
    if screened and (options.flag_values or options.zeros == "missing"):
        raise InputError(
            f"{screened[0].stack.name} lists its photons, and has no flags.\n"
            "Leave out data.flag_values and data.zeros; mark bad pixels with --mask."
        )
    notes = []
    for group in groups_by_shape(selections):
        own, remarks = _screen_group(group, layout, options)
        screened += own
        notes += remarks
    screened = sorted((each for each in screened if each.shots.size), key=lambda each: each.first)
    if not screened:
        raise InputError(
            f"every pixel of {name} is missing, or holds a value that marks it as not measured.\n"
            "Check the frames; to use such values, give --set 'data.flag_values=[]'."
        )
    return Screened(screened, notes)
