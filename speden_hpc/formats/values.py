"""From stored numbers to photons or intensities: masks, dark, threshold and gain."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.data.shots import Quantity, SparseFrames
from speden_hpc.formats.limits import BATCH_VALUES
from speden_hpc.formats.options import DataSettings
from speden_hpc.formats.stack import Reader, Stack

SAMPLE_FRAMES = 16


def _gather(read: Reader, shots: Array) -> Array:
    """(F, P) for increasing shot numbers, with one read for each unbroken run of them."""
    runs = np.split(shots, np.flatnonzero(np.diff(shots) > 1) + 1)
    parts = [read(int(run[0]), int(run[-1]) + 1).reshape(len(run), -1) for run in runs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def keep_entries(frames: SparseFrames, keep: Array) -> SparseFrames:
    kept = np.concatenate([[0], np.cumsum(keep)])
    return SparseFrames(kept[frames.offsets], frames.pixels[keep], frames.counts[keep])


@dataclass(frozen=True)
class Values:
    """A stack's frames as the settings would have them."""

    stack: Stack
    options: DataSettings
    quantity: Quantity | None = None
    """None while it is being worked out."""
    unit: float = 1.0
    """Divides values that single precision could not hold."""

    @property
    def has_sigmas(self) -> bool:
        return self.stack.sigmas is not None and self.options.sigma == "file"

    def _gains(self, shots: Array) -> Array | float | None:
        if self.options.gain is not None or self.stack.gains is None:
            return self.options.gain
        return self.stack.gains[shots, None]

    def exact(self, shots: Array) -> Array:
        """(F, P) in floating point, with NaN for every missing or masked reading."""
        stack, threshold, gains = self.stack, self.options.threshold, self._gains(shots)
        stored = _gather(stack.read, shots)  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            values = stored.astype(float if stored.dtype == float else np.float32)
            if stack.dark is not None:
                values -= _gather(stack.dark, shots)
            missing = ~np.isfinite(values)
            dim = None if threshold is None else (values < threshold) | (values <= 0)
            if gains is not None:
                values /= gains
            if dim is not None:
                values = np.where(dim, 0, values if gains is None else np.maximum(np.rint(values), 1))
        if stack.good is not None:
            missing |= ~stack.good
        if stack.bad is not None:
            missing |= _gather(stack.bad, shots)
        if self.quantity == "amplitude":
            missing |= values < 0
        np.copyto(values, np.nan, where=missing)
        return values

    def dense(self, shots: Array) -> tuple[Array, Array | None]:
        """Frames and their standard deviations, as a batch holds them."""
        values, sigmas = self.exact(shots), None
        if self.quantity == "counts" and (wrong := (values < 0) | (np.floor(values) < values)).any():
            frame, pixel = np.argwhere(wrong)[0]
            raise InputError(
                f"{self.stack.name}, shot {shots[frame]}: {values[frame, pixel]:g} is not a photon count."
                "\nUse --set data.quantity=intensity, or convert with data.gain and data.threshold."
            )
        with np.errstate(all="ignore"):
            frames = (values if self.unit == 1 else values / self.unit).astype(np.float32, copy=False)
            if self.has_sigmas and self.stack.sigmas is not None:
                gains = self._gains(shots)
                sigmas = _gather(self.stack.sigmas, shots) / self.unit / (1 if gains is None else gains)
                sigmas = usable_sigmas(frames, sigmas.astype(np.float32))
        frames[np.isinf(frames)] = np.nan
        return frames, sigmas

    def sparse(self, shots: Array) -> SparseFrames:
        frames = self.stack.read(int(shots[0]), int(shots[-1]) + 1)
        assert isinstance(frames, SparseFrames)
        if len(shots) < len(frames.offsets) - 1:
            wanted = np.zeros(len(frames.offsets) - 1, bool)
            wanted[shots - shots[0]] = True
            frames = keep_entries(frames, np.repeat(wanted, np.diff(frames.offsets)))
            frames = SparseFrames(frames.offsets[[*(shots - shots[0]), -1]], frames.pixels, frames.counts)
        pixels, counts, most = frames.pixels, frames.counts, self.stack.pixels
        if pixels.size and (pixels.min() < 0 or pixels.max() >= most or counts.min() < 0):
            entry = int(np.argmax((pixels < 0) | (pixels >= most) | (counts < 0)))
            shot = shots[np.searchsorted(frames.offsets, entry, "right") - 1]
            raise InputError(
                f"{self.stack.name}, shot {shot}: {counts[entry]:g} photons in pixel {pixels[entry]}, but "
                f"the detector has pixels 0 to {most - 1} and counts cannot be negative.\n"
                "Write the file again, or leave that shot out with --set data.shots=..."
            )
        return frames


def usable_sigmas(frames: Array, sigmas: Array) -> Array:
    """σ = √count is zero for an empty pixel, which is still a measurement: it gets the frame's least σ."""
    usable = (sigmas > 0) & (sigmas < np.inf)
    least = np.where(usable, sigmas, np.inf).min(axis=1, keepdims=True)
    frames[~usable & ~((sigmas == 0) & (frames == 0))] = np.nan
    return np.where(usable, sigmas, np.where(least < np.inf, least, 1)).astype(np.float32)


def sample_shots(shots: Array, pixels: int) -> Array:
    number = min(len(shots), SAMPLE_FRAMES, max(3, 4 * BATCH_VALUES // pixels))
    return shots[np.linspace(0, len(shots) - 1, number).round().astype(int)]


def judge_quantity(sample: Array, scaled: bool) -> Quantity:
    """Counts are whole and not negative; and unless they are `scaled` by a gain, ones go with zeros."""
    values = sample[np.isfinite(sample)]
    whole = values.size and values.min() >= 0 and values.max() < 2**31 and (np.floor(values) == values).all()
    gap = (values == 0).mean() > 0.01 and values.any() and not (values == 1).any() if whole else False
    return "counts" if whole and (scaled or not gap) else "intensity"


def safe_unit(sample: Array) -> float:
    """A power of ten that brings values into the range in which their squares fit single precision."""
    largest = float(np.abs(sample[np.isfinite(sample)]).max(initial=0))
    return 1.0 if largest == 0 or 1e-12 < largest < 1e18 else 10.0 ** max(np.floor(np.log10(largest)), -300)
