"""The calibrated frames of a scan, in a window round the peak."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Origin
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.calibrate.extras import with_extras
from speden_hpc.io.frames.calibrate.frame_statistics import Survey, survey
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.calibrate.sampling import Selection, select
from speden_hpc.io.frames.calibrate.screening import screen
from speden_hpc.io.frames.shot_selection import chosen_shots
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.scan.bad_pixels import gap_pixels, hot_pixels
from speden_hpc.io.scan.fields import Fields
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.scan import ScanSettings

FEWEST_FRAMES = 5
PROBED_FRAMES = 16
MOSTLY_ZEROS = 0.7
"""Where so many pixels are empty, most of the others hold one photon."""
ONE_PHOTON_SPREAD = 0.25
"""How far a monitor or a flat field may have moved single photons from their median."""
PEAK_SMOOTHING = 5
"""Pixels. The peak is the brightest square of this side."""


@dataclass(frozen=True)
class ScanFrames:
    name: str
    values: Array
    """(F, rows, columns) float32 intensities, with NaN where there is no measurement."""
    shots: Array
    """(F,): the number of each frame among all stored ones."""
    corner: tuple[int, int]
    """The window's first row and column on the stored frames."""
    are_counts: bool
    unit: float
    """What the stored intensities were divided by."""
    notes: tuple[str, ...]

    @property
    def window(self) -> tuple[slice, slice]:
        (top, left), (rows, columns) = self.corner, self.values.shape[1:]
        return slice(top, top + rows), slice(left, left + columns)

    def noting(self, *notes: str) -> "ScanFrames":
        return replace(self, notes=(*self.notes, *notes))


def check_stacks(name: str, stacks: Sequence[Stack]) -> None:
    shapes = dict.fromkeys(stack.shape for stack in stacks)
    count = sum(stack.count for stack in stacks)
    are_pictures = all(len(stack.shape) == 2 and stack.entries is None for stack in stacks)
    if len(shapes) > 1 or not are_pictures or count < FEWEST_FRAMES:
        raise InputError(
            f"{name} has {count} frames of {' and '.join(map(sides, shapes))} pixels, which is no scan.\n"
            f"With --bragg, give at least {FEWEST_FRAMES} pictures of one shape, with rows and columns."
        )
    if stacks[0].corner_origin:
        raise InputError(
            f"{name} has its peak in the corners, as an FFT leaves it.\nGive the measured frames."
        )


def _batches(selections: Sequence[Selection], options: DataSettings, seen: Survey) -> Iterator[Array]:
    """(F, rows, columns) intensities."""
    for each in selections:
        calibrated = CalibratedFrames(each.stack, options.for_file(each.stack.name), seen.quantity, seen.unit)
        step = max(1, BATCH_VALUES // each.stack.pixels)
        for start in range(0, len(each.shots), step):
            values = calibrated.dense(each.shots[start : start + step])[0].reshape(-1, *each.stack.shape)
            yield np.square(values) if seen.quantity == "amplitude" else values


def _one_photon(values: Array) -> float | None:
    """What a photon reads as in frames that were normalised, if they are sparse enough to show it."""
    lit = values[values > 0]
    if not lit.size or (values < 0).any() or np.sum(values == 0) < MOSTLY_ZEROS * np.isfinite(values).sum():
        return None
    single = float(np.quantile(lit, 0.25))
    photons = lit / single
    are_whole = np.abs(photons[photons < 2.5] - np.rint(photons[photons < 2.5]).clip(1)) < ONE_PHOTON_SPREAD
    return single if are_whole.mean() > 0.9 else None


def _noise_level(picture: Array) -> float:
    """For intensities on any scale, this stands in for one photon."""
    sizes = np.abs(picture[np.abs(picture) > 0])
    return float(np.median(sizes)) if sizes.size else 1.0


def _window(name: str, total: Array, scan: ScanSettings) -> tuple[slice, slice]:
    """Round the brightest place of the summed frames."""
    from scipy import ndimage

    if scan.peak is not None and not np.less(scan.peak, total.shape).all():
        raise InputError(
            f"scan.peak = {list(scan.peak)} lies outside the {sides(total.shape)} pixels of {name}.\n"
            "Give [row, column], from 0."
        )
    smooth = ndimage.uniform_filter(np.nan_to_num(total), PEAK_SMOOTHING, mode="constant")
    row, column = scan.peak or map(int, np.unravel_index(smooth.argmax(), smooth.shape))
    rows, columns = (slice(max(middle - scan.crop, 0), middle + scan.crop + 1) for middle in (row, column))
    return rows, columns


def read_frames(
    name: str, stacks: Sequence[Stack], fields: Fields, options: DataSettings, scan: ScanSettings
) -> ScanFrames:
    """Frames that are no larger than the window are read once; others twice, to keep memory small."""
    count = sum(stack.count for stack in stacks)
    selections = with_extras(
        select(stacks, chosen_shots(name, [Origin(name, count)], options)), count, fields.extras, options
    )
    # The zeros between a facet's fringes stay on the same pixels, so only whole lines are taken for gaps.
    screened = screen(
        name, selections, "frames", options.model_copy(update={"zeros": options.zeros or "measured"})
    )
    shots = np.concatenate([each.first + each.shots for each in screened.selections])
    if len(shots) < FEWEST_FRAMES:
        raise InputError(f"only {len(shots)} frames of {name} are used.\nGive at least {FEWEST_FRAMES}.")
    seen = survey(name, screened.selections, options)
    notes = [*screened.notes]
    are_counts = seen.quantity == "counts"

    kept = []
    total = np.zeros(stacks[0].shape)
    measured = np.zeros(total.shape, bool)
    for batch in _batches(screened.selections, options, seen):
        total += np.nansum(batch, 0, float)
        measured |= np.isfinite(batch).any(0)
        if max(total.shape) <= 2 * scan.crop + 1:
            kept.append(batch)
    total[~measured | (fields.response == 0)] = np.nan
    photon = 1.0 if are_counts else _noise_level(total)
    if options.zeros is None and (gaps := gap_pixels(total, photon) & ~np.isnan(total)).any():
        total[gaps] = np.nan
        notes.append(
            f"Left out {gaps.sum():,} pixels in lines that are always zero, as in a gap (data.zeros)."
        )
    hot: tuple[Array, ...] = (np.zeros(0, int),) * 3
    if scan.find_hot_pixels:
        hot = hot_pixels(total[None], photon)
        total[hot[1:]] = np.nan
    rows, columns = _window(name, total, scan)
    batches = kept or _batches(screened.selections, options, seen)
    values = np.concatenate([batch[:, rows, columns].copy() for batch in batches])
    del kept, batches
    values[:, np.isnan(total[rows, columns])] = np.nan

    unit = seen.unit ** (2 if seen.quantity == "amplitude" else 1)
    may_be_counts = not are_counts and options.quantity != "intensity"
    if may_be_counts and (single := _one_photon(values[:: max(1, len(values) // PROBED_FRAMES)])) is not None:
        values /= single
        unit *= single
        are_counts = True
        notes.append(f"The values are normalised counts, and one photon reads as {unit:.3g} (data.quantity).")
    if scan.find_hot_pixels:
        flashes = hot_pixels(values, 1.0 if are_counts else _noise_level(values[len(values) // 2]))
        values[flashes] = np.nan
        if len(hot[0]) or len(flashes[0]):
            notes.append(
                f"Left out {len(hot[0]):,} hot pixels, and {len(flashes[0]):,} that are hot in single "
                "frames (scan.find_hot_pixels)."
            )
    if not (values > 0).any():
        raise InputError(
            f"{name} has no signal, so it has no peak.\nCheck the frames, the dark and the mask."
        )
    return ScanFrames(name, values, shots, (rows.start, columns.start), are_counts, unit, tuple(notes))
